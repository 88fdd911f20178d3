"""The filters' prior: a set that holds the state, from the model alone. It also caps every bound.

|x0| <= x0_limit, the known input and the process noise give that set at any tick, by (4). Late in a
run it is too wide for the modes that do not decay. Every filter sees those modes, so their size is
then bounded from the first readings.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, norm
from dsst_agents.core.tolerances import EPS, HUGE, SIGMAS
from dsst_agents.estimators.kalman.roots import (
    GONE,
    around_box,
    outer_sum,
    reachable_root,
    size_in,
    square_root,
    transition,
)
from dsst_agents.estimators.kalman.system import Scales, System
from dsst_agents.estimators.kalman.timing import known_changes, timing_limits
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import reach

GROWTH = 1e3  # of a mode; a prior that much wider than x0_limit would round away small states
_REPLAYED = 1 << 15  # ticks that a start works through in about a tenth of a second
_STEPPED = 256  # the same under a model error, whose limit (18) has to be found at each tick
_ROOT_WIDTH = 6  # times N: the columns that a root may gather before a QR makes it square again
_RESOLVED = 1e3 * EPS  # of the largest: an eigenvalue of a Gramian that is known to within 0.1%
_PATIENCE = 12  # ticks beyond the number of modes, after which the largest readings are used too
WIDEST = 1e100  # the widest prior; a filter squares its deviations, which must not overflow
# A misfit may have moved even decaying modes out of the model's set. So that set is widened, by
# this many times the size that the readings show. A wider prior is never less sound.
MISFIT = 10.0


class Prior(NamedTuple):
    """x[tick] = x + noise_root N(0, I) + Z zeta + D delta, with |zeta| <= 1 and |delta| <= 1."""

    tick: int
    x: Array  # N
    noise_root: Array  # N x any
    start: Array  # [Z] or [Z, D]: N x N or N x 2N
    scale: Scales  # of the states that it holds, for the rounding in (3)

    def advanced(self, system: System, tick: int) -> "Prior":
        """Predict the set to a later tick, by equation (4)."""
        if tick == self.tick:
            return self
        known, units = self._predicted(system, tick), system.design.units
        if not system.unmodelled:
            return known
        root = np.hstack([self.noise_root, self.start / SIGMAS])
        errors = Uncertainty(root[None], self.start[None])
        steps = reach(system, self.x[None, :, None], errors, known.scale, self.tick, tick)[0]
        return known.plus(around_box(steps, 1 / units), units)

    def plus(self, E: Array, units: Array) -> "Prior":
        """Add E epsilon, with |epsilon| <= 1, to the set. E is N x N."""
        Z, D = self.start[:, : len(E)], self.start[:, len(E) :]
        D = square_root(D, *outer_sum(D, E, size_in(units))) if D.size else E
        return self._replace(start=np.hstack([Z, D]))

    def _predicted(self, system: System, tick: int) -> "Prior":
        x = system.free_response(self.x, tick - self.tick) + system.forced_response(self.tick, tick)
        sizes = abs(self.x) + abs(x) + block_norms(self.start) + block_norms(self.noise_root)
        scale = system.scales(sizes / system.design.units, self.scale, tick)
        power, noise_root, _ = system.transition(tick - self.tick, scale)
        noise_root = np.concatenate([power.dot(self.noise_root), noise_root], axis=1)
        if noise_root.shape[1] > _ROOT_WIDTH * len(x):
            noise_root = square_root(noise_root)
        return Prior(tick, x, noise_root, power.dot(self.start), scale)

    @property
    def start_radii(self) -> Array:
        """N: the most that Z zeta + D delta adds to each state."""
        N = len(self.x)
        return np.asarray(block_norms(self.start.reshape(N, -1, N)).sum(axis=1))

    def radii(self, system: System, rows: Array) -> Array:
        """How far each entry of rows @ x[tick] may be from that of rows @ x."""
        starts = (rows @ self.start).reshape(len(rows), -1, len(self.x))
        noise = system.thresholds.reject * block_norms(rows @ self.noise_root)
        return noise + block_norms(starts).sum(axis=1)


def from_model(system: System, tick: int) -> Prior | None:
    """Return the prior for all modes, or None if it is too wide or the first inputs are gone."""
    signal = system.design.signal
    if tick > _REPLAYED or (signal and signal.oldest):
        return None
    if tick * math.log(max(system.spectral_radius, 1)) > math.log(GROWTH):
        return None
    if system.design.timing and system.design.lasting_ends.size:
        return None  # by (25) a wide prior widens the readings' errors, so it narrows only slowly
    if system.design.model_error is not None:
        first = _carried(system, system.identity, 0, np.zeros(len(system.A)), 0.0)
        known = first.advanced(system, tick) if tick <= _STEPPED else None
        return known if known and norm(known.start[:, len(system.A) :]) < WIDEST else None
    x = _input_response(system, system.identity, tick)
    return None if x is None else _carried(system, system.identity, tick, x, 0.0)


def _carried(system: System, projector: Array, tick: int, x: Array, size: float) -> Prior:
    """Return the prior for projector @ x[tick], centred on the zero-state response x.

    `size` is any other known limit on the state's size, for the rounding. This allows for a
    disturbance, but not for a model error.
    """
    design = system.design
    A = projector @ system.A @ projector
    peak = transition(A, 0 * A, tick).peak.sum(axis=1)
    steps = None
    if design.disturbance is not None and tick:
        box = around_box(system.step_limit(0 * x), 1 / design.units)
        steps = reachable_root(A, projector @ box, tick)
        size += norm(steps / design.units[:, None])
    scale = system.scales((design.x0_limit * peak + abs(x)) / design.units + size, Scales())
    power, noise_root, _ = transition(A, projector @ system.noise(scale).process_root, tick)
    known = Prior(tick, x, noise_root, design.x0_limit * power @ projector, scale)
    return known if steps is None else known.plus(steps, design.units)


def _input_response(system: System, projector: Array, tick: int) -> Array | None:
    """Return the zero-state response of projector @ x[tick], or None if inputs are missing."""
    signal, A = system.design.signal, projector @ system.A @ projector
    x = np.zeros(len(A))
    if signal is None:
        return x
    squares = accumulate(range(tick.bit_length() - 1), lambda power, _: power @ power, initial=A)
    gone = (1 << bit for bit, power in enumerate(squares) if norm(power) < GONE)
    first = max(0, tick - next(gone, tick))  # older inputs have decayed far below rounding
    if first < signal.oldest:
        if signal.forced_response is None or signal.forced_response[0] > tick:
            return None
        first, earlier = signal.forced_response
        x = projector[:, : len(earlier)] @ earlier
    B = projector @ system.design.B
    for start in range(first, tick, _REPLAYED):
        for push in signal.between(start, min(start + _REPLAYED, tick)) @ B.T:
            x = A.dot(x) + push
    return x


class Deduction(NamedTuple):
    """A limit on the size of the modes that do not decay, from a few ticks of readings.

    Let x[first] = U z + x_s, where U spans those modes and the model gives a set for x_s. An honest
    reading i then limits |C_i A^k U z|, k ticks later, to some r. Over the readings of a set S,

        |z|^2 <= sum of r^2 / the least eigenvalue of the sum of (C_i A^k U)' (C_i A^k U)     (16)

    One filter's subset is honest, and so is any part of it. So the largest limit over the subsets
    holds. Each is taken without the s sources that read the most, so that no lie can widen it.

    A timing error (25) adds to r, and also the larger of two terms f z and g z. By
    (a + b)^2 <= 4 a^2 + 4 b^2 / 3, the sums then take 4 r^2, and lose 4 (f'f + g'g) / 3.
    """

    origin: Prior  # the set for x_s at the first tick
    decaying: Prior  # the same, carried on to the next tick
    response: Array  # A^k U: N x modes
    gramians: Array  # sources x modes x modes
    squares: Array  # sources: the sum of r^2
    counts: Array  # sources: their readings so far
    # Under timing errors, for the next tick: what they add to each r, and each f and g
    mistiming: tuple[Array, Array] | None = None

    @classmethod
    def begin(cls, system: System, tick: int) -> "Deduction | None":
        """Start at `tick`. Return None if the decaying modes have no prior, for lack of inputs."""
        basis, projector = system.design.split
        if (x := _input_response(system, projector, tick)) is None:
            return None
        decaying = _carried(system, projector, tick, x, 0.0)
        sources, modes = len(system.sources), basis.shape[1]
        nothing = np.zeros(sources)
        return cls(decaying, decaying, basis, np.zeros((sources, modes, modes)), nothing, nothing)

    def add(self, system: System, y: Array) -> "Deduction":
        """Take the m readings of the next tick, NaN where missing."""
        design, known = system.design, self.decaying
        present = abs(y) < HUGE  # a reading that is not a finite number limits nothing
        present &= self.mistiming is not None or not design.timing  # (25) needs the tick before
        y = np.where(present, y, 0)
        noise = system.thresholds.reject * np.sqrt(system.noise(known.scale).variance)
        errors = noise + design.calibration + design.gain_error * abs(y)
        unexplained = y - system.feedthrough(known.tick) - system.C @ known.x
        lengths = block_norms(system.C * design.units)
        weights = np.divide(present, lengths, out=np.zeros(len(y)), where=lengths > 0)
        r = weights * (abs(unexplained) + known.radii(system, system.C) + errors)
        rows = weights[:, None] * (system.C @ self.response)
        gramians, added = self.gramians.copy(), rows[:, :, None] * rows[:, None]
        if self.mistiming:
            margin, terms = self.mistiming
            r, terms = 2 * (r + weights * margin), weights[:, None, None] * terms
            added -= 4 / 3 * terms.mT @ terms
        np.add.at(gramians, system.owner, added)
        return Deduction(
            origin=self.origin,
            decaying=known.advanced(system, known.tick + 1),
            response=system.A @ self.response,
            gramians=gramians,
            squares=self.squares + np.bincount(system.owner, r * r),
            counts=self.counts + np.bincount(system.owner, present),
            mistiming=self._next_mistiming(system) if design.timing else None,
        )

    def _next_mistiming(self, system: System) -> tuple[Array, Array]:
        rows, known, tick = system.design.changes, self.decaying, self.decaying.tick + 1
        changes = abs(rows @ known.x + known_changes(system, tick)) + known.radii(system, rows)
        terms = np.stack(np.split(rows @ self.response, 2), axis=1)
        return timing_limits(system, changes, tick), terms

    def is_stale(self, system: System) -> bool:
        """Whether the fastest mode has grown so much that rounding hides the other modes."""
        return not _RESOLVED * norm(self.response / system.design.units[:, None]) ** 2 < 1

    def prior(self, system: System, after_misfit: bool) -> Prior | None:
        """Return the prior for the next tick, or None until every subset has seen every mode.

        It is for the next tick so that no gain depends on noise that the filters will read.
        """
        design, first, tick = system.design, self.origin.tick, self.decaying.tick
        sizes = np.sqrt(self.squares / np.maximum(self.counts, 1))
        smaller = np.ones(len(sizes), bool)
        smaller[np.argsort(-sizes)[: design.s]] = False
        subsets = design.subsets[design.hypotheses]
        limits = self._limits(subsets & (smaller | design.trusted))
        if tick - first > _PATIENCE + self.response.shape[1]:
            limits = np.minimum(limits, self._limits(subsets))
        if not (limit := float(limits.max())) < WIDEST or not self.counts.any():
            return None
        # Rounding of the large modes leaks into the decaying ones, so their prior is recomputed.
        known = _carried(system, design.split.projector, first, self.origin.x, limit)
        known = known.advanced(system, tick)
        padding = len(known.x) - self.response.shape[1]
        deduced = np.pad(limit * self.response, ((0, 0), (0, padding)))
        if after_misfit:
            seen = MISFIT * sizes[smaller].max(initial=0.0) * design.units * ~system.hidden
            deduced = math.sqrt(2) * square_root(deduced, np.diag(seen))  # it holds their sum
        return known.plus(deduced, design.units)

    def _limits(self, sets: Array) -> Array:
        """Equation (16) for each row of `sets`; infinite where the readings miss a mode."""
        if not self.response.size:
            return np.zeros(len(sets))
        values = np.linalg.eigvalsh(np.tensordot(sets, self.gramians, 1))
        least = values[:, 0] - _RESOLVED * values[:, -1]
        limits = np.full(len(sets), np.inf)
        return np.sqrt(np.divide(sets @ self.squares, least, out=limits, where=least > 0))
