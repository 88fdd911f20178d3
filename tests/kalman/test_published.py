"""Published plants and real recordings, where the external data is at hand."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.scenario import scenario_to_dict
from tests.kalman.support import ever_suspected, informed, rms
from tests.plants import assert_promise


def yardstick(scenario, run):
    ages = [run.meta["check"]["diameter"]] * len(scenario.C)
    return informed(scenario, run, ages, min(scenario.x0_limit / 7, 100))


@pytest.mark.long
@pytest.mark.parametrize("name", ["l1011", "chemical", "ammonia"])
def test_plants_whose_sensors_check_each_other_only_loosely(shared_data, name):
    scenario = dsst.load_scenario(shared_data / "noisy" / f"{name}.yaml")
    run = dsst.simulate(scenario)
    assert_promise(run)
    assert (run.status[30:] == "tracking").all()
    assert ever_suspected(run) == {2} and run.suspected[300:, :, 1].mean() > 0.8
    assert rms((run.estimate - run.x[:, None])[300:]) < rms(
        (yardstick(scenario, run) - run.x)[300:]
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["beijing", "room"])
def test_real_recordings(shared_data, name):
    path = shared_data / "logs" / f"{name}.yaml"
    scenario = dsst.load_scenario(path)
    run, clean = dsst.simulate(scenario), dsst.simulate(dsst.load_scenario(path, {"events": []}))

    def error(estimates):
        return np.sqrt(np.nanmean((estimates @ scenario.C.T - scenario.log)[..., 200:, :] ** 2))

    assert (run.status == "tracking").mean() >= 0.95
    assert error(run.estimate.swapaxes(0, 1)) <= 1.1 * error(yardstick(scenario, run))
    assert run.suspected.swapaxes(1, 2)[run.spoofed].mean() >= 0.9
    assert clean.suspected.any(axis=(1, 2)).mean() <= 0.05


def test_a_load_step_in_a_nonlinear_grid(shared_data):
    grid = np.load(shared_data / "logs" / "grid_load_step.npz")
    plant = {
        "dt": float(grid["dt"]),
        "A": grid["A"],
        "C": grid["C"],
        "log": grid["y"][:600],
        "noise": {"measurement": 1e-3, "process": 3e-7},
        "unknown_input": {"B": grid["B"], "D": grid["D"], "step": 0.03},
    }
    document = {
        "plant": plant,
        "network": scenario_to_dict(dsst.load_scenario("ieee14"))["network"],
        "security": {"max_attacked": 2},
        "events": [{"at": 400, "spoof": [4, 13], "attack": "bias", "size": 0.02}],
    }
    run = dsst.simulate(dsst.load_scenario(document))
    assert run.input_estimate[450:].mean() == pytest.approx(0.2, rel=0.02)
    assert ever_suspected(run) == {4, 13} and run.suspected[410:, :, [3, 12]].all()
