"""A new start for a filter, from candidates of which one is honest.

The new filter takes the state of one candidate. If candidate I is the honest one, the new error is
I's plus the known difference d_I of their states. It has the form (8) again if, for every I,

    G >= G_I,    Z Z' >= Z_I Z_I',    D D' >= (1 + k) D_I D_I' + (1 + 1 / k) d_I d_I'     (11)

Any k > 0 will do: the last term is an ellipsoid around the sum of those of D_I and of d_I. The
differences are kept apart from what is left of x0, so that a state which no sensor sees, and on
which all candidates therefore agree, is not widened.
"""

import numpy as np

from dsst_agents.core.arrays import block_norms, norm
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Filters
from dsst_agents.estimators.kalman.roots import covering_root, square_root
from dsst_agents.estimators.kalman.uncertainty import Uncertainty


def cover(candidates: Filters) -> Filters:
    """One filter whose error has the form (8), whichever of the candidates' has."""
    X, uncertainty = candidates
    if len(X) == 1:
        return candidates
    # In these coordinates every covariance is below the identity, so squaring is safe.
    basis = square_root(*uncertainty.root)
    S = np.linalg.solve(basis, uncertainty.root)
    Z, D = np.split(np.linalg.solve(basis, uncertainty.both_starts()), 2, axis=2)
    states = np.linalg.solve(basis, X[:, :, :1] - X[0, :, :1])[:, :, 0]
    central = block_norms(states - states.mean(axis=0)).argmin()
    # Each column of X is weighted by at most one, so together by a vector of norm sqrt(columns).
    d = np.linalg.solve(basis, X - X[central]) * np.sqrt(X.shape[2])
    differences = d @ d.mT
    if (earlier := norm(D)) and (k := norm(d) / earlier + TINY):  # this k gives the least trace
        differences = (1 + k) * D @ D.mT + (1 + 1 / k) * differences
    noise_root = basis @ covering_root(S @ S.mT - (Z @ Z.mT + D @ D.mT) / SIGMAS**2)
    start = basis @ np.hstack([covering_root(Z @ Z.mT), covering_root(differences)])
    return Filters(X[central, None], Uncertainty.bounded(noise_root, start[None]))
