"""A fatal signal that nobody sent on purpose is a crash, and off Linux nothing is forked."""

import os
import re
import resource
import signal
import sys

import numpy as np
import psutil
import pytest

import dsst_agents as dsst
from tests.plants import rotation, scenario

pytestmark = pytest.mark.slow

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(4, 2))
AFRESH = (
    "from launcher import main; from launcher.local import supervisor; "
    "supervisor._FORKS = False; main.main()"
)


def start(shell):
    def no_core_files():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    run = shell.start(scenario(A, C, 1, "complete", ticks=None), preexec_fn=no_core_files)
    return run, run.until_statuses()


@pytest.fixture
def off_linux(shell, monkeypatch):
    """No process of the run can fork."""
    (site := shell.folder / "site").mkdir()
    (site / "sitecustomize.py").write_text("import os\ndel os.fork\n")
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    shell.command = [sys.executable, "-c", AFRESH]


def test_crashes_are_named_and_fail_the_run_and_kills_do_not(shell):
    run, status = start(shell)
    pids = [node["pid"] for node in status["nodes"]]
    os.kill(pids[0], signal.SIGSEGV)
    os.kill(pids[1], signal.SIGKILL)
    os.kill(pids[2], signal.SIGTERM)
    status = run.until(lambda it: not any(node["pid"] for node in it["nodes"][:3]), "the deaths")
    assert [node["process"] for node in status["nodes"][:3]] == ["failed", "killed", "exited"]
    os.kill(status["monitor"]["pid"], signal.SIGABRT)
    shell.wait_for(lambda: "monitor crashed" in run.log, "the word")
    run.connection.act(restart=["monitor"])
    run.until_tick(run.connection.act(restart=[1, 2, 3]) + 5)
    run.until_statuses()
    summary = run.stop(expect=1)
    assert not summary["ok"] and summary["verdict"].startswith("node-1, monitor failed")
    assert "node-1 crashed: Segmentation fault" in run.log
    assert "run_node" in run.log  # where it was
    later = shell.json("summary", run.out)
    assert not later["ok"] and later["verdict"] == summary["verdict"]
    assert re.search(r"node-1 at tick \d+: Segmentation fault.*monitor at tick", later["verdict"])


def test_a_crash_of_the_plant_ends_the_run(shell):
    run, status = start(shell)
    os.kill(status["plant"]["pid"], signal.SIGBUS)
    assert run.finish(expect=1)["verdict"].startswith("plant failed")
    assert "plant crashed: Bus error" in run.log


def test_nodes_started_afresh_give_what_simulate_does(shell, off_linux):
    events = [{"at": 20, "spoof": [2]}, {"at": 30, "kill": [3]}, {"at": 50, "restart": [3]}]
    events += [{"at": 70, "pause": [1]}, {"at": 75, "resume": [1]}]
    case = scenario(A, C, 1, "complete", ticks=130, events=events)
    shell("run", shell.save(case), "--clock", "lockstep", "--out", "run")
    run, expected = dsst.open_recording(shell.folder / "run"), dsst.simulate(case)
    np.testing.assert_array_equal(run.status, expected.status)
    np.testing.assert_array_equal(run.estimate, expected.estimate)


def test_nodes_started_afresh_hold_one_port_and_end_with_their_parent(shell, off_linux):
    run, status = start(shell)
    node = psutil.Process(status["nodes"][0]["pid"])
    assert [each.status for each in node.net_connections("tcp")].count("LISTEN") == 1
    processes, parent = run.processes(), node.parent()
    parent.kill()
    run.until_gone(processes)
    assert run.finish(expect=1)["verdict"].startswith("the fork server failed")
