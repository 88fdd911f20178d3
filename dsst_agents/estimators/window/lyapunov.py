"""Verified solutions of Lyapunov's equation, which bound a stable system's state and its noise.

For a non-normal A a solver's result may be wrong in every digit, so each function checks its result
and returns None if it cannot prove it. Each allows for an error in A of norm `defect`, which may
change at every tick, as rounding does.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS

# The bound decays slower than the modes do, by this share of their distance from 1. At their own
# rate the equation would have no solution.
_RATE_MARGIN = 0.1
_RESIDUAL = 1e-6  # the relative error that a residual may leave; far below the bounds' own slack
# A slower rate lowers the overshoot. It is not slowed further once that is within this factor of
# the least, which it takes at the rate 1.
_NEAR_THE_LEAST = 10
_DOUBLINGS = 64  # of the number of terms in a sum; no mode that counts as stable outlasts 2^64


class Decay(NamedTuple):
    """|A^t| <= overshoot * rate^t, and x[t+1] = A x[t] + G (white noise) settles within `rms`."""

    overshoot: float
    rate: float
    rms: float


def decay(A: Array, G: Array, radius: float, defect: float) -> Decay | None:
    """Bound the decay of A's powers, and the noise from G. `radius` is A's spectral radius."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ill-conditioning, which is judged here
        for method in (_by_residual, _by_square_root):
            try:
                if found := method(A, G, radius, defect):
                    return found
            except (np.linalg.LinAlgError, ValueError):
                continue
    return None


def _by_residual(A: Array, G: Array, radius: float, defect: float) -> Decay | None:
    """Solve P = A'PA / rate^2 + I and S = A S A' + G G'. Residuals can verify |P| up to 1e8."""
    from scipy.linalg import solve_discrete_lyapunov  # a node does not import scipy

    def solve(M: Array, Q: Array) -> tuple[Array, float]:
        X, size = solve_discrete_lyapunov(M, Q), _norm(M)
        unseen = 2 * size * (math.sqrt(len(M)) * EPS * size + defect / rate) * _norm(X)
        return X, _norm(M @ X @ M.T + Q - X) + unseen

    rate = radius + _RATE_MARGIN * (1 - radius)
    P, residual = solve(A.T / rate, np.eye(len(A)))
    if not (residual <= _RESIDUAL and np.linalg.eigvalsh(P + P.T)[0] > 0):
        return None
    S, residual = solve(A, G @ G.T)
    # A residual E puts the trace of S off by at most |E| tr(P).
    if not residual * P.trace() <= _RESIDUAL * S.trace():
        return None
    return Decay(math.sqrt(_norm(P)), rate, math.sqrt(S.trace()))


def _by_square_root(A: Array, G: Array, radius: float, defect: float) -> Decay | None:
    """With P = R'R, which takes half the digits and cannot be indefinite.

    However R was found, |[R A / rate; c I] R^-1| <= 1 proves that P >= A'PA / rate^2 + c^2 I.
    Then |A^t| <= rate^t |R| / c, and the noise settles within |R G|_F / c.
    """
    from scipy.linalg import schur

    # The powers of a triangular matrix keep their eigenvalues, and those of A do not.
    T, U = schur(A, output="complex")
    defect += _norm(U @ T @ U.conj().T - A) + math.sqrt(len(A)) * EPS * _norm(A)
    margin = (1 - max(radius, float(np.abs(T.diagonal()).max()))) / 2
    if not margin > 0:
        return None
    least = _norm(_root(T))
    while _norm(R := _root(T / (1 - margin))) > _NEAR_THE_LEAST * least:
        margin /= 2
    # R is for a quicker rate than is claimed, which leaves room for the defect.
    rate = 1 - margin / 2
    c, inverse = (1 - margin) / rate, np.linalg.inv(R)
    contraction = _norm(np.vstack([R @ T @ inverse / rate, c * inverse]))
    if not contraction + defect * _norm(R) * _norm(inverse) / rate <= 1:
        return None
    return Decay(_norm(R) / c, rate, float(np.linalg.norm(R @ U.conj().T @ G)) / c)


def _root(M: Array) -> Array:
    """R with R'R = the sum of M^k' M^k over all k, by Smith's doubling."""
    R: Array = np.eye(len(M))
    for _ in range(_DOUBLINGS):
        if not np.abs(M).max() > EPS:
            break
        R, M = np.asarray(np.linalg.qr(np.vstack([R, R @ M]), mode="r")), M @ M
    return R


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if np.isfinite(matrix).all() else math.inf
