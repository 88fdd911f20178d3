"""The prior of a late start under a declared model error: a limit on the size of each state.

By (18), what the model's error has added depends on how large the state has been. That couples all
the modes, so they cannot be split as for (16). The model gives one limit, which grows with the tick
unless the plant is stable for every allowed error. The first readings then narrow it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, largest, some, spectral_radius
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.tolerances import HUGE, RANK_CUT
from dsst_agents.estimators.kalman.priors import GROWTH, MISFIT, WIDEST, Prior
from dsst_agents.estimators.kalman.system import ROUNDING, Scales, System
from dsst_agents.estimators.kalman.timing import known_changes, timing_limits

_LONGEST_BLOCK = 4096  # ticks; working through them takes a few hundredths of a second
_MOST_FEEDBACK = 0.99  # a limit that adds more of itself within a block is of no use
_PATIENCE = 8  # ticks of readings that mostly suffice. If the limit is wide, as many more are tried
_MOST_TRIES = 8  # enough for two samples of a sensor that has one in every 30 ticks
_MOST_UNKNOWNS = 640  # entries of v; a fit holds the square of that many numbers
_ROUNDS = 500  # enough to narrow a limit from WIDEST, if each round takes off 40%
_NARROWING = 0.99  # the rounds end when none leaves less than this share of some limit


class _Stretch(NamedTuple):
    """Bounds, entry by entry, on what the plant does in k ticks."""

    ticks: int  # k
    power: Array  # A^k
    peak: Array  # the largest |A^i|, for i <= k
    total: Array  # the sum of |A^i|, for i < k
    variance: Array  # N: of the process noise of k ticks

    def longer(self, system: System) -> "_Stretch":
        power = system.A @ self.power
        variance = self.variance + ((self.power @ system.design.process_root) ** 2).sum(axis=1)
        peak = np.maximum(self.peak, abs(power))
        return _Stretch(self.ticks + 1, power, peak, self.total + abs(self.power), variance)

    def added(self, system: System, push: Array) -> Array:
        """Bound what the noise adds to the state, and a `push` at each tick."""
        return np.asarray(system.thresholds.reject * np.sqrt(self.variance) + self.total @ push)


@lru_cache(4)
def _blocks(system: System) -> list[tuple[_Stretch, _Stretch]]:
    """Return the stretches of L - 1 and L ticks, for those L = 1, 2, 4, ... that are of use."""
    identity, blocks = system.identity, []
    inner = _Stretch(0, identity, identity, 0 * identity, np.zeros(len(identity)))
    while (whole := inner.longer(system)).ticks <= _LONGEST_BLOCK:
        if whole.ticks.bit_count() == 1:
            feedback = inner.total @ system.model_error
            if not (largest(whole.peak) < WIDEST and spectral_radius(feedback) < _MOST_FEEDBACK):
                break
            blocks.append((inner, whole))
        inner = whole
    return blocks


def from_model_alone(system: System, first: int, last: int) -> Array:
    """Bound |x| (N) from tick `first` to `last` without any readings, or else by WIDEST.

    In a block of L ticks that begins at |x| <= r, the largest |x| is some s. With k = L - 1,

        s <= peak r + kappa sqrt(variance) + total (|B u| + model_error s + disturbance)     (22)

    The same with k = L, and |A^L| for `peak`, is the next block's r. Short blocks suit a plant
    whose states do not cancel, and long ones a plant that oscillates. Each gives a valid limit.
    """
    N = len(system.A)
    push = abs(system.design.B) @ _largest_input(system) + system.step_limit(np.zeros(N))
    limit = np.full(N, WIDEST)
    for inner, whole in _blocks(system):
        # These two matrices give s and the next [r; 1] from [r; 1].
        within = np.column_stack([inner.peak, inner.added(system, push)])
        within = _summed_powers(inner.total @ system.model_error) @ within
        step = np.eye(N + 1)
        step[:N] = np.column_stack([abs(whole.power), whole.added(system, push)])
        step[:N] += whole.total @ system.model_error @ within
        r, count = np.append(np.full(N, system.design.x0_limit), 1), first // whole.ticks
        squares = step
        for bit in range(count.bit_length()):
            if count >> bit & 1:
                r = _product(squares, r)
            squares = _product(squares, squares)
        peak = r
        for _ in range(count, last // whole.ticks):
            r = _product(step, r)
            peak = np.maximum(peak, r)
        limit = np.fmin(limit, _product(within, peak))
    return limit


def _largest_input(system: System) -> Array:
    """Bound each |u| so far. Applied inputs that are no longer kept count as their `peak`."""
    signal = system.design.signal
    if not isinstance(signal, AppliedInput):
        return signal.peak if signal else np.zeros(system.design.B.shape[1])
    kept = abs(signal.between(signal.oldest, signal.end)).max(axis=0, initial=0.0)
    return np.maximum(kept, signal.peak * (signal.oldest > 0))


def _summed_powers(M: Array) -> Array:
    """Return (I - M)^-1 for M >= 0. Unlike a solver, the series leaves exact zeros as they are."""
    total = np.eye(len(M))
    while largest(M) > 0:
        total, M = total + M @ total, M @ M
    return total


def _product(a: Array, b: Array) -> Array:
    """Multiply arrays of limits. One beyond HUGE is infinite, and zero times that is zero."""
    unlimited = (a > HUGE) @ (b > 0) | (a > 0) @ (b > HUGE)
    return np.where(unlimited, np.inf, np.minimum(a, HUGE) @ np.minimum(b, HUGE))


class SizeDeduction(NamedTuple):
    """A limit on |x| from the model and the last few ticks of readings, in place of (16).

    Those ticks' states and readings are linear in v = [x; p_1; ...], the first state and what each
    later tick adds: x_j = T_j v and Y = O v + errors. So for honest readings and any matrix H,

        |x_j| <= |H| (|Y| + |errors|) + |T_j - H O| |v|                                  (23)

    H is the least-squares fit. A limit on |x| gives one on |v| by (18), and (23) then gives a
    smaller one on |x|. One filter's subset is honest, so the largest over the subsets holds.
    """

    tick: int  # the next one to be read
    readings: Array  # ticks x m, the oldest first; NaN where missing
    counts: Array  # sources: their readings so far

    @classmethod
    def begin(cls, system: System, tick: int) -> "SizeDeduction":
        return cls(tick, np.zeros((0, len(system.C))), np.zeros(len(system.sources)))

    def add(self, system: System, y: Array) -> "SizeDeduction":
        """Take the m readings of the next tick, NaN where missing."""
        present = abs(y) < HUGE  # a reading that is not a finite number limits nothing
        readings = np.vstack([self.readings, np.where(present, y, np.nan)])[-_most_ticks(system) :]
        return SizeDeduction(
            self.tick + 1, readings, self.counts + np.bincount(system.owner, present)
        )

    def is_stale(self, system: System) -> bool:
        return False  # it keeps only the last ticks

    def prior(self, system: System, after_misfit: bool) -> Prior | None:
        """Return the prior for the next tick, or None while more readings may narrow it much."""
        design, N, ticks = system.design, len(system.A), len(self.readings)
        if not self.counts.any() or some(system.blind((self.counts > 0).tobytes())):
            return None
        if ticks > _PATIENCE and ticks % _PATIENCE:
            return None
        window = _Window(system, self.tick - ticks, self.readings)
        subsets = design.subsets[design.hypotheses]
        fits = [window.fit(each) for each in subsets & (window.smaller() | design.trusted)]
        shown = np.max([fit.shown[:N] for fit in fits], axis=0)
        model = from_model_alone(system, self.tick - ticks, self.tick - 1)
        if after_misfit:
            model += MISFIT * shown
        limits = [window.narrowed(fit, abs(window.rows) @ model) for fit in fits]
        if ticks >= _PATIENCE:
            limits = list(map(window.narrowed, map(window.fit, subsets), limits))
        elif not all(fit.complete for fit in fits):
            return None
        size = np.max(limits, axis=0)[:N]
        wide = size > GROWTH * (design.x0_limit + largest(shown))
        wide[N - design.timing_states :] = False  # the filters' first step reads no tau
        if some(wide > system.hidden) and ticks < _most_ticks(system):
            return None
        size = abs(system.A) @ size + window.pushes[-1] + system.step_limit(size)
        scale = system.scales(size / design.units, Scales())
        return Prior(self.tick, np.zeros(N), np.zeros((N, N)), math.sqrt(N) * np.diag(size), scale)


def _most_ticks(system: System) -> int:
    return _PATIENCE * min(max(_MOST_UNKNOWNS // (_PATIENCE * len(system.A)), 1), _MOST_TRIES)


class _Fit(NamedTuple):
    """Equation (23) for one set of sources, and for each of the window's `rows`."""

    shown: Array  # the first term, at the tick where it is largest
    remainder: Array  # ticks x rows x (ticks N): each |T_j - H O|
    complete: bool  # the readings determine every state that is not hidden


