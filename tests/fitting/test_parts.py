"""The smoother and the filters of `fit`, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from dsst_agents.fitting import likelihood, validation
from dsst_agents.fitting.model import Model, Rows
from tests.fitting.support import NOISE, OFFSET, PROCESS, A, C, log

MODEL = Model(A, np.zeros((3, 0)), C, np.zeros((6, 0)), OFFSET, PROCESS**2 * np.eye(3), NOISE**2)


@pytest.mark.parametrize("T", [1, 2, 3, 4, 7, 12])
def test_cyclic_reduction_gives_the_blocks_of_the_inverse(T):
    rng = np.random.default_rng(T)
    below, b = rng.normal(size=(T - 1, 2, 2)), rng.normal(size=(T, 2, 3))
    diagonal = rng.normal(size=(T, 2, 2))
    diagonal = diagonal @ diagonal.mT + 8 * np.eye(2)
    J = block_diag(*diagonal).reshape(T, 2, T, 2)
    for t in range(T - 1):
        J[t + 1, :, t], J[t, :, t + 1] = below[t], below[t].T
    J = J.reshape(2 * T, -1)
    inverse, t = np.linalg.inv(J).reshape(T, 2, T, 2), np.arange(T)
    found = likelihood.solve_tridiagonal(diagonal, below, b)
    assert_allclose(found.x.reshape(-1, 3), np.linalg.solve(J, b.reshape(-1, 3)))
    assert_allclose(found.diagonal, inverse[t, :, t])
    assert_allclose(found.below, inverse[t[1:], :, t[:-1]])
    assert found.log_det == pytest.approx(np.linalg.slogdet(J)[1])


def joint(model, T, prior):
    """The covariance of all readings of T ticks, from x[0] ~ N(0, prior I)."""
    powers = [np.linalg.matrix_power(model.A, k) for k in range(T)]
    lifted = np.block([[model.C @ powers[t - k] * (k <= t) for k in range(T)] for t in range(T)])
    sources = block_diag(prior * np.eye(3), *[model.Q] * (T - 1))
    return lifted @ sources @ lifted.T + np.diag(np.tile(model.variance, T))


def gappy(T):
    y = log(T)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    return y


def test_the_likelihood_with_gaps_is_the_gaussian_density(monkeypatch):
    monkeypatch.setattr(likelihood, "_PRIOR", 1.0)
    y = gappy(12)
    has = np.isfinite(y).ravel()
    other = MODEL._replace(A=0.9 * A, Q=3 * MODEL.Q, variance=2 * NOISE**2)
    dense = [
        multivariate_normal(cov=joint(m, 12, 1.0)[np.ix_(has, has)]).logpdf(
            (y - OFFSET).ravel()[has]
        )
        for m in (MODEL, other)
    ]
    ours = [likelihood.smooth(m, Rows.of(y)).log_likelihood for m in (MODEL, other)]
    assert ours[0] - ours[1] == pytest.approx(dense[0] - dense[1])


def test_a_sensor_is_predicted_from_the_others_alone():
    y = gappy(20)
    y[-1] = log(20)[-1]
    covariance, centred = joint(MODEL, 20, 100.0), (y - OFFSET).ravel()
    found = validation.prediction_errors(MODEL, Rows.of(y))
    for sensor in range(6):
        target, index = 19 * 6 + sensor, np.arange(120)
        for miss, ticks in ((found.predicted, 19), (found.filtered, 20)):
            given = np.isfinite(centred) & (index % 6 != sensor) & (index < 6 * ticks)
            weights = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, target])
            expected = centred[target] - weights @ centred[given]
            assert miss[-1, sensor] == pytest.approx(expected, abs=1e-6)
