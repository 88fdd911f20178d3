"""Equations (16) to (18): an honest sensor passes its node's tests, in each term's worst case."""

import numpy as np
import pytest

from dsst_agents.estimators.window.reference import Reference
from dsst_agents.estimators.window.sensor import Sensor
from tests.plants import rotation
from tests.window.support import (
    THREE,
    WORST,
    aimed,
    certified,
    estimate_of,
    geometry_of,
    readings,
    trajectory,
    window_of,
)

TURN = rotation(0.7)
BLIND = np.outer([1, 1.7, 2.3], TURN[:, 0])  # to the state along TURN[:, 1]
NOISY = {"noise": {"measurement": 0.1}}


def passes(geometry, y, state_size, current=True):
    return window_of(geometry, 0, y).read(state_size, current).residual <= 1


def test_sanity_under_measurement_noise():
    geometry = geometry_of([[1]], THREE, 8, **NOISY)
    noise = 0.1 * aimed([1, -1] * 4)[:, None] * THREE.T
    assert passes(geometry, 1 + noise, 1.0)
    assert not passes(geometry, 1 + 2 * noise, 1.0)


def test_sanity_under_process_noise():
    geometry = geometry_of([[1]], THREE, 8, noise={"process": 0.1})
    states = trajectory([[1]], [1], 8, 0.1 * aimed(np.ones(7)))
    assert passes(geometry, readings(states, THREE), 1.0)


def beside_a_large_state(A, size):
    """Readings in float64, with all the rounding of a state that the sensors do not show."""
    states = [TURN @ [1, size]]
    for _ in range(7):
        states.append(A @ states[-1])
    return np.array(states) @ BLIND.T


@pytest.mark.parametrize(
    ("size", "known", "current"),
    [(1e12, 1e12, True), (1e12, 1e9, False)],
    ids=["known", "guessed"],
)
def test_sanity_beside_a_large_state(size, known, current):
    A = TURN @ np.diag([1, -1]) @ TURN.T
    geometry = geometry_of(A, np.vstack([BLIND, np.outer([1, 1, 1], TURN[:, 1])]), 8)
    # The worst that float64 may do to each reading
    y = np.ones((8, 6)) + size * np.finfo(float).eps * np.array([1, 1, -1, -1] * 2)[:, None]
    assert passes(geometry, y, known, current)


def test_sanity_beside_a_large_hidden_state_before_any_estimate():
    A = TURN @ np.diag([1, 0.9]) @ TURN.T
    geometry = geometry_of(A, BLIND, 8, x0_limit=2e12)
    assert passes(geometry, beside_a_large_state(A, 1e12), 1.0, current=False)


def test_sanity_of_a_trajectory_far_larger_than_the_estimate():
    """That is for the decoder to judge: the check only asks whether the plant could do it."""
    A, C = rotation(0.3), [[1, 0], [0, 1], [1, 1]]
    assert passes(geometry_of(A, C, 8), readings(trajectory(A, [1e12, 0], 8), C), 1.0)


def test_sanity_of_a_plant_at_rest():
    assert passes(geometry_of([[1]], THREE, 8), np.zeros((8, 3)), 0.0)


def flagged_by_audit(C, errors):
    """Whether node 0 accuses its sensor, where each z_i is off by errors[i] deviations."""
    geometry = geometry_of([[1]], C, 4, noise={"measurement": 1.0})
    y = np.tile(np.ravel(C) + np.divide(errors, 2), (9, 1))
    sensor = Sensor(geometry, 0)
    for tick in range(9):
        sensor.add(tick, [y[tick, 0]], tick)
        assert not sensor.contribution(tick, alone=True, age=0).flagged
    sensor.judge(8, certified(geometry, y), flagged=0)
    return bool(sensor.contribution(8, alone=True, age=0).flagged)


def test_the_residual_test_of_a_noisy_sensor():
    assert not flagged_by_audit([[1], [100], [100], [100]], [WORST, 0, 0, 0])
    assert flagged_by_audit([[1], [100], [100], [100]], [2 * WORST, 0, 0, 0])


def test_the_residual_test_against_an_estimate_that_a_liar_has_pulled():
    assert not flagged_by_audit([[1], [1], [30]], [-2, 5, 300])


@pytest.mark.parametrize(("noise", "error"), [(0.1 * WORST, 0), (0, 5)], ids=["noise", "error"])
def test_an_honest_sample_agrees(noise, error):
    window = window_of(geometry_of([[1]], THREE, 8, **NOISY), 0, np.full((1, 3), 1 + noise))
    assert window.compare(0, np.array([1.0 - error]), bound=error).agrees
    assert not window.compare(0, np.array([-error]), bound=error).agrees


@pytest.mark.parametrize(
    ("noise", "step"),
    [(0.1, 0.1 * WORST / 20), (0, np.finfo(float).eps / 2)],
    ids=["noise", "rounding"],
)
def test_the_residual_test_against_an_old_reference(noise, step):
    """For 400 ticks, each step of the plant errs in the same direction."""
    geometry = geometry_of([[1]], THREE, 4, noise={"process": noise})
    reference = Reference(geometry, 0)
    reference.add(3, estimate_of([1.0]))
    sums = window_of(geometry, 0, np.full((4, 3), 1 + 400 * step)).read(1.0, True).sums
    audit = reference.test(403, sums, age=0, inflation=1.0)
    assert 0 < audit.misfit <= audit.tolerance


SEEN_BY_ONE = np.diag([1, 0.9]), [[1, 1], [1, 0], [1, 0]]


def test_a_sample_that_shows_a_hidden_mode_agrees():
    window = window_of(geometry_of(*SEEN_BY_ONE, 8, x0_limit=10), 0, np.full((1, 3), 1 + 9.0))
    assert window.compare(0, np.array([1.0, 0]), bound=0).agrees
    assert not window.compare(0, np.array([-99.0, 0]), bound=0).agrees


def test_sanity_while_an_input_drives_a_hidden_mode():
    A, C = SEEN_BY_ONE
    push = {"B": [[0], [1]], "input": {"kind": "constant", "value": 100}}
    geometry = geometry_of(A, C, 8, x0=[1, 0], x0_limit=2, **push)
    assert passes(geometry, readings(trajectory(A, [1, 0], 60, [[0, 100]] * 60), C), 1e3)
