"""Kalman filters side by side, in square-root form: the part that does not depend on the data.

Arrays have a first axis for the K filters. Covariances are held as roots, P = S S', since a prior
of 1e6 beside a noise of 1e-6 is beyond float64 once it is squared.
"""

import math
from typing import Self

import numpy as np

from dsst_agents.core.arrays import Array, block_norms
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.system import System, square_root

# The weight 1 - h of a reading with leverage h is a difference of numbers near one, and is not
# believed below this. A higher floor only makes a test laxer.
_LEAST_WEIGHT = 1e-14
_FORGOTTEN = 0.01  # standard deviations; so small a shift alters a tail's odds by under a tenth
# A gain is held for as long as P falls by less than a quarter, which costs the estimate under 4%
# of variance; and rises by less than 1%, which the bounds have to spare.
_FALLING, _RISING = 0.25, 0.01
_SHORTEST_HOLD, _LONGEST_HOLD = 8, 4096  # ticks; ending a hold costs as much as a few updates


class Uncertainty:
    """What is known of each filter's error e, equation (5):

        e = Z zeta + Gaussian noise,   |zeta| <= 1,   its covariance at most S S' - Z Z' / 49

    `root` is S and `start` is Z, both K x N x N. Z is what is left of a start that is only known
    to be bounded, and is None once that is forgotten. The filter takes such a bound for seven
    standard deviations, which is where the 49 comes from.
    """

    def __init__(self, root: Array, start: Array | None = None) -> None:
        self.root, self.start = root, start

    @classmethod
    def bounded(cls, noise_root: Array, start: Array) -> Self:
        return cls(square_root(noise_root, start / SIGMAS), start)

    def ahead(self, power: Array, noise_root: Array) -> "Uncertainty":
        """P <- A P A' + Q, for A = `power` and Q = noise_root @ noise_root.T."""
        start = None if self.start is None else power @ self.start
        return Uncertainty(square_root(power @ self.root, noise_root), start)

    def forgetting(self) -> "Uncertainty":
        """The same without Z, if that has become negligible."""
        if self.start is None:
            return self
        whitened = np.linalg.solve(self.root, self.start)
        return Uncertainty(self.root) if (whitened**2).sum((1, 2)).max() < _FORGOTTEN**2 else self

    def lasts(self, earlier: "Uncertainty") -> int:
        """For how many more ticks the update that made this from `earlier` may be repeated."""
        if self.start is not None or earlier.start is not None:
            return 0
        change = np.linalg.svd(np.linalg.solve(earlier.root, self.root), compute_uv=False) ** 2 - 1
        rate = max(-change.min() / _FALLING, change.max() / _RISING, 1 / _LONGEST_HOLD)
        return 1 << int(-math.log2(rate)) if rate <= 1 / _SHORTEST_HOLD else 0


class Update:
    """The measurement update of filters that read `uses` (K x m, Boolean), equation (3).

    With W'W the inverse of R on the readings used, and the QR factorisation

        [ W C S ]   [ Q1 ]
        [   I   ] = [ Q2 ] U,      T = W' Q1,

    the new root is S Q2, the gain is S Q2 T', and the inverse of the innovation's covariance
    is W'W - T T'. That costs m N^2, so many sensors are cheap.
    """

    def __init__(self, system: System, prior: Uncertainty, uses: Array, scale: float) -> None:
        self._system, self.uses, self.scale = system, uses, scale
        noise, (m, N) = system.noise(scale), system.C.shape
        self._correlated = noise.correlation is not None
        # Independent noise makes W diagonal, and it is then held as a column.
        W = (
            noise.whitening(uses)
            if self._correlated
            else (uses / np.sqrt(noise.variance))[..., None]
        )
        stacked = np.empty((len(uses), m + N, N))
        stacked[:, :m], stacked[:, m:] = self._times(W, system.C @ prior.root), system.identity
        Q = np.linalg.qr(stacked)[0]
        self.posterior, self._Q1 = Uncertainty(prior.root @ Q[:, m:]), Q[:, :m]

        # An unused reading is compared with the estimate, less the noise that used ones reveal.
        self._untold, unused_variance = None, noise.variance
        if noise.correlation is None:
            self._T, self._precision = W * Q[:, :m], W**2
            own, rows = self._precision[:, :, 0], system.C
        else:
            self._T, self._precision = W.mT @ Q[:, :m], W.mT @ W
            own = np.einsum("kii->ki", self._precision)
            R = noise.correlation * np.sqrt(np.outer(noise.variance, noise.variance))
            told = R @ W.mT
            self._untold = np.eye(m) - told @ W
            rows = self._untold @ system.C
            unused_variance = np.maximum(noise.variance - np.vecdot(told, told), 0)
        error, unused_noise = block_norms(rows @ self.posterior.root), np.sqrt(unused_variance)
        # The innovation is rounded in proportion to the widest prior, in units of the noise.
        floor = _LEAST_WEIGHT + (_LEAST_WEIGHT * np.abs(stacked).max(axis=(1, 2))[:, None]) ** 2
        weight = np.maximum(own - np.vecdot(self._T, self._T), floor * own)
        spread = np.where(uses, np.sqrt(weight), np.hypot(error, unused_noise))
        self._spread = spread[:, :, None]
        # The share of each residual's standard deviation that is not white. A used reading's
        # residual is white; another's holds the filter's error, which lasts.
        self.lasting = ~uses * error / spread

        self.start_allowance = np.zeros(uses.shape)  # the most that Z zeta adds to a residual
        if prior.start is not None:
            change, residuals = self.apply(-system.C @ prior.start)
            self.posterior.start = prior.start + change
            self.start_allowance = block_norms(residuals)

    def serves(self, uses: Array, scale: float) -> bool:
        return scale == self.scale and uses.tobytes() == self.uses.tobytes()

    def repeated(self, ticks: int) -> Uncertainty:
        """The errors after that many more ticks with this gain K, by repeated squaring of

        e <- F e + (I - K C) w - K v,    F = (I - K C) A.
        """
        system, root = self._system, self.posterior.root
        kept = system.identity - root @ (self._T.mT @ system.C)
        F, noise = (
            kept @ system.A,
            square_root(kept @ system.noise(self.scale).root, root @ self._Q1.mT),
        )
        while ticks:
            if ticks % 2:
                root = square_root(F @ root, noise)
            if ticks := ticks // 2:
                F, noise = F @ F, square_root(F @ noise, noise)
        return Uncertainty(root)

    def _times(self, weights: Array, values: Array) -> Array:
        return weights @ values if self._correlated else weights * values

    def apply(self, innovation: Array) -> tuple[Array, Array]:
        """The change of state and every reading's residual, for K x m x any innovations.

        A residual is what a reading differs by from the filter's estimate without it, in standard
        deviations: equation (4). Process noise, which all readings share, cancels in it.
        """
        projected = self._T.mT @ innovation
        change = self.posterior.root @ projected
        inside = self._times(self._precision, innovation) - self._T @ projected
        outside = innovation - self._system.C @ change
        if self._untold is not None:
            outside = self._untold @ outside
        return change, np.where(self.uses[:, :, None], inside, outside) / self._spread
