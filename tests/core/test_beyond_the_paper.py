"""Inputs, process noise, vector, trusted and absent sensors, and measurement logs."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.plants import (
    assert_promise,
    errors,
    jordan,
    relative_errors,
    rotation,
    scenario,
    suspects,
)

A = block_diag(rotation(0.2, 0.99), jordan(1, 2, 0.02))
C = np.random.default_rng(0).normal(size=(8, 4))
SPOOF = {"at": 100, "spoof": [4], "attack": "stealthy", "size": 2}
SINE = {"B": [[1], [0], [0], [0.1]], "input": {"kind": "sine", "amplitude": 1, "frequency": 0.7}}


@pytest.mark.parametrize("estimator", [{}, {"window": 4}, {"tracker": "paper"}], ids=str)
def test_a_known_input_leaves_the_error_at_rounding(estimator):
    plant = block_diag(rotation(0.2, 0.99), rotation(0.5, 0.95))
    events = [SPOOF, {"at": 150, "restart": [2]}]
    case = scenario(plant, C, 1, "complete", events=events, plant=SINE, estimator=estimator)
    run = dsst.simulate(case)
    assert (run.status[-50:] == "tracking").all()
    assert errors(run)[-50:].max() < 1e-9
    assert_promise(run)


def test_an_input_reaches_a_hidden_mode_and_crosses_slow_links():
    plant, sensors = block_diag(rotation(0.2), [[0.8]]), np.c_[C[:, :2], np.zeros(8)]
    drive = {**SINE, "B": [[1], [0], [2]]}
    network = {"links": {"latency": "3 ticks", "loss": 0.2}, "samples": {"delay": "2 ticks"}}
    run = dsst.simulate(scenario(plant, sensors, 1, events=[SPOOF], plant=drive, network=network))
    assert np.abs(run.x[-50:, 2]).max() > 1
    assert errors(run)[-50:].max() < 1e-10
    assert_promise(run)


def test_an_input_may_hold_an_unstable_plant_still_for_ever():
    held = {"x0": [1], "B": [[1]], "input": {"kind": "constant", "value": -0.25}}
    arguments = {"A": [[1.25]], "C": np.ones((4, 1)), "s": 1, "ticks": 1000, "plant": held}
    run = dsst.simulate(scenario(**arguments))
    assert (run.x == 1).all()
    assert errors(run)[20:].max() < 1e-13
    refused = dsst.check(scenario(**arguments, estimator={"tracker": "paper"}))
    assert any("unstable plant with an input" in problem for problem in refused.problems)


@pytest.mark.parametrize("tracker", ["consensus", "kalman"])
def test_process_noise_and_unequal_sensors_stay_within_the_bound(tracker):
    noise = {"process": [1e-3, 1e-3, 0, 1e-4], "measurement": [0, 1e-4, 1e-3, 1e-2] * 2}
    options = {"plant": {"noise": noise}, "estimator": {"tracker": tracker}}
    run = dsst.simulate(scenario(A, C, 1, events=[SPOOF], ticks=800, **options))
    assert (run.status[300:] == "tracking").all()
    assert set(np.flatnonzero(run.suspected.any(axis=(0, 1))) + 1) == {4}
    assert np.median(errors(run)[300:]) < 0.05
    assert_promise(run)


def test_s_counts_nodes_and_relays_track_too():
    sensors = {"sensors": [[1, 2, 3], [], [4], [5, 6], [], [7, 8]]}
    run = dsst.simulate(scenario(A, C, 1, "path", events=[{**SPOOF, "spoof": [1]}], plant=sensors))
    assert relative_errors(run)[-1].max() < 1e-10
    assert suspects(run) == {(1,)}


def test_one_trusted_sensor_outvotes_all_the_others():
    attack = [{**SPOOF, "at": 0, "spoof": [1, 2, 3]}]
    run = dsst.simulate(scenario(A, C[:4], 3, events=attack, security={"trusted": [4]}))
    assert relative_errors(run)[-1].max() < 1e-9
    assert suspects(run) == {(1, 2, 3)}


def test_a_log_with_gaps_and_a_liar_yields_the_state_behind_it(tmp_path):
    rng = np.random.default_rng(1)
    x = np.array([np.linalg.matrix_power(A, t) @ [1, 2, 3, 4] for t in range(400)])
    y = x @ C.T
    y[200:, 5] += 1
    y[rng.random(y.shape) < 0.1] = np.nan
    y[250:330, 0] = np.nan
    text = "\n".join(",".join("" if np.isnan(v) else repr(v) for v in row) for row in y.tolist())
    (tmp_path / "log.csv").write_text(text)
    run = dsst.simulate(scenario(A, C, 1, plant={"log": str(tmp_path / "log.csv")}))
    assert np.isnan(run.x).all()
    assert (run.status[150:] == "tracking").mean() > 0.99
    wrong = np.linalg.norm(run.estimate - x[:, None], axis=2)
    assert (wrong <= run.bound)[run.status == "tracking"].all()
    assert wrong[-1].max() < 1e-9
    assert suspects(run) == {(6,)}
