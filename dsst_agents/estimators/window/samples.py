"""A node's newest samples, and the local sanity check on them (the paper's Section 5).

Equations are those of docs/method.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.window.drive import Stretch
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.sensorbudget import HiddenCheck, SensorBudget
from dsst_agents.estimators.window.standing import Comparison

_WORST_INFLATION = 16.0  # the worst window in W widens every block's tolerance, so withhold it
_LEVELS_PER_DOUBLING = 4  # inflation is rounded up to few levels, as tolerances are cached by it
_MOST_OUTLIERS = 3  # that only the window itself shows; more are a lasting lie or a wrong model
# The least singular value of the clean basis on the samples that two windows share. A jump between
# their trajectories can hide the noise over this; a sound but gappy window seldom falls below it.
_LEAST_OVERLAP = 1e-3
_LEAST_FREEDOM = 1e-9  # 1 - a sample's leverage, below which that is rounding and nothing checks it


@dataclass(slots=True)
class Reading:
    sums: Array  # 1 x width: z for each channel, then the window's size
    residual: float  # the distance from the clean windows, over its tolerance
    inflation: float  # by how much gaps amplify the noise in z
    newest_leverage: float = 1.0  # of the newest sample, or more than that


class Repair(NamedTuple):
    reading: Reading | None  # of the window without its lies, if that passes the sanity check
    only_lies: bool  # the samples that were not rejected pass it, or are too few to check


class _Filled(NamedTuple):
    Y: Array
    inflation: float
    leverage: Array  # of each sample that is present, on its own fitted value


class SampleWindow:
    """The last L samples of one sensor. A ring holds each twice, so the window is one slice."""

    def __init__(self, geometry: Geometry, node: int, epsilon: float | None = None) -> None:
        """`epsilon`, in the sensor's own units, replaces the tolerance of the sanity check."""
        design = geometry.design
        self._epsilon = epsilon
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
        self._rejected = np.zeros(2 * self._length, dtype=bool)  # known to be lies
        self._hidden = HiddenCheck(geometry, node) if design.hidden_start else None
        # Ticks
        self._first: int | None = None
        self.newest = -1
        self._last_gap = -self._length
        self._last_wild = -self._length  # of a reading that is NaN or beyond HUGE

    def add(self, tick: int, values: Sequence[float]) -> bool:
        """Return False if the window has moved past this tick."""
        length = self._length
        if tick <= self.newest - length:
            return False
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
        self._rejected[slot] = self._rejected[slot + length] = False
        for channel, value in enumerate(values):
            weighted = value * self._weights[channel]
            if not abs(weighted) <= HUGE:
                weighted = 0.0
                self._last_wild = max(self._last_wild, tick)
                self.reject(tick)
            self._samples[channel, slot] = self._samples[channel, slot + length] = weighted
        return True

    @property
    def start(self) -> int:
        return self.newest - self._length + 1

    @property
    def whole(self) -> bool:
        """Whether no sample was skipped."""
        return self._last_gap <= self.newest - self._length

    def holds(self, tick: int) -> bool:
        return self.start <= tick <= self.newest

    def fixed_without(self, ticks: Sequence[int], reading: Reading) -> bool:
        """Whether the window's other samples alone tell which trajectory it follows."""
        # Without a sample of leverage h, the least singular value keeps a share of sqrt(1 - h).
        kept = math.sqrt(max(1 - reading.newest_leverage, 0)) if ticks else 1.0
        if set(ticks) <= {self.newest} and kept / reading.inflation > 2 * _LEAST_OVERLAP:
            return True
        first = self.start % self._length
        present = self._present[first : first + self._length].copy()
        present[[tick - self.start for tick in ticks if self.holds(tick)]] = False
        basis = self._clean[present]
        return bool(np.linalg.eigvalsh(basis.T @ basis).min(initial=1.0) >= _LEAST_OVERLAP**2)

    def reject(self, tick: int) -> None:
        slot = tick % self._length
        self._rejected[slot] = self._rejected[slot + self._length] = True

    def compare(self, tick: int, x: Array, bound: float) -> Comparison:
        """For the sample of `tick`. `bound` is on the error of x, apart from the hidden state."""
        slot = tick % self._length
        hidden = self._hidden.in_a_sample(tick) if self._hidden else 0.0
        return Comparison(
            misfit=math.inf if self._rejected[slot] else norm(self._samples[:, slot] - self._C @ x),
            tolerance=self._budget.sample_tolerance(bound) + hidden,
            noise=self._budget.sample_noise,
        )

    def read(self, state_size: float, current: bool) -> Reading | None:
        """None unless the window is full enough. `state_size` is the last known, maybe current."""
        start = self.start
        if self._last_wild >= start and self._last_wild >= 0:
            sums = np.zeros((1, self._geometry.width))
            return Reading(sums, residual=math.inf, inflation=1.0)
        if self._first is None or start < self._first:
            return None
        slots, Y, driven = self._window(start)
        if self._last_gap < start:
            return self._reading(Y, 1.0, driven, state_size, current)
        if (filled := self._fill(Y, self._present[slots])) is None:
            return None
        reading = self._reading(filled.Y, filled.inflation, driven, state_size, current)
        reading.newest_leverage = filled.leverage.item(-1)
        return reading

    def repaired(self, state_size: float, current: bool) -> Repair:
        """Read the window without its rejected samples and a few outliers, unless one is last."""
        if self._first is None or self.start < self._first:
            return Repair(None, only_lies=True)
        slots, Y, driven = self._window(self.start)
        kept = self._present[slots] & ~self._rejected[slots]
        for outliers in range(_MOST_OUTLIERS + 1):
            if not kept[-1]:
                break
            filled = self._fill(Y, kept)
            if filled is None:
                return Repair(None, only_lies=outliers == 0)
            reading = self._reading(filled.Y, filled.inflation, driven, state_size, current)
            if reading.residual <= 1:
                return Repair(reading, only_lies=True)
            # Each sample's residual over sqrt(1 - leverage), which has the noise's deviation
            residuals = (filled.Y - filled.Y.dot(self._clean).dot(self._clean_T))[:, kept]
            freedom = np.maximum(1 - filled.leverage, _LEAST_FREEDOM)
            scores = np.linalg.norm(residuals, axis=0) / np.sqrt(freedom)
            if not scores.max() > self._budget.sample_noise:
                break
            kept[np.flatnonzero(kept)[scores.argmax()]] = False
        return Repair(None, only_lies=False)

    def _window(self, start: int) -> tuple[slice, Array, Stretch | None]:
        """The slots, the samples (channels x L) less a response to the input, and that response."""
        drive = self._geometry.drive
        slots = slice(start % self._length, start % self._length + self._length)
        if not drive:
            return slots, self._samples[:, slots], None
        driven = drive.window(start)
        return slots, self._samples[:, slots] - self._C.dot(driven.states.T), driven

    def _reading(
        self, Y: Array, inflation: float, driven: Stretch | None, state_size: float, current: bool
    ) -> Reading:
        geometry = self._geometry
        # (16): |Y - V V'Y|, with V the basis of the clean windows
        unclean = Y - Y.dot(self._clean).dot(self._clean_T)
        window_size = norm(Y)
        input_size = driven.size if driven else 0.0
        if not current:
            state_size = self._budget.guessed_size(state_size, window_size, self.start, input_size)
        tolerance = self._budget.sanity_tolerance(state_size, window_size, inflation)
        residual = norm(unclean) / tolerance
        if self._epsilon:
            unweighted = [norm(row) / w for row, w in zip(unclean, self._weights, strict=True) if w]
            residual = math.hypot(*unweighted) / self._epsilon
        if self._hidden:
            excess = self._hidden.excess(Y, self.start, tolerance, inflation, input_size)
            residual = max(residual, excess)

        # (2): z = U'Y
        sums = np.empty((1, geometry.width))
        sums[0, :-1] = Y.dot(self._U).ravel()
        sums[0, -1] = window_size
        if driven:  # what was subtracted did not start from rest
            sums[:, :-1] += geometry.z_of(self._C[None], driven.states[-geometry.window])
        return Reading(sums, residual, inflation)

    def _fill(self, Y: Array, present: Array) -> _Filled | None:
        """Y with the least-squares clean window in its gaps, and the inflation of its noise."""
        basis = self._clean.compress(present, 0)
        if len(basis) <= basis.shape[1]:  # nothing would be left to check
            return None
        left, values, right = np.linalg.svd(basis, full_matrices=False)
        least = values.item(-1)
        if least * _WORST_INFLATION < 1:
            return None
        fitted = (Y.compress(present, 1).dot(left) / values).dot(right).dot(self._clean_T)
        # inflation >= 1 / (the smallest singular value)
        level = math.ceil(-_LEVELS_PER_DOUBLING * math.log2(least))
        inflation = 2 ** (level / _LEVELS_PER_DOUBLING)
        return _Filled(np.where(present, Y, fitted), inflation, np.vecdot(left, left))
