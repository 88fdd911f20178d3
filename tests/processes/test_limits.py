"""A low limit on open files is raised, or refused before anything starts."""

import re
import resource
import subprocess
import sys

import numpy as np
import pytest

from dsst_agents.errors import InputError
from launcher.deploy.entry import raise_open_files
from tests.plants import document, rotation


def run_star(shell, nodes, soft, hard):
    C = np.random.default_rng(0).normal(size=(nodes, 2))
    path = shell.save(document(rotation(0.2), C, 1, graph="star", ticks=30))
    return subprocess.run(
        [sys.executable, "-m", "launcher.main", "run", path, "--clock", "lockstep"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard)),
        capture_output=True,
        text=True,
        cwd=shell.folder,
    )


@pytest.mark.slow
def test_a_star_is_refused_with_a_number_of_files_that_is_enough(shell):
    refused = run_star(shell, 120, 256, 256)
    assert refused.returncode == 2
    (line,) = (line for line in refused.stderr.splitlines() if line.startswith("dsst:"))
    assert "node 1, with 119 neighbours" in line and "256" in line and "ulimit -Hn" in line
    assert "Traceback" not in refused.stderr and not (shell.folder / "runs").exists()

    done = run_star(shell, 120, 64, int(re.search(r"needs (\d+) open files", line)[1]))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(("needed", "expected"), [(100, 456), (900, 900), (1001, None)])
def test_a_ceiling_below_an_unlimited_hard_limit_as_on_macos(monkeypatch, needed, expected):
    limits = [256, resource.RLIM_INFINITY]

    def setrlimit(_, new):
        if new[0] > 1000:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = new

    monkeypatch.setattr(resource, "getrlimit", lambda _: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", setrlimit)
    if expected:
        raise_open_files(needed, "the plant")
        assert limits == [expected, resource.RLIM_INFINITY]
    else:
        with pytest.raises(InputError, match=r"the plant needs 1001 open files.*maxfilesperproc"):
            raise_open_files(needed, "the plant")