class _Window:
    """The ticks x m `readings` from the tick `first`, as (23) takes them.

    pushes   ticks x N: a limit on each tick's |B u + w|
    rows     what is limited: the N states and, under timing errors, the changes of (25)
    """

    def __init__(self, system: System, first: int, readings: Array) -> None:
        self._system = system
        design, N, ticks = system.design, len(system.A), len(readings)
        self.rows = system.identity
        if design.timing:
            self.rows = np.vstack([self.rows, design.changes])
            # What the known input adds to (25) at each later tick. The first has no tick before.
            later = range(first + 1, first + ticks)
            each = [timing_limits(system, abs(known_changes(system, t)), t) for t in later]
            self._known = np.reshape(each, (-1, len(system.C)))
            readings = np.vstack([np.full(len(system.C), np.nan), readings[1:]])
        sigmas, known = system.thresholds.reject, range(first, first + ticks)
        self.pushes = np.abs([system.drive(tick) for tick in known])
        self.pushes += sigmas * block_norms(design.process_root)
        self._T = np.tile(np.eye(N, ticks * N), (ticks, 1, 1))
        for j in range(1, ticks):
            self._T[j] = system.A @ self._T[j - 1] + np.eye(N, ticks * N, j * N)

        errors = sigmas * np.sqrt(design.variance) + design.calibration
        errors = errors + (design.gain_error + ROUNDING) * abs(readings)
        shown = abs(readings - [system.feedthrough(tick) for tick in known]) + errors
        # Each reading is divided by the length of its row, so that sensors compare.
        lengths = block_norms(system.C * design.units)
        at, row = np.nonzero(~np.isnan(readings) & (lengths > 0))
        self._source = system.owner[row]
        self._shown = shown[at, row] / lengths[row]
        self._O = (system.C @ self._T)[at, row] / lengths[row, None]

    def smaller(self) -> Array:
        """Flag all but the s sources that read the most. As in (16), no lie then widens a limit."""
        sizes = np.zeros(len(self._system.sources))
        np.maximum.at(sizes, self._source, self._shown)
        return np.asarray(np.argsort(np.argsort(-sizes)) >= self._system.design.s)

    def fit(self, sources: Array) -> _Fit:
        system, T, N = self._system, self.rows @ self._T, len(self._system.A)
        units, rows = system.design.units, self._O[sources[self._source]]
        inverse = units[:, None] * np.linalg.pinv(rows[:, :N] * units, rcond=RANK_CUT)
        powers, explained = T[:, :, :N], inverse @ rows  # H is powers @ inverse
        rounding = ROUNDING * (abs(T) + abs(powers) @ (abs(inverse) @ abs(rows)))
        return _Fit(
            shown=(abs(powers @ inverse) @ self._shown[sources[self._source]]).max(axis=0),
            remainder=abs(T - powers @ explained) + rounding,
            complete=round(explained[:, :N].trace()) + system.design.timing_states
            >= np.count_nonzero(~system.hidden),
        )

    def narrowed(self, fit: _Fit, size: Array) -> Array:
        """Narrow a limit on |rows @ x| in all these ticks."""
        N = len(self._system.A)
        for _ in range(_ROUNDS):
            v = np.append(size[:N], self._pushes(size[N:]) + self._system.step_limit(size[:N]))
            last, size = size, np.fmin(size, fit.shown + (fit.remainder @ v).max(axis=0))
            if not some(size < _NARROWING * last):
                break
        return size

    def _pushes(self, changes: Array) -> Array:
        """Return `pushes` for the steps within these ticks, with (25) for the states tau."""
        system, pushes = self._system, self.pushes[:-1].copy()
        if changes.size:
            pushes[:, -len(system.C) :] += timing_limits(system, changes, None) + self._known
        return pushes
