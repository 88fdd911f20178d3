"""A node's newest samples, and the paper's local sanity check on them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import EPS, HUGE, SIGMAS, TINY
from dsst_agents.estimators.window.geometry import Geometry

_WORST_INFLATION = 16.0


class Reading(NamedTuple):
    row: Array  # z for each channel, then the window's size
    residual: float  # the distance from the clean windows, over its tolerance
    inflation: float  # by how much gaps amplify the noise in z


class SampleWindow:
    """Holds each sample twice in a ring, so that the window is always one slice."""

    def __init__(self, model: Geometry, node: int) -> None:
        design, self._length = model.design, model.length
        self._model = model
        self._C = model.C[node]
        self._weights: list[float] = design.weights[node].tolist()
        self._samples = np.zeros((len(self._C), 2 * self._length))
        self._present = np.zeros(2 * self._length, dtype=bool)
        self._first: int | None = None
        self.newest = -1
        self._last_gap = self._last_wild = -self._length
        self._U, self._clean, self._clean_T = model.U, design.clean, model.clean_T

        self.sigma = float(np.abs(design.weights[node] * design.measurement_noise[node]).max())
        self.size = norm(self._C)
        spare = design.channels[node] * (self._length - design.clean.shape[1])
        self.noise = (math.sqrt(spare) + SIGMAS) * self.sigma + TINY
        self.noise += (1 + SIGMAS) * norm(design.weights[node] * design.wander[node])
        self._slack = design.rounding * self.size
        self._spill = 4 * EPS * (self._length + 10)

    def add(self, tick: int, values: Sequence[float]) -> None:
        length = self._length
        if tick <= self.newest - length:
            return
        if self._first is None or tick - self.newest >= length:
            self._present[:] = False
            self._first, self.newest = tick, tick - 1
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
                weighted, self._last_wild = 0.0, max(self._last_wild, tick)
            self._samples[channel, slot] = self._samples[channel, slot + length] = weighted

    def misfit(self, estimate: Array) -> float:
        """How far the newest sample is from what `estimate` predicts."""
        if self._last_wild == self.newest:
            return math.inf
        return norm(self._samples[:, self.newest % self._length] - self._C @ estimate)

    def read(self, scale: float, current: bool) -> Reading | None:
        """None unless the window is full enough. `scale` is the last known size of the state."""
        model, start = self._model, self.newest - self._length + 1
        if self._last_wild >= start and self._last_wild >= 0:
            return Reading(np.zeros((1, model.width)), math.inf, 1.0)
        if self._first is None or start < self._first:
            return None
        slots = slice(start % self._length, start % self._length + self._length)
        Y = self._samples[:, slots]
        driven = model.drive.window(start) if model.drive else None
        if driven:
            Y = Y - self._C.dot(driven.states.T)
        inflation = 1.0
        if self._last_gap >= start:
            filled = self._fill(Y, self._present[slots])
            if filled is None:
                return None
            Y, inflation = filled
        size = norm(Y)
        residual = norm(Y - Y.dot(self._clean).dot(self._clean_T))
        if not current:
            # The plant rounds its whole state, which may be far larger than this sensor shows.
            scale = 1e3 * max(1.0, scale, size / max(self.size, TINY))
            scale += model.dynamics.hidden_radius(start) + (driven.size if driven else 0.0)
        tolerance = self.noise + self._slack * scale + self._spill * inflation * size
        row = np.empty((1, model.width))
        row[0, :-1] = Y.dot(self._U).ravel()
        row[0, -1] = size
        if driven:
            row[:, :-1] += model.z_of(self._C[None], driven.states[-model.window])
        return Reading(row, residual / tolerance, inflation)

    def _fill(self, Y: Array, present: Array) -> tuple[Array, float] | None:
        """Put the least-squares clean window into the gaps."""
        basis = self._clean[present]
        if len(basis) <= basis.shape[1]:
            return None
        inverse, values, right = np.linalg.svd(basis, full_matrices=False)
        if values[-1] * _WORST_INFLATION < 1:
            return None
        fitted = (Y[:, present] @ inverse / values) @ right @ self._clean_T
        # Rounded up to a few levels, since tolerances are cached by it.
        return np.where(present, Y, fitted), 2 ** (math.ceil(-4 * math.log2(values[-1])) / 4)
