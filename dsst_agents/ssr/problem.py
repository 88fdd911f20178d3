"""One reconstruction problem, and least squares on it with some blocks left out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsst_agents.core.arrays import Array, Modal, block_norms, norm
from dsst_agents.core.tolerances import RANK_CUT, TINY

Support = frozenset[int]  # the positions of the blocks that are taken to lie

_LEAK = 1e-3  # a block observes a modal coordinate if it recovers it to this relative error


@dataclass(slots=True)
class Data:
    """The blocks as measured. An honest one has |w_g - T_g x| <= radius_g + rounding_g |x|."""

    w: Array  # blocks x height
    radius: Array
    rounding: Array


@dataclass(slots=True)
class Solution:
    """The least-squares state for one guess of the attacked blocks."""

    excluded: Support
    state: Array
    size: float  # the norm of the state
    residuals: Array  # per block, excluded ones too
    tolerance: Array  # how large each may be, if the block is honest
    consistent: bool  # the kept blocks agree as well as honest ones must
    doubtful: bool  # an excluded block may be honest


class Fit:
    """Cached factors for least squares on the blocks that are not excluded."""

    def __init__(self, T: Array, excluded: Support) -> None:
        count, height, n = T.shape
        self.excluded = excluded
        kept = np.ones(count, dtype=bool)
        kept[list(excluded)] = False
        self.kept = np.flatnonzero(kept)
        left, values, right = np.linalg.svd(
            T[kept].reshape(len(self.kept) * height, n), full_matrices=False
        )
        rank = int(np.sum(values > RANK_CUT * values.max(initial=0.0)))
        self._determined = rank == n
        inverse = right[:rank].T / values[:rank]
        predict = np.zeros((count, height, rank))
        predict[kept] = left[:, :rank].reshape(len(self.kept), height, rank)
        self._project = predict.reshape(count * height, rank).T.copy()
        predict[~kept] = T[~kept] @ inverse
        # Kept blocks are predicted through the orthonormal factor, not through the state, so
        # their residuals stay at rounding level however ill-conditioned T is.
        self._expand = np.vstack([inverse, predict.reshape(count * height, rank)])
        self._dropped = [(g, norm(predict[g])) for g in sorted(excluded, reverse=True)]
        self._n = n

    def solve(self, data: Data) -> Solution:
        w = data.w
        # x = T^+ w on the kept blocks, and T x for all blocks, in one product
        out = self._expand.dot(self._project.dot(w.ravel()))
        state = out[: self._n]
        size = math.hypot(*state.tolist())
        residuals = block_norms(w - out[self._n :].reshape(w.shape))
        tolerance = data.radius + data.rounding * size
        # For so few numbers, plain Python is quicker than numpy.
        misfit, allowed = residuals.tolist(), tolerance.tolist()
        excess = [(misfit.pop(g) - allowed.pop(g), leverage) for g, leverage in self._dropped]
        limit = math.hypot(*allowed)
        consistent = math.hypot(*misfit) <= limit < math.inf
        doubtful = False
        for over, leverage in excess:  # the kept blocks' errors can move it by leverage * limit
            doubtful = doubtful or over <= leverage * limit or not self._determined
        return Solution(self.excluded, state, size, residuals, tolerance, consistent, doubtful)


class Problem:
    """Secure state reconstruction: find x from w_g = T_g x, where s untrusted blocks may lie.

    T is blocks x height x n. The class caches the factors that the searches need.
    """

    _FITS_KEPT = 8  # the support in use, and those that a search or a trim has just tried

    def __init__(self, T: Array, s: int, trusted: Array, modal: Callable[[], Modal]) -> None:
        self.T = T
        self.s = s
        self.trusted = trusted
        self._modal = modal
        self._fits: dict[Support, Fit] = {}

    def fit(self, excluded: Support) -> Fit:
        fit = self._fits.get(excluded)
        if fit is None:
            if len(self._fits) >= self._FITS_KEPT:
                del self._fits[next(iter(self._fits))]
            fit = self._fits[excluded] = Fit(self.T, excluded)
        return fit

    @cached_property
    def modal(self) -> Modal:
        return self._modal()

    @cached_property
    def strengths(self) -> Array:
        """The size of each block of T, by which residuals are compared."""
        sizes = np.linalg.norm(self.T, axis=(1, 2))
        return np.maximum(sizes, max(RANK_CUT * sizes.max(initial=0.0), TINY))

    @cached_property
    def grams(self) -> Array:
        return self.T.transpose(0, 2, 1) @ self.T

    @cached_property
    def modal_maps(self) -> Array:
        """Per block, the map from w_g to the modal coordinates; NaN for those it cannot observe."""
        inverse = self.modal.inverse
        maps = inverse @ np.linalg.pinv(self.T, rcond=RANK_CUT)
        leak = np.linalg.norm(maps @ self.T - inverse, axis=2)
        maps[leak > _LEAK * np.linalg.norm(inverse, axis=1)] = np.nan
        return maps
