"""Hand-overs, outliers, late samples, hidden modes and a force that the model omits."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.plants import assert_promise, errors, ieee14, pushed_oscillator, scenario, suspects

CONSENSUS = {"tracker": "consensus"}
NOISY = {"plant__noise__measurement": 1e-3, "spoof_at": None}


def bias(at, nodes, size):
    return {"at": at, "spoof": nodes, "attack": "bias", "size": size}


def spikes(hits, size):
    return [e for at, j in hits for e in (bias(at, [j], size), {"at": at + 1, "clear": [j]})]


@pytest.mark.parametrize("tracker", ["consensus", "paper", "kalman"])
@pytest.mark.parametrize("fault", ["lost samples", "restart", "low-power-radio"])
def test_a_hand_over_behind_a_one_way_cut(tracker, fault):
    faults = {
        "lost samples": [
            {"at": 44, "samples": {"loss": 1}, "nodes": [3]},
            {"at": 50, "samples": {"loss": 0}, "nodes": [3]},
        ],
        "restart": [{"at": 40, "samples": {"delay": 0.04}}, {"at": 50, "restart": [3]}],
        "low-power-radio": [{"at": 30, "links": "low-power-radio"}],
    }
    events = [
        bias(20, [1], 100),
        *faults[fault],
        {"at": 50, "clear": [1]},
        bias(50, [3], 100),
        {"at": 50, "cut": [[1, 2], [3, 2]], "one_way": True},
        {"at": 52, "heal": [[3, 2]], "one_way": True},
    ]
    options = {"plant": {"x0": [1]}, "estimator": {"tracker": tracker}}
    run = dsst.simulate(scenario([[1]], [[1]] * 3, 1, "path", ticks=90, events=events, **options))
    assert_promise(run)


def test_small_spikes_on_the_grid_cost_no_tick():
    run = dsst.simulate(ieee14(spikes([(260, 1), (280, 5), (300, 9)], 0.03), 340, **NOISY))
    assert_promise(run)
    assert (run.status[250:] == "tracking").all()
    assert suspects(run) == {()}


@pytest.mark.long
def test_outliers_without_an_attacker_cost_no_tick():
    hits = (np.argwhere(np.random.default_rng(0).random((1000, 14)) < 1e-3) + 1).tolist()
    run = dsst.simulate(ieee14(spikes(hits, 0.03), 1000, **NOISY))
    assert_promise(run)
    assert len(hits) > 10 and (run.status[250:] == "tracking").all()


@pytest.mark.parametrize("delay", [0, 0.02])
def test_a_spoof_that_moves_under_late_samples(delay):
    events = [bias(100, [3, 8], 1), {"at": 200, "clear": "all"}, bias(200, [5, 6], 1)]
    run = dsst.simulate(ieee14(events, 300, None, network__samples__delay=delay))
    assert_promise(run)
    assert (run.status[100:] == "tracking").all()
    assert all(suspects(run, tick) == {(5, 6)} for tick in range(220, 300))


def test_a_force_that_the_model_omits():
    A, C, log = pushed_oscillator()
    plant = {"noise": {"measurement": 1e-3}, "log": log}
    run = dsst.simulate(scenario(A, C, 1, ticks=300, plant=plant))
    tracking = run.status == "tracking"
    assert tracking[20:100].all() and not tracking[104:].any()
    assert run.suspected.sum(axis=2)[tracking].max() <= 1
    assert (run.status[130:] == "lost").all()


def cascade(events, x0_limit):
    """Three like sensors without noise. No reading depends on the last state."""
    A = [[-1, 40, 0, 0], [0, -2, 40, 0], [0, 0, -3, 0], [0, 0, 0, -0.001]]
    plant = {
        "continuous": True,
        "B": [1, 0, 0, 0],
        "input": {"kind": "constant", "value": 1},
        "x0": [1, 0, 0, 0],
        "x0_limit": x0_limit,
    }
    options = {"ticks": 340, "events": events, "plant": plant, "estimator": {"window": 100}}
    return dsst.simulate(scenario(A, [[1, 0, 0, 0]] * 3, 1, **options))


@pytest.mark.parametrize("x0_limit", [10, 1e6, 1e12])
def test_a_mode_that_no_sensor_sees_changes_nothing_that_is_detected(x0_limit):
    run = cascade([bias(200, [2], 0.5)], x0_limit)
    assert_promise(run)
    assert run.suspected[202:, :, 1].all()
    assert errors(run)[110:].max() < 1e-12


def along_a_hidden_mode(attack_size):
    """Only sensor 2 sees the second state, which is therefore hidden."""
    A, C = np.diag([1, 0.999]), np.array([[1, 0], [1, 1], [1, 0]])
    log = np.ones((60, 3))
    log[:, 1] += attack_size * 0.999 ** np.arange(60)
    return dsst.simulate(scenario(A, C, 1, ticks=60, plant={"log": log}))


def test_no_sensor_sets_its_own_tolerance_along_a_hidden_mode():
    run = along_a_hidden_mode(1e24)
    assert suspects(run) == {(2,)}
    assert np.abs(run.estimate[20:, :, 0] - 1).max() < 1e-9


def test_a_hidden_mode_within_its_limit_is_no_lie():
    run = along_a_hidden_mode(0.99e6)
    assert not run.suspected.any() and (run.status[20:] == "tracking").all()


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_beside_wide_process_noise_is_named_throughout(seed):
    options = {"plant": {"noise": {"measurement": 0.1, "process": 1}}, "estimator": CONSENSUS}
    events = [bias(50, [3], 40)]
    case = scenario([[1]], [[1]] * 5, 1, "complete", 1, 200, events, seed, **options)
    run = dsst.simulate(case)
    assert_promise(run)
    assert all(suspects(run, tick) == {(3,)} for tick in range(55, 200))


@pytest.mark.long
@pytest.mark.parametrize("noise", [{"measurement": 1e-3}, {"measurement": 1e-3, "process": 1e-5}])
@pytest.mark.parametrize("size", [0.004, 0.02, 1])
def test_a_sensor_is_cleared_once_its_lie_has_left_the_window(noise, size):
    events = [bias(250, [4], size), {"at": 280, "clear": [4]}]
    case = ieee14(events, 400, None, plant__noise=noise, estimator={"window": 80})
    run = dsst.simulate(case)
    assert_promise(run)
    assert run.suspected[250:300, :, 3].any() or size < 0.02
    assert suspects(run) == {()}
