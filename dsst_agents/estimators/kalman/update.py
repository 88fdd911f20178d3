"""The measurement update of K Kalman filters side by side: equations (5), (6) and (9).

Arrays have a first axis for the filters. There are N states and m readings.
"""

from functools import cached_property

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, some
from dsst_agents.estimators.kalman.roots import square_root, transition
from dsst_agents.estimators.kalman.system import NoiseModel, Scale, System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

# The weight 1 - h of a reading with leverage h is a difference of numbers near one, and is
# unreliable below this. A higher floor only makes a test laxer.
_LEAST_WEIGHT = 1e-14


class _IndependentNoise:
    """W for a diagonal R. W and W'W are diagonal too, and are held as columns: K x m x 1."""

    def __init__(self, noise: NoiseModel, uses: Array) -> None:
        self._W = (uses / np.sqrt(noise.variance))[..., None]
        self._precision = self._W**2
        self.own_precision = self._precision[:, :, 0]  # the diagonal of W'W
        self.unexplained_variance = noise.variance

    def whiten(self, values: Array) -> Array:
        return self._W * values

    transposed = whiten

    def weigh(self, values: Array) -> Array:
        return self._precision * values

    def unexplained(self, values: Array) -> Array:
        return values


class _CorrelatedNoise:
    """W for any R: K x m x m. The noise of the readings in use explains part of the others'."""

    def __init__(self, noise: NoiseModel, uses: Array) -> None:
        assert noise.correlation is not None
        self._W = W = noise.whitening(uses)
        self._precision = W.mT @ W
        self.own_precision = np.einsum("kii->ki", self._precision)
        R = noise.correlation * np.sqrt(np.outer(noise.variance, noise.variance))
        explained = R @ W.mT
        self._unexplained = np.eye(len(R)) - explained @ W
        self.unexplained_variance = np.maximum(noise.variance - np.vecdot(explained, explained), 0)

    def whiten(self, values: Array) -> Array:
        """W @ values."""
        return self._W @ values

    def transposed(self, values: Array) -> Array:
        """W' @ values."""
        return self._W.mT @ values

    def weigh(self, values: Array) -> Array:
        """W'W @ values."""
        return self._precision @ values

    def unexplained(self, values: Array) -> Array:
        """(I - R W'W) @ values: less what the readings in use reveal of each one's noise."""
        return self._unexplained @ values


class Update:
    """The update of filters that read `uses` (K x m, Boolean).

    With S the prior's root, W'W the inverse of R on the readings used, and the QR factorisation

        [ W C S ]   [ Q1 ]
        [   I   ] = [ Q2 ] U,      T = W' Q1,                                            (5)

    the new root is S Q2, the gain is L = S Q2 T', and the inverse of the innovation's covariance
    is W'W - T T'. That costs m N^2, so many sensors are cheap.

    posterior        the filters' uncertainty after the update
    error_share      K x m: lambda of (10), the share of a residual's standard deviation that is
                     the filter's own error. It is 0 for a reading in use, whose residual is white
    start_allowance  K x m: the most that Z zeta + D delta adds to a residual
    unresolved       some residual is lost in rounding, as beside a wide prior, and may be zero for
                     a lie of any size
    """

    def __init__(self, system: System, prior: Uncertainty, uses: Array, scale: Scale) -> None:
        self._system = system
        self.prior = prior
        self.uses = uses
        self.scale = scale
        noise = system.noise(scale)
        kind = _IndependentNoise if noise.correlation is None else _CorrelatedNoise
        self._noise = weights = kind(noise, uses)

        m, N = system.C.shape
        stacked = np.empty((len(uses), m + N, N))
        stacked[:, :m] = weights.whiten(system.C @ prior.root)
        stacked[:, m:] = system.identity
        Q = np.linalg.qr(stacked)[0]
        self._Q1 = Q[:, :m]
        self._T = weights.transposed(self._Q1)
        self._root = prior.root @ Q[:, m:]

        # The denominator of (9). For a reading in use, its square is the diagonal of W'W - T T'.
        # The innovation is rounded in proportion to the widest prior, in units of the noise.
        widest = np.maximum.reduce(abs(stacked).reshape(len(uses), -1), 1, keepdims=True)
        least_weight = _LEAST_WEIGHT + (_LEAST_WEIGHT * widest) ** 2
        precision = weights.own_precision - np.vecdot(self._T, self._T)
        floor = least_weight * weights.own_precision
        self.unresolved = some(precision < floor)
        precision = np.maximum(precision, floor)
        # Any other differs from the estimate by the filter's error, and by its own noise.
        error = block_norms(weights.unexplained(system.C) @ self._root)
        unused = np.hypot(error, np.sqrt(weights.unexplained_variance))
        deviation = np.where(uses, np.sqrt(precision), unused)
        self._deviation = deviation[:, :, None]
        self.error_share = ~uses * error / deviation

        start = None
        self.start_allowance = np.zeros(uses.shape)
        if prior.start is not None:  # Z is updated like a state whose readings are zero
            change, residuals = self.apply(-system.C @ prior.start)
            start = prior.start + change
            self.start_allowance = _of_starts(residuals, N)
        self.posterior = Uncertainty(self._root, start)

    @cached_property
    def spread(self) -> Array:
        """K x m: the most that noise and the start put between a reading and its prediction."""
        system, (root, start) = self._system, (self.prior.root, self.prior.start)
        variance = block_norms(system.C @ root) ** 2 + system.noise(self.scale).variance
        bounded = 0 if start is None else _of_starts(system.C @ start, len(system.A))
        return system.thresholds.reject * np.sqrt(variance) + bounded

    def apply(self, innovation: Array) -> tuple[Array, Array]:
        """Return the state's change (K x N x c) and the residuals for K x m x c innovations.

        A residual (9) is a reading's difference from the filter's estimate without that reading, in
        standard deviations. Process noise, which all readings share, cancels in it.
        """
        projected = self._T.mT @ innovation
        change = self._root @ projected
        used = self._noise.weigh(innovation) - self._T @ projected
        unused = self._noise.unexplained(innovation - self._system.C @ change)
        return change, np.where(self.uses[:, :, None], used, unused) / self._deviation

    def kept(self, rows: Array | slice = slice(None)) -> Array:
        """I - L C: the share of a prediction's error that the update leaves in these filters."""
        system = self._system
        return np.asarray(system.identity - self._root[rows] @ (self._T[rows].mT @ system.C))

    def serves(self, uses: Array, scale: Scale) -> bool:
        """Whether the gain was made for these readings and this rounding."""
        return scale == self.scale and uses.tobytes() == self.uses.tobytes()

    def repeated(self, ticks: int, rows: Array) -> Uncertainty:
        """The uncertainty of these filters after that many more ticks with this gain L, under which

        e <- F e + (I - L C) w - L v,    F = (I - L C) A.                                (6)
        """
        system = self._system
        root, kept = self._root[rows], self.kept(rows)
        F = kept @ system.A
        process = kept @ system.noise(self.scale).process_root
        measurement = root @ self._Q1[rows].mT  # a root of L R L'
        return Uncertainty(root).predicted(transition(F, square_root(process, measurement), ticks))


def _of_starts(rows: Array, N: int) -> Array:
    """Return the largest value of each row of R [Z, D] [zeta; delta] over |zeta|, |delta| <= 1."""
    return np.asarray(block_norms(rows.reshape(*rows.shape[:2], -1, N)).sum(axis=2))
