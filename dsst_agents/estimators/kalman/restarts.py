"""The restart of a standby filter from the candidates: equation (11)."""

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, norm
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Filters
from dsst_agents.estimators.kalman.roots import covering_root, square_root
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

# A restart's D is at least this share of the longest difference wide in every direction that is
# measured. A thinner one would tie unseen states to the readings with a huge gain. That parts the
# candidates there, which makes the next D longer still.
_THINNEST = 0.01


def cover(candidates: Filters, C: Array, units: Array) -> Filters:
    """Return one filter whose error has the form (8) if that of any of the candidates has.

    It takes the state of the most central candidate. If candidate I is the honest one, the new
    error is I's plus the known difference d_I of their states. So for every I, and any k > 0,

        G >= G_I,    Z Z' >= Z_I Z_I',    D D' >= (1 + k) D_I D_I' + (1 + 1 / k) d_I d_I'   (11)

    The last is an outer ellipsoid of the sum of D_I's and d_I. Keeping it apart from Z avoids
    widening a state that no sensor sees, on which all candidates agree.
    """
    X, uncertainty = candidates
    if len(X) == 1:
        return candidates
    # In these coordinates every covariance is below the identity, so squaring is safe.
    basis = square_root(*uncertainty.root)
    S = np.linalg.solve(basis, uncertainty.root)
    Z, D = np.split(np.linalg.solve(basis, uncertainty.both_starts()), 2, axis=2)
    states = np.linalg.solve(basis, X[:, :, :1] - X[0, :, :1])[:, :, 0]
    central = block_norms(states - states.mean(axis=0)).argmin()
    noise_root = basis @ covering_root(S @ S.mT - (Z @ Z.mT + D @ D.mT) / SIGMAS**2)
    # Each column of X is weighted by at most one, so together by a vector of norm sqrt(columns).
    d = (X - X[central]) * np.sqrt(X.shape[2])
    later = _covering_sum(basis @ D, d, basis, C, units)
    start = np.hstack([basis @ covering_root(Z @ Z.mT), later])
    return Filters(X[central, None], Uncertainty.bounded(noise_root, start[None]))


def _covering_sum(D: Array, d: Array, basis: Array, C: Array, units: Array) -> Array:
    """Return the new D of (11), from each candidate's D and d. `basis` is any invertible root.

    No reading narrows a state that no sensor sees. So each step here must add to the width of
    such a state and never multiply it, or repeated starts would widen it without limit.
    """
    column = units[:, None]
    longest = block_norms((d / column).reshape(len(d), -1)).max()
    floor = _THINNEST * longest * column * (np.linalg.pinv(C * units) @ (C * units))
    if earlier := norm(D / column):  # this k gives the least trace in the design's fixed units
        k = norm(d / column) / earlier + TINY
        d = np.concatenate([np.sqrt(1 + k) * D, np.sqrt(1 + 1 / k) * d], axis=2)
    # The differences may dwarf every covariance, so they need coordinates of their own.
    basis = square_root(basis, floor, *d)
    d, floor = np.linalg.solve(basis, d), np.linalg.solve(basis, floor)
    return basis @ covering_root(np.concatenate([d @ d.mT, [floor @ floor.T]]))
