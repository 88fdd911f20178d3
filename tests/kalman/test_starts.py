"""Every way in which filters start: the error that they start with must cover the true one."""

import numpy as np
import pytest

from dsst_agents.estimators.kalman.decoder import Ruling
from dsst_agents.estimators.kalman.roots import covering_root
from dsst_agents.estimators.kalman.seeding import reseeded
from dsst_agents.estimators.kalman.supervised import SupervisedBank
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from tests.kalman.support import assert_covered, claim, follow, model, one_filter

NOISE = {"measurement": 0.01, "process": 1e-3}


@pytest.mark.parametrize(
    ("standing", "best"),
    [([1, 1, 0], 1), ([1, 0, 0], 1), ([1, 0, 0], 0)],
    ids=["several", "one-that-is-not-the-best", "the-best-alone"],
)
def test_a_new_start_covers_each_filter_that_may_be_honest(standing, best):
    """With one state, the worst of Z zeta and of the columns of X is the sum of their sizes.

    The states are a sixteenth of the start apart, which is where (11) has nothing to spare.
    """
    X = np.array([[[1.0, 1, 1, 1]], [[0, 0, 0, 0]], [[9, 9, 9, 9]]]) / 16
    noise, start = np.array([[[2.0]], [[1]], [[0.1]]]), np.array([[[4.0]], [[0.5]], [[0.1]]])
    standing = np.array(standing, bool)
    ruling = Ruling(standing, best, failed=np.array([False, False, True]), named=None)
    new, uncertainty = reseeded(X, Uncertainty.bounded(noise, start), ruling)
    S, Z = abs(uncertainty.root[2, 0, 0]), abs(uncertainty.start[2, 0, 0])
    worst = start[standing, 0, 0] + np.abs(X[standing] - new[2]).sum(axis=(1, 2))
    np.testing.assert_array_equal(new[2], X[best])
    assert worst.max() == pytest.approx(Z)
    assert np.sqrt(S**2 - Z**2 / 49) == pytest.approx(noise[standing].max())


def test_a_cover_of_covariances_that_miss_a_direction_can_be_inverted():
    """The bank solves with the new root when it looks whether the start is forgotten."""
    root = covering_root(np.array([np.diag([1.0, 0]), np.diag([4.0, 0])]))
    assert np.linalg.matrix_rank(root) == 2
    np.testing.assert_allclose(root @ root.T, np.diag([4, 0]), atol=1e-12)


def test_no_lie_stays_in_a_filter_that_has_failed_on_it():
    """After one gross lie the attack moves, and only a filter that had read it can be honest."""
    kalman = model(A=[[1]], C=np.ones((3, 1)), plant={"noise": NOISE})
    readings = np.zeros((32, 3))
    readings[30, 0] = readings[31, 1] = 1e6
    estimate, *bounds = claim(kalman, follow(kalman, readings))
    assert_covered([0], estimate, *bounds)
    assert bounds[0] < 0.1


def test_a_start_too_late_to_look_back_to_x0_covers_a_state_far_beyond_its_limit():
    """The readings show only the first state. The second is 500 times as large."""
    kalman = one_filter(np.diag([1, 1 - 1e-7]), [[1, 0]], NOISE, x0=[0, 0], x0_limit=1)
    assert_covered([40, 2e4], *claim(kalman, follow(kalman, [[40]], start=20_000)))


def test_a_late_start_on_an_unstable_plant_does_not_overflow():
    kalman = one_filter([[2]], [[1]], NOISE)
    estimate, *bounds = claim(kalman, follow(kalman, [[1], [2], [4]], start=5000))
    assert_covered([4], estimate, *bounds)
    assert bounds[0] < 0.1


@pytest.mark.parametrize(
    ("before", "after"), [(0, 100), (100, 0)], ids=["by-the-readings", "by-the-last-estimate"]
)
def test_a_start_after_a_failure_covers_ten_times_the_size_of_the_state(before, after):
    kalman = one_filter(np.diag([1, 0.9999]), [[1, 0]], NOISE, x0=[0, 0], x0_limit=1)
    failed = kalman.begin(0).health.failed()
    supervised = SupervisedBank(tick=50, health=failed, last_size=before)
    bank = supervised.step(kalman.system, np.array([float(after)])).bank
    estimate = bank.X[0, :, 0]
    assert_covered([after, 900], estimate, *kalman.enclosure(bank, 50).bounds(estimate))


def test_a_liar_cannot_widen_a_start_after_a_failure():
    plant = {"noise": NOISE, "x0": [0, 0], "x0_limit": 1}
    kalman = model(A=np.diag([1, 0.9999]), C=[[1, 0]] * 3, plant=plant)
    supervised = SupervisedBank(tick=50, health=kalman.begin(0).health.failed())
    bank = supervised.step(kalman.system, np.array([1e9, 2, 2])).bank
    assert kalman.enclosure(bank, 50).bounds(np.array([2, 0]))[0] < 30
