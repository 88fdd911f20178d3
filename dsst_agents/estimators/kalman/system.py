"""The design as the filters use it: the known signals, the noise, and what some ticks do."""

import math
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import Input
from dsst_agents.core.tolerances import SEEN
from dsst_agents.estimators.kalman.design import Design

# Rounding is modelled as noise of this share of the state's size. It is 4,500 times the machine
# epsilon, since rounding errors need not average out as noise does.
ROUNDING = 1e-12
_NEGLIGIBLE = 1e-6  # rounding at this share of the least declared noise changes no estimate
_SMALLEST = 1e-30  # a size for a noiseless plant at rest, whose inverse square is still finite
FRESH_TICKS = 8  # the most that the estimate uses beyond the bank; the newest say the most
_BLOCK = 64  # ticks of input evaluated at once


def square_root(*factors: Array) -> Array:
    """A lower triangular S with S S' = sum of F F', for factors F of shape (..., N, any)."""
    ends = list(accumulate(factor.shape[-1] for factor in factors))
    wide = np.empty((*max((factor.shape[:-1] for factor in factors), key=len), ends[-1]))
    for factor, end in zip(factors, ends, strict=True):
        wide[..., end - factor.shape[-1] : end] = factor
    triangle: Any = np.linalg.qr(wide.mT, mode="r")
    return triangle.mT


def detects(lasting: Array, ends: Array, uses: Array) -> Array:
    """For each row of `uses` (filters x m): do those readings see every mode that lasts? (PBH)"""
    seen, found = lasting[0] + 1j * lasting[1], np.ones(len(uses), bool)
    for start, stop in pairwise([0, *ends.tolist()]):
        values = np.linalg.svd(uses[:, :, None] * seen[:, start:stop], compute_uv=False)
        found &= (values > SEEN).sum(axis=1) == stop - start
    return found


class Noise(NamedTuple):
    """The declared noise, and the rounding of a state of some size."""

    root: Array  # of Q
    variance: Array  # the diagonal of R
    correlation: Array | None  # of R, unless that is diagonal

    def whitening(self, uses: Array) -> Array:
        """For correlated noise: W (K x m x m), with W'W the inverse of R on the readings used."""
        assert self.correlation is not None
        both = uses[:, :, None] & uses[:, None, :]
        factor = np.linalg.cholesky(np.where(both, self.correlation, np.eye(uses.shape[1])))
        return np.linalg.inv(factor) * (uses / np.sqrt(self.variance))[:, None, :]


class System:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.A, self.C = design.A, design.C
        self.identity = np.eye(len(design.A))
        self.sources: Array = np.flatnonzero(design.channels)  # their nodes
        counts = design.channels[self.sources]
        self.owner = np.repeat(np.arange(len(counts)), counts)  # each reading's source
        self.starts = np.cumsum(counts) - counts  # each source's first reading
        self._input = Input(design.input, design.dt) if design.input else None
        self._reach = np.abs(design.C) @ design.units  # a reading's size, per unit of state
        self._known_size = np.abs(design.offset)
        if self._input:
            self._known_size = self._known_size + np.abs(design.D) @ self._input.peak
        self.least_scale = self._least_scale()
        self._block = lru_cache(8)(self._evaluate)
        self.noise = lru_cache(4)(self._noise)
        self.drift = lru_cache(32)(self._drift)
        self.forced = lru_cache(32)(self._forced)
        self.blind = lru_cache(16)(self._blind)

    def by_source(self, values: Array) -> Array:
        """The largest of each source's readings, along the last axis."""
        if len(self.starts) == len(self.owner):
            return values
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def push(self, tick: int) -> Array:
        """B u[tick]."""
        return self._block(tick // _BLOCK)[0][tick % _BLOCK]

    def known(self, tick: int) -> Array:
        """D u[tick] + offset."""
        return self._block(tick // _BLOCK)[1][tick % _BLOCK]

    def signals(self, start: int, stop: int) -> tuple[Array, Array]:
        """Both, a row for each of up to FRESH_TICKS ticks."""
        pushes, known = self._block(start // _BLOCK)
        rows = slice(start % _BLOCK, start % _BLOCK + stop - start)
        return pushes[rows], known[rows]

    @cached_property
    def window(self) -> tuple[Array, Array]:
        """[A^k, ..., A, I, 0, ...] for each k below FRESH_TICKS; and C times each, stacked."""
        N = len(self.A)
        states = np.tile(np.eye(N, FRESH_TICKS * N), (FRESH_TICKS, 1, 1))
        for k in range(1, FRESH_TICKS):
            states[k] = self.A @ states[k - 1] + np.eye(N, FRESH_TICKS * N, k * N)
        return states, (self.C @ states).reshape(-1, FRESH_TICKS * N)

    def _evaluate(self, block: int) -> tuple[Array, Array]:
        design, u = self.design, np.zeros((_BLOCK + FRESH_TICKS, self.design.B.shape[1]))
        if self._input:
            u = self._input.between(block * _BLOCK, block * _BLOCK + len(u))
        return u @ design.B.T, u @ design.D.T + design.offset

    def _forced(self, start: int, stop: int) -> Array:
        """What the known input adds to the state between two ticks."""
        x = np.zeros(len(self.A))
        for tick in range(start, stop if self._input else start):
            x = self.A.dot(x) + self.push(tick)
        return x

    def scale(self, size: float, present: float = 0.0) -> float:
        """A size above the state's, for rounding. It seldom changes, so that gains can settle."""
        size = max(size, self.least_scale)
        if size <= present < 2.0**12 * size:
            return present
        return 2.0 ** (math.frexp(size)[1] + 4)

    def _least_scale(self) -> float:
        design = self.design
        levels = np.concatenate(
            [
                np.sqrt(design.variance) / np.where(self._reach > 0, self._reach, np.inf),
                np.linalg.norm(design.process_root, axis=1) / design.units,
            ]
        )
        least = float(levels[levels > 0].min()) if levels.any() else 0.0
        return max(_SMALLEST, _NEGLIGIBLE * least / ROUNDING)

    def _noise(self, scale: float) -> Noise:
        design = self.design
        states = ROUNDING * scale * np.maximum(design.units, np.abs(self.A) @ design.units)
        readings = ROUNDING * (scale * self._reach + self._known_size + _SMALLEST)
        variance, correlation = design.variance + readings**2, design.correlation
        if correlation is not None:
            declared = np.sqrt(design.variance / variance)
            correlation = correlation * np.outer(declared, declared)
            np.fill_diagonal(correlation, 1)
        return Noise(square_root(design.process_root, np.diag(states)), variance, correlation)

    def _drift(self, ticks: int, scale: float) -> tuple[Array, Array]:
        """A^ticks, and a root of the process noise gathered in that time; by repeated squaring."""
        if ticks <= 1:
            identity = self.identity
            return (self.A, self.noise(scale).root) if ticks else (identity, 0 * identity)
        half = ticks // 2
        (first, early), (second, late) = self.drift(half, scale), self.drift(ticks - half, scale)
        return second @ first, square_root(second @ early, late)

    def _blind(self, heard: bytes) -> Array:
        """For each filter: these sources leave it no sensor, or none on a mode that lasts."""
        design = self.design
        left = design.subsets & np.frombuffer(heard, bool)
        emptied = design.subsets.any(axis=1) & ~left.any(axis=1)
        return emptied | ~detects(design.lasting, design.lasting_ends, left[:, self.owner])
