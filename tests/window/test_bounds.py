"""Equations (11) to (15): the true error of a constructed worst case is within the bound.

Each case is the worst for one term, and leaves the others too small to cover for it.
"""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.core.arrays import Modal
from dsst_agents.estimators.window.status import StatusMachine
from dsst_agents.protocol.reports import Reason, Status
from dsst_agents.ssr.certificate import certify
from dsst_agents.ssr.problem import Problem
from tests.plants import assert_promise, jordan, rotation, scenario
from tests.window.support import (
    EXACT,
    THREE,
    WORST,
    aimed,
    assert_covers,
    certified,
    estimate_of,
    geometry_of,
    readings,
    trajectory,
)

PLANE = [[1, 0], [0, 1], [1, 1]]

# The fit: (11) and (12)


def constant_seen_with(C, errors):
    """The estimate of x = 1 under unit noise, where z_i is off by errors[i]."""
    geometry = geometry_of([[1]], C, 4, noise={"measurement": 1.0})
    return certified(geometry, np.tile(np.ravel(C) + np.divide(errors, 2), (4, 1)))


def test_noise_on_the_honest_that_a_liar_copies():
    estimate = constant_seen_with(THREE, np.full(3, WORST / np.sqrt(2)))
    assert_covers(estimate.bound, estimate.x, [1], tight=1.2)


def test_the_same_noise_after_gaps_have_inflated_it():
    geometry = geometry_of([[1]], THREE, 16, noise={"measurement": 1.0})
    y = np.full((16, 3), np.nan)
    y[[0, 15]] = 1 + WORST / 2
    estimate = certified(geometry, y)
    assert_covers(estimate.bound, estimate.x, [1], tight=1.5)


def test_a_liar_that_pulls_as_far_as_the_decoder_lets_it():
    estimate = constant_seen_with(THREE, WORST / np.sqrt(2) + np.array([0, 0, 16]))
    assert estimate.excluded == frozenset()
    assert_covers(estimate.bound, estimate.x, [1], tight=2)


def test_a_liar_that_the_others_check_only_loosely():
    estimate = constant_seen_with([[1], [1], [30]], [0, 0, 180])
    assert estimate.excluded == frozenset()
    assert_covers(estimate.bound, estimate.x, [1], tight=3)


def test_an_error_that_all_blocks_share_leaves_no_residual():
    geometry = geometry_of([[1]], THREE, 4, noise={"process": 0.1})
    states = trajectory([[1]], [1], 404, np.r_[np.zeros(3), 0.1 * aimed(np.ones(400))])
    estimate = certified(geometry, readings(states[:4], THREE), age=400)
    assert_covers(estimate.bound, estimate.x, states[-1], tight=1.5)


def problem_of(T, s):
    n = T.shape[2]
    modal = Modal(np.eye(n), np.eye(n), [slice(k, k + 1) for k in range(n)])
    return Problem(T, s, np.zeros(len(T), bool), lambda: modal)


def test_typical_noise_in_many_dimensions():
    n = 100
    problem = problem_of(np.eye(n)[None], s=0)
    certificate = certify(problem, np.arange(1), 0, [np.eye(n)], np.ones(1))
    (bound,), entries = certificate.bounds(np.zeros(1), 1.0)
    errors = np.random.default_rng(0).normal(size=(2000, n))  # least squares returns the noise
    assert np.linalg.norm(errors, axis=1).max() <= bound
    assert (np.abs(errors) <= entries).all()


def test_modes_with_families_of_their_own():
    """Three modes are each seen by two of three blocks, so no two halves both see them all."""
    unit = np.eye(4)
    T = np.array([unit[[0, 1]], unit[[1, 2]], unit[[0, 2]]] + [[unit[3], np.zeros(4)]] * 64)
    output = np.ones((1, 4))
    certificate = certify(problem_of(T, s=1), np.arange(67), 1, [output], np.zeros(67))
    errors = np.r_[np.ones(3), np.full(64, 0.1)]
    (bound,), entries = certificate.bounds(errors, 1.0)
    # Brute force: every shift on a grid that moves no block by more than its error.
    shifts = np.array(list(product(np.linspace(0, 1, 11), repeat=4)))
    unnoticed = (np.linalg.norm(T @ shifts.T, axis=1) <= errors[:, None]).all(axis=0)
    worst = (shifts[unnoticed] @ output.T).max()
    assert 2 < worst <= min(bound, entries[0])


# The estimate: (13), with the hidden state of (8)


def test_process_noise_at_the_last_step():
    """The plant forgets the window's start, so the fit has no part in the error."""
    geometry = geometry_of([[0.1]], THREE, 8, noise={"process": 0.1})
    states = trajectory([[0.1]], [1], 8, np.r_[np.zeros(6), 0.1 * WORST])
    estimate = certified(geometry, readings(states, THREE))
    assert_covers(estimate.bound, estimate.x, states[-1], tight=1.2)


def hidden_run(A_hidden, x0_hidden, ticks, pushes=None, **plant):
    """Three sensors see a constant, and none sees the rest of the state."""
    A = block_diag([[1]], A_hidden)
    C = np.eye(len(A))[[0, 0, 0]]
    geometry = geometry_of(A, C, 8, x0=[0] * len(A), **plant)
    states = trajectory(A, [0, *x0_hidden], ticks, pushes)
    return certified(geometry, readings(states, C)), states[-1]


