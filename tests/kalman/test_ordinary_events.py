"""Outliers, small biases, hidden modes, process noise and a force that the model omits."""

from fractions import Fraction

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.core.arrays import hidden_states
from dsst_agents.protocol.reports import Reason
from tests.kalman.support import (
    case,
    claim,
    ever_suspected,
    follow,
    informed,
    one_filter,
    rms,
    simulate,
    spoof,
)
from tests.plants import assert_promise, errors, pushed_oscillator

NOISY_GRID = {"estimator.tracker": "kalman", "plant.noise.measurement": 1e-3}


def test_spikes_on_the_grid_cost_no_tick():
    events = [
        event
        for tick, node in [(260, 1), (280, 5), (300, 9)]
        for event in (spoof(tick, [node], size=0.03), {"at": tick + 1, "clear": [node]})
    ]
    run = dsst.simulate(dsst.load_scenario("ieee14", NOISY_GRID | {"events": events, "ticks": 340}))
    assert_promise(run)
    assert (run.status[20:] == "tracking").all()
    assert run.suspected.any(axis=2).sum(axis=0).tolist() == [3] * 14
    assert run.bound[260:].max() < 2 * run.bound[250:260].max()


@pytest.mark.long
def test_outliers_without_an_attacker_cost_no_tick():
    hit = np.argwhere(np.random.default_rng(0).random((1000, 14)) < 1e-3).tolist()
    events = [
        event
        for tick, j in hit
        for event in (spoof(tick, [j + 1], size=0.03), {"at": tick + 1, "clear": [j + 1]})
    ]
    run = dsst.simulate(dsst.load_scenario("ieee14", NOISY_GRID | {"events": events}))
    assert_promise(run)
    assert len(hit) > 10 and (run.status[20:] == "tracking").all()


def test_a_force_that_the_model_omits_is_lost_and_nobody_is_blamed():
    A, C, log = pushed_oscillator()
    plant = {"noise": {"measurement": 1e-3}, "log": log}
    run = dsst.simulate(case([], 300, A=A, C=C, plant=plant))
    assert (run.status[15:100] == "tracking").all()
    assert (run.status[104:] == "lost").all() and (run.reason[104:] == Reason.UNEXPLAINED).all()
    assert not ever_suspected(run)


def cascade(events, x0_limit):
    """Three like sensors without noise. No reading depends on the last state."""
    A = [[-1, 40, 0, 0], [0, -2, 40, 0], [0, 0, -3, 0], [0, 0, 0, -0.001]]
    plant = {
        "continuous": True,
        "noise": {},
        "B": [1, 0, 0, 0],
        "input": {"kind": "constant", "value": 1},
        "x0": [1, 0, 0, 0],
        "x0_limit": x0_limit,
    }
    return simulate(events, 140, A=A, C=[[1, 0, 0, 0]] * 3, plant=plant)


@pytest.mark.parametrize("size", [1e-6, 0.5, 1e24])
@pytest.mark.parametrize("x0_limit", [10, 1e6, 1e12])
def test_a_mode_that_no_sensor_sees_changes_nothing_that_is_detected(x0_limit, size):
    run = cascade([spoof(100, [2], size=size)], x0_limit)
    assert ever_suspected(run) == {2} and run.suspected[102:, :, 1].all()
    assert np.abs(run.estimate - run.x[:, None])[100:, :, 0].max() < 1e-9


def test_no_sensor_sets_its_own_tolerance():
    run = cascade([spoof(90, [2], size=1e24), spoof(100, [2], size=1e-6)], 1e6)
    assert run.suspected[92:, :, 1].all()


def test_a_bias_beside_wide_process_noise_is_named_throughout():
    plant = {"noise": {"measurement": 0.1, "process": 1}}
    events = [spoof(50, [3], size=40)]
    run = simulate(events, 200, "complete", A=[[1]], C=np.ones((5, 1)), plant=plant)
    assert ever_suspected(run) == {3} and run.suspected[51:, :, 2].all()


@pytest.mark.parametrize(("exchanges", "ages"), [(1, [0, 1, 2, 2, 1]), (3, [0] * 5)])
def test_under_process_noise_the_error_is_that_of_a_kalman_filter(exchanges, ages):
    plant = {"noise": {"measurement": 0.01, "process": 0.1}, "x0": [0]}
    network = {"exchanges": exchanges}
    scenario = case([], 600, A=[[0.9]], C=np.ones((5, 1)), plant=plant, network=network)
    run = dsst.simulate(scenario)
    assert_promise(run)
    error = rms(errors(run)[20:, 0])
    assert error < 1.05 * rms((informed(scenario, run, ages, 100) - run.x)[20:])
    assert exchanges == 1 or error < 0.006


def test_a_known_input_moves_a_noiseless_plant_that_was_at_rest():
    """The prediction rounds the move before the bank has read any of it."""
    step = {"kind": "steps", "steps": [{"at": 40, "value": [1 / 3]}]}
    kalman = one_filter([[1]], [[1]], {}, x0=[0], B=[[0.1]], input=step)
    estimate, bound, _ = claim(kalman, follow(kalman, np.zeros((40, 1))), age=8)
    error = abs(Fraction(estimate[0]) - 7 * Fraction(0.1) * Fraction(1 / 3))
    assert 0 < error <= bound < 1e-9


def test_the_rounding_of_a_hidden_state_is_covered():
    """It is far larger than the state that the sensor reads."""
    push = {"B": [[0], [1e9]], "input": {"kind": "constant", "value": 0.1}, "x0": [0, 0]}
    kalman = one_filter(np.diag([0.5, 0.3]), [[1, 0]], {}, **push)
    estimate, bound, _ = claim(kalman, follow(kalman, np.zeros((200, 1))))
    assert 0 < abs(Fraction(estimate[1]) - 10**9 * Fraction(0.1) / (1 - Fraction(0.3))) <= bound


def test_a_state_is_hidden_only_if_no_path_leads_to_a_reading():
    chain = np.eye(4, k=1)  # each state drives the one before it
    assert hidden_states(chain, np.eye(4)[[1]]).tolist() == [True, False, False, False]
