"""The error budget's constants, (5) to (8) of docs/method.md, which the design stores."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS
from dsst_agents.estimators.window.budget import PLANT_ROUNDING, RMS_TO_RADIUS
from dsst_agents.estimators.window.powers import noise_covariances, too_many

_DEFECT_MARGIN = 2  # a defect of the basis is itself measured in floating point
# The hidden modes' bound decays slower than they do, by this share of their distance from 1.
# At their own rate the Lyapunov equation would have no solution.
_RATE_MARGIN = 0.1


def independent_noise(deviations: Array, covariance: Array | None) -> Array:
    """Equation (5): deviations of independent noise that is no smaller in any direction."""
    if covariance is None or not deviations.any():
        return deviations
    scale = np.where(deviations > 0, deviations, 1)
    # covariance <= |correlations| diag(covariance)
    correlation = np.linalg.norm(covariance / np.outer(scale, scale), 2)
    return deviations * np.sqrt(correlation)


def process_noise_rms(A: Array, deviations: Array, C: Array, length: int) -> tuple[Array, float]:
    """Equation (6): what process noise does over `length` samples, as root mean squares.

    Returns the norm of its effect on the window of each channel in C (... x n), and on the state
    at the last sample.
    """
    Q = np.zeros(A.shape)
    total = np.zeros(A.shape)
    if too_many(length, len(A)):
        Q, total = noise_covariances(A, deviations, length - 1)
    elif deviations.any():
        for _ in range(length - 1):
            Q = A @ Q @ A.T + np.diag(deviations**2)
            total = total + Q
    # rms^2 = c (Q_1 + ... + Q_(L-1)) c'
    return np.sqrt(np.maximum(np.vecdot(C @ total, C), 0)), float(np.sqrt(Q.trace()))


def known_part_rounding(peak: Array, length: int) -> Array:
    """In (6): a known part of up to `peak`, added to a reading and taken off again, rounds it."""
    return EPS * np.sqrt(length) * peak


def rounding_level(A: Array, powers: Array, defects: Iterable[Array]) -> float:
    """Equation (7): what rounding can do to a window, per unit of |C_i| |x|.

    `powers` is L x n x n and holds A^k. Each of `defects` would be zero in exact arithmetic.
    """
    sizes = np.array([_norm_bound(power) for power in powers])
    # The step from sample j rounds by |A| |A^j|, which grows by |A^(k-1-j)| until sample k.
    # Reading sample k rounds by n |A^k|.
    per_sample = np.convolve(sizes, sizes)[: len(powers)] * _norm_bound(A) + len(A) * sizes
    plant_rounding = PLANT_ROUNDING * np.linalg.norm(per_sample)
    basis_defects = _DEFECT_MARGIN * sum(map(np.linalg.norm, defects))
    return float(plant_rounding + basis_defects)


def _norm_bound(matrix: Array) -> float:
    """A cheap upper bound on the 2-norm."""
    size = np.abs(matrix)
    product = size.sum(axis=0).max(initial=0.0) * size.sum(axis=1).max(initial=0.0)
    return float(np.sqrt(min(product, (size * size).sum())))


class HiddenDecay(NamedTuple):
    """Equation (8): the unknown part of the hidden state is within start * rate**t + floor."""

    start: float = 0.0
    rate: float = 0.0
    floor: float = 0.0


def hidden_decay(
    A: Array, to_hidden: Array, slowest: float, x0_limit: float, deviations: Array
) -> HiddenDecay:
    """A is the dynamics of the hidden coordinates `to_hidden @ x`, and `slowest` its radius."""
    from scipy.linalg import solve_discrete_lyapunov  # a node does not import scipy

    rate = slowest + _RATE_MARGIN * (1 - slowest)
    # P = A' P A / rate^2 + I, so |A^t h| <= sqrt(|P|) rate^t |h|
    P = solve_discrete_lyapunov(A.T / rate, np.eye(len(A)))
    overshoot = np.sqrt(np.linalg.norm(P, 2))
    start = overshoot * np.linalg.norm(to_hidden, 2) * x0_limit
    # The process noise settles at the covariance S = A S A' + G G'
    G = to_hidden * deviations
    settled_rms = np.sqrt(abs(solve_discrete_lyapunov(A, G @ G.T).trace()))
    return HiddenDecay(start=float(start), rate=rate, floor=float(RMS_TO_RADIUS * settled_rms))
