"""While a gain is held, the covariance must still be that of the error which the gain leaves."""

import numpy as np
import pytest

from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.update import Update
from tests.kalman.support import A, C, core, follow, holds, model, one_filter, repeats


@pytest.mark.parametrize("ticks", [1, 6, 13])
def test_a_repeated_update_is_josephs_recursion(ticks):
    system = model().system
    prior = np.random.default_rng(0).normal(size=(3, 3)) / 200
    P, Q, R = prior @ prior.T, 0.005**2 * np.eye(3), 1e-4 * np.eye(6)
    gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    kept = np.eye(3) - gain @ C
    for _ in range(ticks + 1):
        posterior = kept @ P @ kept.T + gain @ R @ gain.T
        P = A @ posterior @ A.T + Q
    update = Update(system, Uncertainty(prior[None]), np.ones((1, 6), bool), 1.0)
    (root,) = update.repeated(ticks, np.array([True])).root
    np.testing.assert_allclose(root @ root.T, posterior, rtol=0, atol=1e-6 * posterior.max())


def test_a_variance_that_grows_under_a_held_gain_is_at_most_a_hundredth_behind():
    """The sensor stops, and the state walks on: its variance grows by Q at each tick."""
    kalman = one_filter([[1]], [[1]], {"measurement": 1, "process": 0.01}, x0_limit=1e6)
    supervised, held = follow(kalman, [[0]] * 20), 0
    variance = core(supervised).uncertainty.root.item() ** 2
    for _ in range(1500):
        supervised = supervised.step(kalman.system, np.array([np.nan]))
        variance += 1e-4
        assert core(supervised).uncertainty.root.item() ** 2 > 0.99 * variance
        held += holds(core(supervised))
    assert held > 500


def test_a_lie_that_ends_a_hold_leaves_the_covariance_up_to_date():
    """No sensor sees the second state, whose variance grows slowly enough for a gain to be held."""
    plant = {"noise": {"measurement": 0.01, "process": 0.01}, "x0": [0, 0], "x0_limit": 1e-9}
    kalman = model(A=np.diag([0.5, 1 - 1e-5]), C=[[1, 0]] * 3, plant=plant)
    supervised = follow(kalman, np.zeros((900, 3)))
    while not (holds(core(supervised)) and repeats(core(supervised)) == 4):
        supervised = supervised.step(kalman.system, np.zeros(3))
        assert supervised.tick < 1000
    decoder = supervised.step(kalman.system, np.array([9.0, 0, 0])).decoder
    variance = 1e-4 * ((1 - 1e-5) ** (2 * np.arange(supervised.tick))).sum()
    assert decoder.scored.core.sum() == 1
    root = decoder.scored.bank.filters().uncertainty.root
    np.testing.assert_allclose((root[:, 1] ** 2).sum(axis=1), variance, rtol=1e-6)


def test_no_gain_is_held_while_the_start_is_remembered():
    """Nothing sees the second state, so all of x0 stays in it, on top of the noise."""
    plant = {"x0": [0, 0], "x0_limit": 7}
    kalman = one_filter(
        np.diag([0.5, 1 - 1e-5]), [[1, 0]], {"measurement": 1, "process": 0.01}, **plant
    )
    decoder = follow(kalman, np.zeros((400, 1))).decoder
    worst = 7 * (1 - 1e-5) ** 399 + 6.9 * 0.01 * np.sqrt(399)
    assert kalman.bounds(decoder, 399).of(np.zeros(2))[1][1] >= worst


def test_a_gain_is_not_held_beyond_the_rounding_that_it_was_made_for():
    """The state grows to 1e20 times the noise, so that rounding takes over from it."""
    kalman = one_filter([[1.25]], [[1]], {"measurement": 1, "process": 1}, x0=[1])
    supervised, held = follow(kalman, np.ones((1, 1))), 0
    for tick in range(1, 210):
        supervised = supervised.step(kalman.system, np.array([1.25**tick]))
        held += holds(core(supervised))
        assert abs(core(supervised).uncertainty.root[0, 0, 0]) > 1e-13 * 1.25**tick
    assert held > 50
