"""`dsst run --speed`."""

import time

import pytest

import dsst_agents as dsst
from tests.kalman.support import case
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


@pytest.mark.parametrize(
    "words, cause",
    [
        (["--speed", "0"], "--speed"),
        (["--speed", "nan"], "--speed"),
        (["--speed", "0.5", "--clock", "lockstep"], "as fast as it can"),
        (["--speed", "0.5", "--set", "plant.live=true"], "the feed sets the pace"),
    ],
)
def test_a_speed_that_means_nothing_is_refused(shell, words, cause):
    assert cause in shell("run", "paper-ring", *words, expect=2).stderr
