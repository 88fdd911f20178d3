"""`dsst run --speed`."""

import os
import signal
import time

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.scenario import scenario_to_dict
from tests.kalman.support import case, spoof
from tests.plants import assert_promise

pytestmark = pytest.mark.long


@pytest.mark.slow
def test_slow_motion_keeps_delays_and_latencies_in_the_plants_time(shell):
    scenario = case(ticks=60, network={"links": {"latency": "50ms"}})
    began = time.monotonic()
    summary = shell.json("run", shell.save(scenario), "--speed", 0.1, "--out", "run")
    assert time.monotonic() - began > 59 * 0.02 / 0.1  # no machine can be quicker than the clock
    run, simulated = dsst.open_recording(shell.folder / "run"), dsst.simulate(scenario)
    assert_promise(run)
    assert run.meta["speed"] == 0.1 and run.time[-1] == pytest.approx(59 * 0.02)
    assert summary["totals"]["latency"]["p50"] == pytest.approx(0.05, rel=0.2)
    assert summary["first_all_tracking"] == pytest.approx(
        simulated.summary()["first_all_tracking"], abs=3
    )


def test_a_pace_that_no_machine_keeps_is_said_with_a_speed_that_would_do(shell):
    path = shell.save(case(ticks=300, estimator={"tracker": "consensus"}))
    done = shell("run", path, "--speed", 1e4, "--out", "run", expect=None)
    summary = dsst.open_recording(shell.folder / "run").summary()
    assert summary["missed_deadlines"]["share"] > 0.9 and summary["sufficient_speed"] < 1e4
    assert f"`dsst run --speed {summary['sufficient_speed']:g}`" in done.stdout
    assert "`--speed auto`" in done.stdout and summary["speed"] == 1e4


@pytest.mark.parametrize(
    "words, cause",
    [
        (["--speed", "0"], "--speed"),
        (["--speed", "nan"], "--speed"),
        (["--speed", "fast"], "a factor such as 0.2, or auto"),
        (["--speed", "auto", "--clock", "lockstep"], "as fast as it can"),
        (["--speed", "0.5", "--clock", "lockstep"], "as fast as it can"),
        (["--speed", "0.5", "--set", "plant.live=true"], "the feed sets the pace"),
    ],
)
def test_a_speed_that_means_nothing_is_refused(shell, words, cause):
    assert cause in shell("run", "paper-ring", *words, expect=2).stderr


SLOW = """
import os, time
from dsst_agents.estimators.window.recursion import PaperTracker

class Tracker(PaperTracker):
    def exchange(self, *arguments):
        if os.path.exists("load"):
            time.sleep({dt})
        return super().exchange(*arguments)
"""


def slow(shell, events=(), ticks=10**6, dt=0.02):
    """Each of a tick's rounds takes a whole tick of real time, while the file `load` exists."""
    (shell.folder / "slow.py").write_text(SLOW.format(dt=dt))
    (shell.folder / "load").touch()
    estimator, network = {"tracker": "slow:Tracker"}, {"links": "wifi"}
    document = scenario_to_dict(
        case(events, 10**6, estimator={"tracker": "paper"}, network=network)
    )
    document["plant"]["dt"] = dt
    return document | {"estimator": estimator, "ticks": ticks}


def test_an_automatic_speed_gives_the_results_of_lockstep_from_the_first_tick(shell):
    events = [spoof(20, [2]), {"at": 30, "kill": [4]}, {"at": 45, "pause": [3]}]
    path = shell.save(slow(shell, events, ticks=60))
    done = shell("run", path, "--speed", "auto", "--out", "run", expect=None)
    (shell.folder / "load").unlink()
    shell("simulate", path, "--out", "simulated", expect=None)
    run, simulated = (dsst.open_recording(shell.folder / name) for name in ("run", "simulated"))
    assert np.isfinite(run.estimate[25]).all() and not run.missed.any()
    # A node that is stopped loses its last batch of reports.
    np.testing.assert_allclose(run.estimate[:, :2], simulated.estimate[:, :2], rtol=1e-9)
    summary = run.summary()
    assert summary["auto_speed"] and (run.speed < 0.5).all()  # no machine shortens a sleep
    assert summary["speed"] == pytest.approx(60 / np.sum(1 / run.speed), rel=0.01)
    assert f"The automatic speed is {summary['speed']:.3g} times real time" in summary["verdict"]
    assert "times real time" in done.stdout and "waiting for the plant" not in done.stderr


def test_an_automatic_speed_outlasts_faults_and_recovers_from_a_load(shell):
    live = shell.start(slow(shell, dt=0.1), "--speed", "auto")

    def goes_on():
        return live.until_tick(live.connection.status()["tick"] + 5)

    live.until_tick(5)
    for role in ("plant", "monitor"):
        live.connection.act(restart=[role])
        status = goes_on()
    status = live.until(lambda status: status["speed"], "a speed")
    assert status["auto_speed"] and status["speed"] < 0.5
    assert "automatic speed: " in shell("status", "--run", live.out).stdout

    (shell.folder / "load").unlink()
    pids = live.until(lambda status: all(n["pid"] for n in status["nodes"]), "pids")["nodes"]
    os.kill(pids[0]["pid"], signal.SIGSTOP)  # behind the plant's back
    goes_on()
    os.kill(pids[0]["pid"], signal.SIGCONT)
    live.until(lambda status: status["speed"] > 0.5, "a speed that the load would not allow")
    assert live.stop(expect=None)["ended"]
