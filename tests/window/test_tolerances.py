"""Equations (5) to (10): an honest block is within its tolerance of the true state's.

Each case is the worst for one term, and leaves the others too small to cover for it.
"""

from dataclasses import replace

import numpy as np
import pytest

from dsst_agents.estimators.window.geometry import Geometry
from tests.plants import jordan, rotation
from tests.window.support import (
    EXACT,
    THREE,
    aimed,
    assert_covers,
    certified,
    geometry_of,
    length,
    readings,
    summed,
    trajectory,
)

EPS = np.finfo(float).eps
TWO_STATES = np.repeat(np.eye(2), 3, axis=0)  # three sensors on each


def assert_within_tolerance(geometry, y, states, age=0):
    """`states` go on for `age` ticks after y."""
    assert len(states) == len(y) + age
    W = summed(geometry, y, age)
    blocks = geometry.blocks(W.pooled, W.alone)
    data = blocks.data(W.sums, blocks.tolerances(age, W.inflation), 0.0)
    xi = states[-geometry.window]
    for w, T, radius, rounding in zip(
        data.w, blocks.problem.T, data.radius, data.rounding, strict=True
    ):
        assert length(w - T @ xi) <= radius + rounding * float(length(xi))


def test_measurement_noise():
    geometry = geometry_of([[1]], THREE, 8, noise={"measurement": 0.1})
    states = trajectory([[1]], [1], 8)
    y = readings(states, THREE) + 0.1 * aimed(np.ones(8))[:, None]
    assert_within_tolerance(geometry, y, states)


def test_measurement_noise_in_many_dimensions():
    """Typical noise in 80 dimensions has a norm of nine standard deviations."""
    A = np.roll(np.eye(80), 1, axis=0)
    geometry = geometry_of(A, np.eye(80)[:3], 81, noise={"measurement": 0.1})
    states = trajectory(A, np.ones(80), 81)
    noise = 0.1 * np.random.default_rng(0).normal(size=(81, 3))
    assert_within_tolerance(geometry, readings(states, np.eye(80)[:3]) + noise, states)


def test_noise_that_is_extrapolated():
    """Noise that looks like a slope is carried on as one."""
    A, C = jordan(1, 2), [[1, 0]] * 3
    geometry = geometry_of(A, C, 4, noise={"measurement": 0.1})
    states = trajectory(A, [1, 0], 4 + 50)
    y = readings(states[:4], C) + 0.1 * aimed([-3, -1, 1, 3])[:, None]
    assert_within_tolerance(geometry, y, states, age=50)


def test_noise_in_a_window_with_gaps():
    geometry = geometry_of([[1]], THREE, 16, noise={"measurement": 0.1})
    states = trajectory([[1]], [1], 16)
    y = np.full((16, 3), np.nan)
    y[[0, 15]] = 1 + 0.1 * aimed([1, 1])[:, None]
    assert_within_tolerance(geometry, y, states)


def test_process_noise_within_the_window():
    geometry = geometry_of([[1]], THREE, 8, noise={"process": 0.1})
    # A step moves all the samples after it, so the early ones count most.
    states = trajectory([[1]], [1], 8, 0.1 * aimed(np.arange(7, 0, -1)))
    assert_within_tolerance(geometry, readings(states, THREE), states)


def test_process_noise_in_transit():
    geometry = geometry_of([[1]], THREE, 4, noise={"process": 0.1})
    pushes = np.r_[np.zeros(3), 0.1 * aimed(np.ones(200))]
    states = trajectory([[1]], [1], 204, pushes)
    assert_within_tolerance(geometry, readings(states[:4], THREE), states, age=200)


@pytest.mark.parametrize(("window", "age"), [(200, 0), (4, 400)], ids=["fresh", "old"])
def test_the_plant_s_rounding(window, age):
    """Every step rounds the large state into the small one, and always the same way."""
    geometry = geometry_of(np.eye(2), TWO_STATES, window)
    ticks = window + age
    states = trajectory(np.eye(2), [0, 1e9], ticks, np.tile([1e9 * EPS / 2, 0], (ticks, 1)))
    assert_within_tolerance(geometry, readings(states[:window], TWO_STATES), states, age)


def test_a_basis_that_merges_two_close_modes():
    A = np.diag([1, 1 - 3e-13])
    geometry = geometry_of(A, TWO_STATES, 8)
    assert geometry.design.U.shape[1] == 1
    states = trajectory(A, [1, 1], 8 + 20)
    assert_within_tolerance(geometry, readings(states[:8], TWO_STATES), states, age=20)