def test_a_hidden_mode_that_starts_at_the_limit():
    estimate, truth = hidden_run([[0.99]], [5], 20, x0_limit=5)
    assert_covers(estimate.bound, estimate.x, truth, tight=30)


def test_a_hidden_mode_that_grows_before_it_decays():
    estimate, truth = hidden_run(jordan(0.9, 2), [0, 5], 10, x0_limit=5)
    assert_covers(estimate.bound, estimate.x, truth)


def test_process_noise_that_a_hidden_mode_gathers():
    pushes = np.outer(0.1 * aimed(0.99 ** np.arange(299)[::-1]), [0, 1])
    plant = {"x0_limit": 1e-6, "noise": {"process": [0, 0.1]}}
    estimate, truth = hidden_run([[0.99]], [0], 300, pushes, **plant)
    assert_covers(estimate.bound, estimate.x, truth, tight=2)


def test_rounding_in_what_the_input_adds():
    A = rotation(0.3, radius=0.01)
    geometry = geometry_of(A, PLANE, 8, B=[[0.3], [0.7]], input={"kind": "constant", "value": 0.1})
    states = trajectory(A, [0, 0], 8, np.tile(EXACT(0.1) * np.array([0.3, 0.7]), (7, 1)))
    estimate = certified(geometry, readings(states, PLANE))
    assert_covers(estimate.bound, estimate.x, states[-1])


def test_an_estimate_that_underflows():
    geometry = geometry_of([[1e-30]], THREE, 8)
    states = trajectory([[1e-30]], [1e-320], 8)
    estimate = certified(geometry, readings(states, THREE))
    assert_covers(estimate.bound, estimate.x, states[-1])


def test_bounds_are_in_the_user_s_units():
    units = np.array([1e4, 1])
    A, C = rotation(0.3) * units[:, None] / units, PLANE / units
    plant = {"noise": {"measurement": 0.1}}
    run = dsst.simulate(scenario(A, C, 1, "path", ticks=30, plant=plant, estimator={"window": 8}))
    assert (run.status[-1] == "tracking").all()
    assert_promise(run)


# The prediction: (14)


def assert_coasts_within_bound(geometry, anchor, states, tight=None):
    machine = StatusMachine(geometry, 0)
    assert_covers(anchor.bound, anchor.x, states[0])
    machine.update(0, anchor, 0, 0)
    verdict = machine.update(len(states) - 1, Reason.SETTLING, 0, 0)
    assert verdict.status is Status.COASTING
    assert_covers(verdict.bound, verdict.x, states[-1], tight)


def test_a_prediction_s_error_grows_with_the_plant():
    states = trajectory([[1.1]], [1.5], 30)
    anchor = estimate_of([1], bound=0.5)
    assert_coasts_within_bound(geometry_of([[1.1]], THREE, 4), anchor, states, tight=1.001)


def test_a_prediction_s_error_turns_with_the_plant():
    A = rotation(np.pi / 4)
    anchor = estimate_of([0, 0], bound=1.5)
    anchor.bound.entries[:] = 1
    states = trajectory(A, [0.99, -0.99], 2)
    assert_coasts_within_bound(geometry_of(A, PLANE, 4), anchor, states, tight=1.1)


def test_process_noise_during_a_prediction():
    geometry = geometry_of([[1]], THREE, 4, noise={"process": 0.1})
    states = trajectory([[1]], [1], 101, 0.1 * aimed(np.ones(100)))
    assert_coasts_within_bound(geometry, estimate_of([1]), states, tight=1.2)


@pytest.mark.parametrize("size", [1, 1e-320], ids=["rounding", "underflow"])
def test_arithmetic_in_a_prediction(size):
    A, x0 = rotation(0.3), [size, 2 * size]
    assert_coasts_within_bound(geometry_of(A, PLANE, 4), estimate_of(x0), trajectory(A, x0, 500))


def test_rounding_of_the_input_during_a_prediction():
    geometry = geometry_of([[1]], THREE, 4, B=[[0.3]], input={"kind": "constant", "value": 0.1})
    states = trajectory([[1]], [0], 101, np.full(100, EXACT(0.1) * 0.3))
    assert_coasts_within_bound(geometry, estimate_of([0]), states)


# An averaging tracker: (15)


class Off:
    exchanges = 1

    def __init__(self, setting):
        self.W = np.zeros(setting.shape)

    def exchange(self, phase, phi, heard):
        self.W = np.full(phi.shape, 1.005 * phi.sum() / 3)  # the three sensors are alike
        return phi


def test_a_tracker_that_is_half_a_percent_off():
    estimator = {"tracker": f"{__name__}:Off", "rows": 3}
    run = dsst.simulate(scenario([[1]], THREE, 1, ticks=20, plant={"x0": [1]}, estimator=estimator))
    assert_promise(run)
    np.testing.assert_allclose([run.error[-1], run.bound[-1]], 0.005, rtol=1e-3)
