"""With the names that only POSIX has removed, what needs no fork works, and the rest says why."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.deploy.hands import Ring
from tests.deploy.support import ROLES, write_scenario
from tests.plants import document, rotation
from tests.web.support import Site

pytestmark = pytest.mark.long

C = np.random.default_rng(0).normal(size=(4, 2))
LABELS = ["\N{GREEK SMALL LETTER ALPHA}", "b", "c", "d"]  # not in Windows' western code page
SMALL = document(rotation(0.2), C, 1, ticks=60, network={"labels": LABELS})


@pytest.fixture
def windows(shell, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("windows")), prepend=os.pathsep)
    # Nor are pipes in UTF-8 there, or files that are opened without an encoding.
    narrow = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    for name, value in {**narrow, "PYTHONIOENCODING": "ascii"}.items():
        monkeypatch.setenv(name, value)
    return shell


def test_every_module_imports(windows):
    program = """
import importlib, pkgutil, dsst_agents, launcher
for package in (dsst_agents, launcher):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        try:
            importlib.import_module(module.name)
        except (ImportError, AttributeError):
            print(module.name)
"""
    failed = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    # These run only as children of `dsst run`, or in a Linux container.
    assert "launcher.local.forkserver" in failed  # so the names are indeed gone
    assert set(failed) <= {"launcher.local.forkserver", "launcher.deploy.entry"}


def test_commands_that_need_no_fork(windows):
    path = windows.save(SMALL)
    windows("init")
    assert "solvable" in windows("check", "scenario.yaml").stdout
    assert "1 \\u03b1" in windows("simulate", path, "--out", "run").stdout
    assert json.loads(windows("summary", "run", "--json").stdout)["ok"]
    windows("export", "run", "run.csv")
    windows("report", "run")
    assert LABELS[0] in (windows.folder / "report.html").read_text("utf-8")
    assert windows("sweep", path, "--seeds", 2, "-o", "sweep.csv").stdout.count("yes") == 2
    windows("compare", path, "--trackers", "consensus")
    windows("compose", path, "-o", "containers")
    assert (windows.folder / "containers/docker-compose.yml").exists()
    assert "no run is live" in windows("status", expect=2).stderr


def test_run_says_what_to_use(windows):
    error = windows("run", windows.save(SMALL), expect=2).stderr
    assert all(cure in error for cure in ("dsst simulate", "dsst compose", "WSL"))
    assert not (windows.folder / "runs").exists()


def test_roles_started_by_hand_with_their_dashboard(windows):
    with Ring(windows.folder, write_scenario(windows.folder)) as ring:
        for name in ROLES:
            ring.start(name)
        ring.wait()
        assert "4 tracking" in windows("status", "--run", ring.folder).stdout
        page = Site(f"http://127.0.0.1:{ring.web_port}/", None, None)
        assert len(page.status()["nodes"]) == 4
        windows("stop", "--run", ring.folder)
        assert [process.wait(60) for process in ring.processes.values()] == [0] * len(ROLES)
