"""The covariance and the bounded part of each filter's error: S, Z and D of equation (8)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dsst_agents.core.arrays import Array, block_norms
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.roots import Transition, outer_sum, square_root

_FORGOTTEN = 0.01  # standard deviations; so small a shift alters a tail's odds by under a tenth
_MOST_FALL = 0.25  # of P while a gain is held, which costs the estimate under 4% of variance
_MOST_RISE = 0.01  # of P while a gain is held, which the slack in the bounds covers
_SAME = 1 + 1e-9  # traces this close are equal: an unseen state may dominate both
SHORTEST_HOLD = 8  # ticks; beginning and ending a hold costs as much as a few updates
_LONGEST_HOLD = 4096  # ticks; a longer one would save nothing more


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """An honest filter's error, apart from what calibration and gain errors add:

        e = N(0, G) + Z zeta + D delta,   |zeta| <= 1,   |delta| <= 1,                   (8)
        G <= S S' - (Z Z' + D D') / 49

    Z is what is left of x0, and D of a later start and of the unmodelled steps (18). Both are only
    known to be bounded. To weigh the readings, the filter takes such a bound for seven standard
    deviations, hence the 49.
    """

    root: Array  # S: K x N x N
    start: Array | None = None  # [Z] or [Z, D]: K x N x N or 2N; None once they are forgotten

    @classmethod
    def bounded(cls, noise_root: Array, start: Array) -> Self:
        """For G = noise_root @ noise_root.T and [Z, D] = `start`."""
        return cls(square_root(noise_root, start / SIGMAS), start)

    @cached_property
    def entry_radii(self) -> Array:
        """K x N: seven standard deviations of each entry."""
        return SIGMAS * block_norms(self.root)

    def limits(self, sigmas: float, noise: Array | float = 0.0, rows: Array | None = None) -> Array:
        """K x N: the most that each entry can be, with `noise` added to the variances of G.

        With `rows`, it is for the entries of rows @ e.
        """
        root, starts = self.root, self.both_starts()
        if rows is not None:
            root, starts = rows @ root, rows @ starts
        parts = block_norms(starts.reshape(*root.shape[:2], 2, -1))
        variance = np.vecdot(root, root) - np.vecdot(parts, parts) / SIGMAS**2
        return np.asarray(sigmas * np.sqrt(abs(variance) + noise) + parts.sum(axis=2))

    def both_starts(self) -> Array:
        """[Z, D], with zeros for what is absent."""
        K, N, _ = self.root.shape
        both = np.zeros((K, N, 2 * N))
        if self.start is not None:
            both[:, :, : self.start.shape[2]] = self.start
        return both

    def chosen(self, rows: Array) -> "Uncertainty":
        return Uncertainty(self.root[rows], None if self.start is None else self.start[rows])

    def replacing(self, rows: Array, new: "Uncertainty") -> "Uncertainty":
        """Take these `rows` from `new`, which has the same number of filters or a single one."""
        chosen = rows[:, None, None]
        root = np.where(chosen, new.root, self.root)
        if self.start is None and new.start is None:
            return Uncertainty(root)
        return Uncertainty(root, np.where(chosen, new.both_starts(), self.both_starts()))

    def narrower_than(self, other: "Uncertainty") -> Array:
        """Flag the filters whose covariance has a smaller determinant and no larger a trace."""
        smaller = np.linalg.slogdet(self.root)[1] < np.linalg.slogdet(other.root)[1]
        ours, theirs = ((each.root**2).sum(axis=(1, 2)) for each in (self, other))
        return np.asarray(smaller & (ours <= _SAME * theirs))

    def predicted(self, transition: Transition) -> "Uncertainty":
        """S S' <- A^k S S' A'^k + Q_k and Z <- A^k Z: equation (4)."""
        power, noise_root, _ = transition
        start = None if self.start is None else power @ self.start
        return Uncertainty(square_root(power @ self.root, noise_root), start)

    def plus_bounded(self, E: Array, size: Callable[[Array], Array]) -> "Uncertainty":
        """Return (8) for an error that also holds E epsilon, with |epsilon| <= 1, by (19)."""
        both, N = self.both_starts(), self.root.shape[1]
        Z, D = both[:, :, :N], both[:, :, N:]
        added = outer_sum(D, E, size)
        root = square_root(self.root, *(each / SIGMAS for each in added))
        return Uncertainty(root, np.concatenate([Z, square_root(D, *added)], axis=2))

    def forgetting(self) -> "Uncertainty":
        """Drop Z and D in each filter in which they have become negligible beside S."""
        if self.start is None:
            return self
        whitened = np.linalg.solve(self.root, self.start)
        negligible = (whitened**2).sum((1, 2)) < _FORGOTTEN**2
        start = self.start * ~negligible[:, None, None]
        return Uncertainty(self.root, start if start.any() else None)

    def hold_lengths(self, earlier: "Uncertainty") -> Array:
        """Return for how many ticks each gain that turned `earlier` into this may serve.

        A hold ends when P, changing at this tick's rate, would leave its limits in some direction.
        Its length is a power of two, and 1 stands for no hold.
        """
        ratios = np.linalg.svd(np.linalg.solve(earlier.root, self.root), compute_uv=False)
        change = ratios**2 - 1
        rate = np.maximum(-change[:, -1] / _MOST_FALL, change[:, 0] / _MOST_RISE)
        may_hold = rate <= 1 / SHORTEST_HOLD
        if earlier.start is not None:  # (6) does not carry Z
            may_hold &= ~earlier.start.any(axis=(1, 2))
        return 1 << np.where(may_hold, -np.log2(rate.clip(1 / _LONGEST_HOLD)), 0).astype(int)
