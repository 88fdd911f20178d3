"""The error budget's constants, (5) to (8) of docs/method.md, which the design stores."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS
from dsst_agents.estimators.window.budget import PLANT_ROUNDING
from dsst_agents.estimators.window.lyapunov import decay
from dsst_agents.estimators.window.powers import flushed, noise_covariances, too_many

_DEFECT_MARGIN = 2  # a defect of the basis is itself measured in floating point
_AGREED = 1e-6  # two ways to a variance that differ by less differ by rounding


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
    variances = np.vecdot(C @ total, C)
    # That can cancel to nothing on a non-normal plant. The same as a sum of squares cannot, but on
    # a large plant it takes long, and so waits for a sign of cancellation.
    cancels = (variances < _AGREED * np.vecdot(C, C) * np.linalg.norm(total)).any()
    checked = deviations.any() and (cancels or not too_many(length, len(A)))
    squares, rows = np.zeros(variances.shape), C.reshape(-1, len(A))
    for later in range(length - 1, 0, -1) if checked else ():
        squares += later * (rows**2 @ deviations**2).reshape(squares.shape)
        rows = flushed(rows @ A)
    return np.sqrt(np.fmax(variances, (1 - _AGREED) * squares)), float(np.sqrt(abs(Q.trace())))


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
    settled_rms: float = 0.0  # of the process noise; the floor is its radius
    rounding: float = 0.0  # what rounding adds to that, per unit of the state's size


def hidden_decay(
    A: Array,
    bases: tuple[Array, Array],
    inverses: tuple[Array, Array],
    slowest: float,
    x0_limit: float,
    deviations: Array,
) -> HiddenDecay | None:
    """None if it cannot be proved that the hidden modes decay, once rounding is allowed for.

    `bases` are those of the tracked and the hidden modes, and `inverses` give their coordinates.
    """
    to_hidden = inverses[1]
    size = np.linalg.norm(to_hidden, 2)
    A_tracked, A_hidden = (to @ A @ basis for to, basis in zip(inverses, bases, strict=True))
    # A step puts this much of each part of the state into the hidden coordinates: the plant
    # rounds, and the two subspaces are not exactly invariant.
    leak, defect = (
        PLANT_ROUNDING * size * _norm_bound(A) + _norm_bound(to_hidden @ (A @ basis - basis @ own))
        for basis, own in zip(bases, (A_tracked, A_hidden), strict=True)
    )
    found = decay(A_hidden, to_hidden * deviations, slowest, defect)
    if found is None:
        return None
    overshoot, rate, settled_rms = found
    start = overshoot * size * x0_limit
    # By Cauchy and Schwarz, since the sum of |A^k h|^2 / rate^(2k) is at most overshoot^2 |h|^2,
    # for a state that k ticks ago was at most rate^(-k/2) times the size that is multiplied
    rounding = max(leak, defect) * overshoot / np.sqrt(1 - rate)
    return HiddenDecay(float(start), rate, settled_rms, float(rounding))