@pytest.mark.parametrize("age", [0, 1000], ids=["fresh", "old"])
def test_the_node_s_own_rounding(age):
    """This plant is exact, so the design may say that it rounds nothing."""
    A, C = np.array([[0, 1], [-1, 0]]), [[1, 0], [0, 1], [1, 1]]
    geometry = Geometry(replace(geometry_of(A, C, 7).design, rounding=0.0))
    states = trajectory(A, [3, 7], 7 + age)
    assert_within_tolerance(geometry, readings(states[:7], C), states, age)


def test_underflow():
    geometry = geometry_of([[1]], THREE, 8)
    states = trajectory([[1]], [EXACT(1e-321)], 8)
    assert_within_tolerance(geometry, readings(states, THREE), states)


@pytest.mark.parametrize(
    "known",
    [{"offset": 1e9}, {"D": [[1]] * 3, "input": {"kind": "constant", "value": 1e9}}],
    ids=["offset", "feedthrough"],
)
def test_a_large_known_part_of_a_reading(known):
    geometry = geometry_of([[1]], THREE, 8, **known)
    states = trajectory([[1]], [0.1], 8)
    assert_within_tolerance(geometry, readings(states, THREE) + 1e9, states)


@pytest.mark.parametrize(("kind", "size"), [("measurement", 3), ("process", 2)])
def test_correlated_noise_is_replaced_by_noise_that_is_no_smaller(kind, size):
    covariance = 0.01 * (0.9 + 0.1 * np.eye(size))
    noise = {f"{kind}_covariance": covariance.tolist()}
    design = geometry_of(rotation(0.3), [[1, 0], [0, 1], [1, 1]], 8, noise=noise).design
    deviations = getattr(design, f"{kind}_noise").ravel()
    assert np.linalg.eigvalsh(np.diag(deviations**2) - covariance).min() >= -1e-15


# The sizes that the plant's rounding scales with. If the tolerances missed one, the decoder would
# find that honest sensors disagree.

TURN = rotation(0.7)
HIDING = TURN @ np.diag([1, 0.9]) @ TURN.T  # no sensor sees the stable mode
BLIND = np.outer([1, 1.7, 2.3], TURN[:, 0])


def pulse(at, size):
    return {"kind": "steps", "steps": [{"at": at, "value": [size]}, {"at": at + 1, "value": [0]}]}


def rounded_run(geometry, A, C, x0, pushes):
    """A plant that computes in float64, as the simulated one does."""
    states = [np.asarray(x0, float)]
    for push in pushes:
        states.append(A @ states[-1] + push)
    estimate = certified(geometry, np.array(states) @ np.transpose(C))
    assert estimate.excluded == frozenset()
    assert_covers(estimate.bound, estimate.x, states[-1])


def test_a_large_tracked_state_that_sensors_barely_see():
    C = np.vstack([BLIND, np.outer([1, 1, 1], TURN @ [1, 1e-3])])
    geometry = geometry_of(np.eye(2), C, 8)
    x = TURN @ [1, 1e12]
    y = np.tile(C @ x, (8, 1))
    y[:, :3] += 1e12 * EPS * np.array([1, -1, 1])  # what rounding may do to those products
    estimate = certified(geometry, y)
    assert estimate.excluded == frozenset()
    assert_covers(estimate.bound, estimate.x, x)


def test_a_large_hidden_state():
    geometry = geometry_of(HIDING, BLIND, 8, x0_limit=2e12)
    rounded_run(geometry, HIDING, BLIND, TURN @ [1, 1e12], np.zeros((7, 2)))


def test_a_large_input_within_the_window():
    A, C = rotation(0.3), [[1, 0], [0.3, 1], [1, 1.7]]
    geometry = geometry_of(A, C, 8, B=[[1], [0.3]], input=pulse(3, 1e12))
    pushes = np.zeros((7, 2))
    pushes[3] = 1e12, 0.3e12
    rounded_run(geometry, A, C, [0.1, 0.2], pushes)


def test_a_large_input_to_a_hidden_mode_before_the_window():
    B = TURN[:, 1:]
    plant = {"B": B.tolist(), "input": pulse(3, 1e12), "x0": [0, 0], "x0_limit": 1}
    pushes = np.zeros((15, 2))
    pushes[3] = 1e12 * B[:, 0]
    rounded_run(geometry_of(HIDING, BLIND, 8, **plant), HIDING, BLIND, TURN[:, 0], pushes)
