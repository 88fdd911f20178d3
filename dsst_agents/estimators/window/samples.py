"""A node's newest samples, and the local sanity check on them (the paper's Section 5).

Equations are those of docs/method.md.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.window.budget import SensorBudget
from dsst_agents.estimators.window.geometry import Geometry

_WORST_INFLATION = 16.0  # the worst window in W widens every block's tolerance, so withhold it
_LEVELS_PER_DOUBLING = 4  # inflation is rounded up to few levels, as tolerances are cached by it


class Reading(NamedTuple):
    sums: Array  # 1 x width: z for each channel, then the window's size
    residual: float  # the distance from the clean windows, over its tolerance
    inflation: float  # by how much gaps amplify the noise in z


class SampleWindow:
    """Holds each sample twice in a ring, so that the window is always one slice."""

    def __init__(self, geometry: Geometry, node: int) -> None:
        design = geometry.design
        self._geometry = geometry
        self._budget = SensorBudget(design, geometry.budget, node)
        self._length = geometry.length
        self._C = geometry.C[node]
        self._weights: list[float] = design.weights[node].tolist()
        self._U = geometry.U
        self._clean = design.clean
        self._clean_T = geometry.clean_T
        self._samples = np.zeros((len(self._C), 2 * self._length))
        self._present = np.zeros(2 * self._length, dtype=bool)
        # Ticks
        self._first: int | None = None
        self.newest = -1
        self._last_gap = -self._length
        self._last_wild = -self._length  # of a reading that is NaN or beyond HUGE

    def add(self, tick: int, values: Sequence[float]) -> None:
        length = self._length
        if tick <= self.newest - length:
            return
        if self._first is None or tick - self.newest >= length:
            self._present[:] = False
            self._first = tick
            self.newest = tick - 1
        if tick > self.newest + 1:
            skipped = np.arange(self.newest + 1, tick) % length
            self._present[skipped] = self._present[skipped + length] = False
            self._last_gap = tick - 1
        self.newest = max(self.newest, tick)
        slot = tick % length
        self._present[slot] = self._present[slot + length] = True
        for channel, value in enumerate(values):
            weighted = value * self._weights[channel]
            if not abs(weighted) <= HUGE:
                weighted = 0.0
                self._last_wild = max(self._last_wild, tick)
            self._samples[channel, slot] = self._samples[channel, slot + length] = weighted

    def agrees(self, x: Array, bound: float) -> bool:
        """Equation (18): whether the newest sample could be honest, given this estimate."""
        if self._last_wild == self.newest:
            return False
        misfit = norm(self._samples[:, self.newest % self._length] - self._C @ x)
        return misfit <= self._budget.sample_tolerance(bound)

    def read(self, state_size: float, current: bool) -> Reading | None:
        """None unless the window is full enough. `state_size` is the last known, maybe current."""
        geometry = self._geometry
        start = self.newest - self._length + 1
        if self._last_wild >= start and self._last_wild >= 0:
            return Reading(sums=np.zeros((1, geometry.width)), residual=math.inf, inflation=1.0)
        if self._first is None or start < self._first:
            return None
        slots = slice(start % self._length, start % self._length + self._length)
        Y = self._samples[:, slots]  # channels x L
        driven = geometry.drive.window(start) if geometry.drive else None
        if driven:
            Y = Y - self._C.dot(driven.states.T)
        inflation = 1.0
        if self._last_gap >= start:
            filled = self._fill(Y, self._present[slots])
            if filled is None:
                return None
            Y, inflation = filled

        # (16): |Y - V V'Y|, with V the basis of the clean windows
        residual = norm(Y - Y.dot(self._clean).dot(self._clean_T))
        window_size = norm(Y)
        if not current:
            input_size = driven.size if driven else 0.0
            state_size = self._budget.guessed_size(state_size, window_size, start, input_size)
        tolerance = self._budget.sanity_tolerance(state_size, window_size, inflation)

        # (2): z = U'Y
        sums = np.empty((1, geometry.width))
        sums[0, :-1] = Y.dot(self._U).ravel()
        sums[0, -1] = window_size
        if driven:  # what was subtracted did not start from rest
            sums[:, :-1] += geometry.z_of(self._C[None], driven.states[-geometry.window])
        return Reading(sums, residual / tolerance, inflation)

    def _fill(self, Y: Array, present: Array) -> tuple[Array, float] | None:
        """Y with the least-squares clean window in its gaps, and the inflation of its noise."""
        basis = self._clean[present]
        if len(basis) <= basis.shape[1]:  # nothing would be left to check
            return None
        left, values, right = np.linalg.svd(basis, full_matrices=False)
        if values[-1] * _WORST_INFLATION < 1:
            return None
        fitted = (Y[:, present] @ left / values) @ right @ self._clean_T
        # inflation >= 1 / (the smallest singular value)
        level = math.ceil(-_LEVELS_PER_DOUBLING * math.log2(values[-1]))
        return np.where(present, Y, fitted), 2 ** (level / _LEVELS_PER_DOUBLING)
