"""A new start for filters that have taken in a lie, from those that stand.

One standing filter I is honest. The error of the best filter is I's plus the known difference d_I
of their states. So it has the form (8) again, if that difference is counted as part of the start:

    G >= G_I,    Z Z' >= (1 + k) Z_I Z_I' + (1 + 1 / k) d_I d_I'    for every standing I     (11)

Any k > 0 will do: the right side is an ellipsoid around the sum of those of Z_I and of d_I.
"""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.decoder import Ruling
from dsst_agents.estimators.kalman.roots import covering_root, square_root
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

_SPARING = 1 / 16  # k while a start is still large, so that it grows little with each new one


def reseeded(X: Array, uncertainty: Uncertainty, ruling: Ruling) -> tuple[Array, Uncertainty]:
    """Give the failed filters the state of the best, with an error that covers each standing one.

    X is K x N x columns, as in `Bank`.
    """
    standing, best, failed = ruling.standing, ruling.best, ruling.failed
    X = X.copy()
    root = uncertainty.root.copy()
    start = np.zeros(root.shape) if uncertainty.start is None else uncertainty.start.copy()
    if standing.sum() == 1 and standing[best]:  # the best is the honest one, so a copy will do
        for each in (X, root, start):
            each[failed] = each[best]
        return X, Uncertainty(root, None if uncertainty.start is None else start)

    # In these coordinates every standing covariance is below the identity, so squaring is safe.
    basis = square_root(*root[standing])
    S = np.linalg.solve(basis, root[standing])
    Z = np.linalg.solve(basis, start[standing])
    # Each column of X is weighted by at most one, so together by a vector of norm sqrt(columns).
    d = np.linalg.solve(basis, X[standing] - X[best]) * np.sqrt(X.shape[2])
    k = _SPARING if np.abs(Z).max() > 1 else 1.0
    noise_root = basis @ covering_root(S @ S.mT - Z @ Z.mT / SIGMAS**2)
    new_start = basis @ covering_root((1 + k) * Z @ Z.mT + (1 + 1 / k) * d @ d.mT)
    X[failed] = X[best]
    start[failed] = new_start
    root[failed] = Uncertainty.bounded(noise_root, new_start).root
    return X, Uncertainty(root, start)
