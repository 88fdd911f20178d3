"""Real processes under `lockstep` repeat `simulate` to the last bit."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.chaos.schedules import draw_schedule, judge
from tests.kalman import support as kalman
from tests.plants import assert_promise, ieee14, rotation, scenario

pytestmark = pytest.mark.long

ARRAYS = (
    "x",
    "y",
    "spoofed",
    "estimate",
    "bound",
    "state_bound",
    "input_estimate",
    "status",
    "suspected",
)


def run_and_compare(shell, case):
    path = shell.save(case)
    summary = shell.json("run", path, "--clock", "lockstep", "--out", "run")
    real, simulated = (
        dsst.open_recording(shell.folder / "run"),
        dsst.simulate(dsst.load_scenario(path)),
    )
    assert summary["ok"]
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(real, name), getattr(simulated, name), name)
    return real


def test_the_noisy_grid_under_every_kind_of_event(shell):
    events = [
        {"at": 90, "kill": [7]},
        {"at": 100, "pause": [2]},
        {"at": 110, "restart": ["plant"]},
        {"at": 130, "resume": [2]},
        {"at": 150, "restart": [7, 4]},
        {"at": 160, "cut": [[4, 5]], "one_way": True},
        {"at": 170, "samples": {"loss": 0.1, "delay": "2 ticks"}},
    ]
    options = {
        "plant__noise__measurement": 1e-4,
        "estimator__window": 80,
        "network__links": "cellular",
    }
    real = run_and_compare(shell, ieee14(events, 400, **options))
    assert_promise(real)
    shell("export", "run", "run.npz")
    with np.load(shell.folder / "run.npz") as exported:
        assert exported["estimate"].shape == (400, 14, 10)
        assert exported["status"][120, 6] == "down"


def test_the_papers_tracker_with_its_two_exchanges(shell):
    C = np.random.default_rng(0).normal(size=(5, 2))
    options = {"estimator": {"tracker": "paper"}, "network": {"links": {"loss": 0.1}}}
    real = run_and_compare(shell, scenario(rotation(0.05), C, 1, ticks=200, **options))
    link = real.links[1, 2]
    assert link["messages"] + link["lost"] == 2 * 200 - 1


def test_kalman_with_an_unknown_input_and_two_exchanges_under_every_kind_of_event(shell):
    events = [
        {"at": 30, "spoof": [2], "attack": "nan"},
        {"at": 40, "kill": [4]},
        {"at": 50, "pause": [6]},
        {"at": 60, "restart": ["plant"]},
        {"at": 70, "resume": [6]},
        {"at": 80, "restart": [4]},
        {"at": 90, "cut": [[1, 2]], "one_way": True},
        {"at": 100, "samples": {"loss": 0.1, "delay": "2 ticks"}},
    ]
    plant = {"unknown_input": {"B": [[1], [0], [1]], "step": 0.01}}
    network = {"links": "cellular", "exchanges": 2}
    real = run_and_compare(shell, kalman.case(events, 170, plant=plant, network=network))
    assert_promise(real)
    assert real.suspected[-1, :, 1].all() and np.isfinite(real.input_estimate[-1]).all()


def test_kalman_on_a_log_whose_sensors_have_gaps_of_their_own(shell):
    y = dsst.simulate(kalman.case(ticks=60)).y
    log = np.where(np.random.default_rng(0).random(y.shape) < 0.2, None, y).tolist()
    plant = {"log": log, "sensors": [[1, 2], [3], [], [4], [5, 6]]}
    assert (
        run_and_compare(shell, kalman.case(ticks=60, plant=plant)).status[30:] == "tracking"
    ).all()


@pytest.mark.parametrize("seed", range(1000, 1004))
@pytest.mark.slow
def test_chaos_on_real_processes(shell, seed):
    judge(run_and_compare(shell, draw_schedule(seed)))
