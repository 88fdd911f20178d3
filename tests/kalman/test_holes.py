"""Equation (17), against a textbook update by the samples that were held back."""

import numpy as np
from numpy.testing import assert_allclose

from dsst_agents.estimators.kalman.holes import Holes, after_holes
from tests.kalman.support import SIGMA, A, C, core, follow, model


def settled():
    kalman = model()
    readings = SIGMA * np.random.default_rng(0).normal(size=(100, len(C)))
    return kalman.system, core(follow(kalman, readings))


def test_a_hole_adds_three_times_the_correction_that_the_unseen_samples_would_make():
    system, bank = settled()
    before = bank.filters().uncertainty
    assert before.start is None
    widened = after_holes(system, bank, system.design.subsets, Holes(sources=(2,), unseen=16))
    rows = np.array([C[2] @ np.linalg.matrix_power(A, k) for k in range(1, 17)]) / SIGMA
    for row, reads in enumerate(system.design.subsets[:, 2]):
        P = before.root[row] @ before.root[row].T
        correction = P @ rows.T @ np.linalg.solve(np.eye(16) + rows @ P @ rows.T, rows @ P)
        S, D = widened.filters().uncertainty.root[row], widened.uncertainty.start[row]
        assert_allclose(D @ D.T, 9 * reads * correction, atol=1e-12)
        assert_allclose(S @ S.T, P + D @ D.T / 49, atol=1e-12)
    assert not widened.means.means[..., 2].any()
    assert_allclose(widened.means.means[..., 3], bank.means.means[..., 3])


def test_the_biases_of_two_holes_add_up_in_every_direction():
    system, bank = settled()
    first = after_holes(system, bank, system.design.subsets, Holes((2,), 16))
    alone = after_holes(system, bank, system.design.subsets, Holes((4,), 16))
    both = after_holes(system, first, system.design.subsets, Holes((4,), 16))
    directions = np.random.default_rng(1).normal(size=(200, len(A)))
    widths = [
        np.linalg.norm(directions @ each.uncertainty.start, axis=2) for each in (first, alone)
    ]
    together = np.linalg.norm(directions @ both.uncertainty.start, axis=2)
    assert (together >= sum(widths) * (1 - 1e-9)).all()
