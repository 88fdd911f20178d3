"""The error budget's constants, which the design stores: (5) to (8) and (20) of docs/method.md."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS, SIGMAS
from dsst_agents.estimators.window.budget import PLANT_ROUNDING
from dsst_agents.estimators.window.lyapunov import decay
from dsst_agents.estimators.window.powers import flushed, noise_covariances, too_many
from dsst_agents.estimators.window.standing import CLEARED_AFTER, round_trip

_DEFECT_MARGIN = 2  # a defect of the basis is itself measured in floating point
_AGREED = 1e-6  # two ways to a variance that differ by less differ by rounding
# Besides a node's blocks and fit: measurement and process noise in (16), the three terms of its own
# block and the drift in (17), the sample and two stretches of process noise in (18), and (8).
_OWN_RADII = 10


def independent_noise(deviations: Array, covariance: Array | None) -> Array:
    """Equation (5): deviations of independent noise that is no smaller in any direction."""
    if covariance is None or not deviations.any():
        return deviations
    scale = np.where(deviations > 0, deviations, 1)
    # covariance <= |correlations| diag(covariance)
    correlation = np.linalg.norm(covariance / np.outer(scale, scale), 2)
    return deviations * np.sqrt(correlation)


def process_noise_rms(A: Array, deviations: Array, C: Array, length: int) -> tuple[Array, float]:
    """Equation (6): the root mean square effect of process noise over `length` samples.

    Returns the effect on the window of each channel in C (... x n), and on the last state.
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
    # That can cancel to zero on a non-normal plant, which a sum of squares cannot. The sum is slow
    # on a large plant, so there it is computed only if cancellation shows.
    cancels = (variances < _AGREED * np.vecdot(C, C) * np.linalg.norm(total)).any()
    checked = deviations.any() and (cancels or not too_many(length, len(A)))
    squares, rows = np.zeros(variances.shape), C.reshape(-1, len(A))
    for later in range(length - 1, 0, -1) if checked else ():
        squares += later * (rows**2 @ deviations**2).reshape(squares.shape)
        rows = flushed(rows @ A)
    return np.sqrt(np.fmax(variances, (1 - _AGREED) * squares)), float(np.sqrt(abs(Q.trace())))


def known_part_rounding(peak: Array, length: int) -> Array:
    """In (6): the rounding from adding a known part of up to `peak`, and subtracting it again."""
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
    """Compute (8). Return None if the hidden modes cannot be proved to decay despite rounding.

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


class RiskAllocation(NamedTuple):
    """Equation (20): converts between probabilities and standard deviations, by the union bound.

    A radius at k standard deviations fails with a probability of at most exp(-k^2 / 2). The fields
    count the radii that must hold at a tick. The bound is proved only while no honest sensor fails
    a test, so `false_alarms` can make the tests stricter than the risk needs, but never laxer.
    """

    bound: int  # for one node's bounds
    tests: int  # for no honest sensor to be flagged

    @classmethod
    def of(cls, nodes: int, states: int, length: int, depth: int) -> Self:
        # Each block has process noise in the window and in transit. Each of at most n families has
        # n + 1 radii in (12), (13) and (14) have n + 1 each, and (8) has one.
        bound = 2 * nodes + (states + 2) * (states + 1) + 1
        # The decoder tests three terms of each block, and (17) and (18) take a fit for each family.
        at_a_node = 3 * nodes + 2 * states + _OWN_RADII
        lasts = length + CLEARED_AFTER + round_trip(depth)  # ticks that a false alarm lasts
        return cls(bound, nodes * at_a_node * lasts)

    def sigmas(self, risk: float | None, false_alarms: float | None) -> tuple[float, float]:
        """Return k_b for the bounds and k_t for the tests. Each takes half of the risk."""
        bound = least = naming = SIGMAS
        if risk is not None:
            bound, least = _sigmas(2 * self.bound, risk), _sigmas(2 * self.tests, risk)
        if false_alarms is not None:
            naming = _sigmas(self.tests, false_alarms)
        return bound, max(bound, least, naming)

    def chances(self, bound_sigmas: float, naming_sigmas: float) -> tuple[float, float]:
        false_alarms = self.tests * math.exp(-(naming_sigmas**2) / 2)
        risk = self.bound * math.exp(-(bound_sigmas**2) / 2) + false_alarms
        return min(risk, 1.0), min(false_alarms, 1.0)


def _sigmas(radii: int, chance: float) -> float:
    return math.sqrt(2 * (math.log(radii) - math.log(chance)))
