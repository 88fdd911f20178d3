"""A new start for filters that have taken in a lie, from those that stand. Equation (8)."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.filters import Uncertainty
from dsst_agents.estimators.kalman.system import square_root

# The sum of two ellipsoids E and F lies within (1 + k) E + (1 + 1 / k) F, for any k > 0. While a
# start is still large, a small k keeps it from growing with each new seed.
_SPARING = 1 / 16


def reseeded(
    X: Array, errors: Uncertainty, standing: Array, best: int, fallen: Array
) -> tuple[Array, Uncertainty]:
    """Give the `fallen` filters the state of `best`, with an error that covers each standing one.

    One standing filter I is honest. The error of `best` is I's plus the known difference of their
    states, so it has the form (5) again if that difference is counted as part of the start.
    X is K x N x columns, as in `Bank`.
    """
    X, root = X.copy(), errors.root.copy()
    start = np.zeros(root.shape) if errors.start is None else errors.start.copy()
    if standing.sum() == 1 and standing[best]:
        X[fallen], root[fallen], start[fallen] = X[best], root[best], start[best]
        return X, Uncertainty(root, None if errors.start is None else start)

    # In these coordinates every standing covariance is below the identity, so squaring is safe.
    basis = square_root(*root[standing])
    S, Z = (np.linalg.solve(basis, each[standing]) for each in (root, start))
    # Each column of X is weighted by at most one, so together by a vector of norm sqrt(columns).
    apart = np.linalg.solve(basis, X[standing] - X[best]) * np.sqrt(X.shape[2])
    k = _SPARING if np.abs(Z).max() > 1 else 1.0
    noise = basis @ _covering_root(S @ S.mT - Z @ Z.mT / SIGMAS**2)
    bounded = basis @ _covering_root((1 + k) * Z @ Z.mT + (1 + 1 / k) * apart @ apart.mT)
    X[fallen], start[fallen] = X[best], bounded
    root[fallen] = Uncertainty.bounded(noise, bounded).root
    return X, Uncertainty(root, start)


def _covering_root(covariances: Array) -> Array:
    """A root of a matrix that is no smaller than any of them, in any direction."""
    cover = np.zeros(covariances.shape[1:])
    for covariance in covariances:
        values, vectors = np.linalg.eigh(covariance - cover)
        cover += (vectors * values.clip(min=0)) @ vectors.T
    values, vectors = np.linalg.eigh(cover)
    rounding = len(cover) * np.finfo(float).eps * max(1.0, values[-1])
    return vectors * np.sqrt(values.clip(min=0) + rounding)
