"""Kalman filters side by side, in square-root form: the part that does not depend on the data.

Arrays have a first axis for the K filters. Covariances are held as roots, P = S S', since a prior
of 1e6 beside a noise of 1e-6 is beyond float64 once it is squared.
"""

from functools import cached_property
from typing import Self

import numpy as np

from dsst_agents.estimators.kalman.system import System, square_root
from dsst_agents.packing import Array
from dsst_agents.ssr.problem import SIGMAS

# The weight 1 - h of a reading with leverage h is a difference of numbers near one, and is not
# believed below this. A higher floor only makes a test laxer.
_LEAST_WEIGHT = 1e-14
_FORGOTTEN = 0.01  # standard deviations; so small a shift alters a tail's odds by under a tenth
# Gains are held once a tick changes P by less than these shares. Holding a P that still falls is
# safe, and one that rises this slowly is short by 1% only if it takes 1e5 ticks to settle.
_FALLING, _RISING = 1e-5, 1e-7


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

    def equals(self, earlier: "Uncertainty") -> bool:
        """Whether it is, in every direction, what it was a tick ago."""
        if self.start is not None or earlier.start is not None:
            return False
        ratios = np.linalg.svd(np.linalg.solve(earlier.root, self.root), compute_uv=False) ** 2
        return bool(ratios.min() > 1 - _FALLING and ratios.max() < 1 + _RISING)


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
        self._variance = variance = system.noise(scale)[1]
        correlation, m = system.design.correlation, uses.shape[1]
        weights = (uses / np.sqrt(variance))[:, :, None]
        seen = weights * (system.C @ prior.root)
        if correlation is not None:
            among_used = np.where(uses[:, :, None] & uses[:, None, :], correlation, np.eye(m))
            decorrelate = np.linalg.inv(np.linalg.cholesky(among_used))
            seen = decorrelate @ seen
        identity = np.broadcast_to(np.eye(len(system.A)), prior.root.shape)
        Q = np.linalg.qr(np.concatenate([seen, identity], axis=1))[0]
        if correlation is None:
            self._T, self._precision = weights * Q[:, :m], weights**2
            own = self._precision[:, :, 0]
        else:
            W = decorrelate * weights.mT
            self._T, self._precision = W.mT @ Q[:, :m], W.mT @ W
            own = np.einsum("kii->ki", self._precision)
        # The innovation is rounded in proportion to the widest prior, in units of the noise.
        floor = _LEAST_WEIGHT + (_LEAST_WEIGHT * np.abs(seen).max(axis=(1, 2))[:, None]) ** 2
        weight = np.maximum(own - np.vecdot(self._T, self._T), floor * own)
        self._standardise = (uses / np.sqrt(np.where(uses, weight, 1)))[:, :, None]

        self.posterior = Uncertainty(prior.root @ Q[:, m:])
        self.start_allowance: Array | float = 0.0  # the most that Z zeta adds to a residual
        if prior.start is not None:
            change, residuals = self.apply(-system.C @ prior.start)
            self.posterior.start = prior.start + change
            self.start_allowance = np.linalg.norm(residuals, axis=2)

    def inside(self, innovation: Array) -> tuple[Array, Array]:
        """The change of state and the used readings' residuals, for K x m x any innovations.

        A residual is what a reading differs by from the filter's estimate without it, in standard
        deviations: equation (4). Process noise, which all readings share, cancels in it.
        """
        projected = self._T.mT @ innovation
        diagonal = self._system.design.correlation is None
        weighted = self._precision * innovation if diagonal else self._precision @ innovation
        return self.posterior.root @ projected, self._standardise * (weighted - self._T @ projected)

    def apply(self, innovation: Array) -> tuple[Array, Array]:
        """The same, with the residuals of the other readings too."""
        change, residuals = self.inside(innovation)
        outside = (innovation - self._system.C @ change) / self._spread[1][:, :, None]
        return change, np.where(self.uses[:, :, None], residuals, outside)

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """The standard deviations of C times the error, and of an unused reading's residual."""
        error = np.linalg.norm(self._system.C @ self.posterior.root, axis=2)
        noise = np.sqrt(self._variance)
        # Noise that is correlated with the used readings' is correlated with the error too.
        independent = self._system.design.correlation is None
        return error, np.hypot(error, noise) if independent else error + noise

    @cached_property
    def shares(self) -> tuple[Array, Array]:
        """Each residual's standard deviation, split into what lasts and what is white (K x m).

        A used reading's residual is white. Another's holds the filter's error, which is not.
        """
        error, spread = self._spread
        return np.where(self.uses, 0, error / spread), np.where(
            self.uses, 1, np.sqrt(self._variance) / spread
        )
