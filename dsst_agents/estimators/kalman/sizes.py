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
from dsst_agents.estimators.kalman.priors import MISFIT, WIDEST, Prior
from dsst_agents.estimators.kalman.system import FRESH_TICKS, ROUNDING, Scales, System

_LONGEST_BLOCK = 4096  # ticks; working through them takes a few hundredths of a second
_MOST_FEEDBACK = 0.99  # a limit that adds more of itself within a block is of no use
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


def from_model_alone(system: System, tick: int) -> Array:
    """Bound |x[tick]| (N) from `x0_limit`, the input, the noise and (18), or else by WIDEST.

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
        r, count = np.append(np.full(N, system.design.x0_limit), 1), tick // whole.ticks
        for bit in range(count.bit_length()):
            if count >> bit & 1:
                r = _product(step, r)
            step = _product(step, step)
        limit = np.fmin(limit, _product(within, r))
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
    readings: Array  # up to FRESH_TICKS x m, the oldest first; NaN where missing
    counts: Array  # sources: their readings so far

    @classmethod
    def begin(cls, system: System, tick: int) -> "SizeDeduction":
        return cls(tick, np.zeros((0, len(system.C))), np.zeros(len(system.sources)))

    def add(self, system: System, y: Array) -> "SizeDeduction":
        """Take the m readings of the next tick, NaN where missing."""
        present = abs(y) < HUGE  # a reading that is not a finite number limits nothing
        readings = np.vstack([self.readings, np.where(present, y, np.nan)])[-FRESH_TICKS:]
        return SizeDeduction(
            self.tick + 1, readings, self.counts + np.bincount(system.owner, present)
        )

    def is_stale(self, system: System) -> bool:
        return False  # it keeps only the last ticks

    def prior(self, system: System, after_misfit: bool) -> Prior | None:
        """Return the prior for the next tick, or None while more readings may narrow it much."""
        design, ticks = system.design, len(self.readings)
        if not self.counts.any() or some(system.blind((self.counts > 0).tobytes())):
            return None
        drives, feedthrough = system.signals(self.tick - ticks, self.tick)
        present = ~np.isnan(self.readings)
        y = np.where(present, self.readings, 0)
        errors = system.thresholds.reject * np.sqrt(design.variance) + design.calibration
        errors = errors + (design.gain_error + ROUNDING) * abs(y)
        shown = present * (abs(y - feedthrough) + errors)
        noise = system.thresholds.reject * block_norms(design.process_root)
        pushes = abs(drives) + noise

        # As in (16), the s sources that read the most are left out, so that no lie widens it.
        lengths = block_norms(system.C * design.units)
        weights = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        smaller = np.ones(len(system.sources), bool)
        smaller[np.argsort(-system.by_source(weights * shown.max(axis=0)))[: design.s]] = False
        subsets = design.subsets[design.hypotheses]

        def fits(sets: Array) -> list[_Fit]:
            return [
                _Fit.of(system, present * weights * system.by_reading(each), shown) for each in sets
            ]

        without_largest = fits(subsets & (smaller | design.trusted))
        model = from_model_alone(system, self.tick - ticks)
        for push in pushes[:-1]:
            model = np.maximum(model, _next_size(system, model, push))
        if after_misfit:
            model += MISFIT * np.max([fit.shown for fit in without_largest], axis=0)
        limits = np.array([fit.narrowed(system, model, pushes) for fit in without_largest])
        if ticks == FRESH_TICKS:
            pairs = zip(fits(subsets), limits, strict=True)
            limits = np.array([fit.narrowed(system, limit, pushes) for fit, limit in pairs])
        elif not all(fit.complete for fit in without_largest) or some(
            limits[:, ~system.hidden] >= model[~system.hidden]
        ):
            return None
        size = _next_size(system, limits.max(axis=0), pushes[-1])
        N = len(size)
        scale = system.scales(size / design.units, Scales())
        return Prior(self.tick, np.zeros(N), np.zeros((N, N)), math.sqrt(N) * np.diag(size), scale)


def _next_size(system: System, size: Array, push: Array) -> Array:
    return np.asarray(np.minimum(abs(system.A) @ size + push + system.step_limit(size), WIDEST))


class _Fit(NamedTuple):
    """Equation (23) for one set of readings."""

    shown: Array  # N: the first term, at the tick where it is largest
    remainder: Array  # ticks x N x (ticks N): each |T_j - H O|
    complete: bool  # the readings determine every state that is not hidden

    @classmethod
    def of(cls, system: System, weights: Array, shown: Array) -> "_Fit":
        """Fit the readings with these ticks x m `weights`. `shown` is their |Y| + |errors|."""
        N, units, ticks = len(system.A), system.design.units, len(weights)
        states, readings = system.lifted
        T = states[:ticks, :, : ticks * N]
        O = weights.reshape(-1, 1) * readings[: weights.size, : ticks * N]  # noqa: E741
        inverse = units[:, None] * np.linalg.pinv(O[:, :N] * units, rcond=RANK_CUT)
        H = T[:, :, :N] @ inverse
        remainder = abs(T - H @ O) + ROUNDING * (abs(T) + abs(H) @ abs(O))
        rank = round(np.trace(inverse @ O[:, :N]))
        first = abs(H) @ (weights * shown).ravel()
        return cls(first.max(axis=0), remainder, rank >= np.count_nonzero(~system.hidden))

    def narrowed(self, system: System, size: Array, pushes: Array) -> Array:
        """Narrow a limit on |x| in all those ticks. `pushes` bound each tick's |B u + w|."""
        for _ in range(_ROUNDS):
            v = np.append(size, pushes[:-1] + system.step_limit(size))
            last, size = size, np.fmin(size, self.shown + (self.remainder @ v).max(axis=0))
            if not some(size < _NARROWING * last):
                break
        return size
