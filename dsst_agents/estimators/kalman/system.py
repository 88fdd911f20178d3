"""The design as the filters use it: the known signals, the noise (3), and the prediction (4)."""

import math
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, hidden_states, largest, spectral_radius
from dsst_agents.core.graphs import as_set
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.tolerances import HUGE, SEEN
from dsst_agents.estimators.kalman.design import Design, first_readings, source_of_readings
from dsst_agents.estimators.kalman.roots import Transition, square_root, transition
from dsst_agents.estimators.kalman.thresholds import Thresholds

# Rounding is modelled as noise of this share of the state's size. It is 4,500 times the machine
# epsilon, since rounding errors need not average out as noise does.
ROUNDING = 1e-12
_NEGLIGIBLE = 1e-6  # rounding at this share of the least declared noise changes no estimate
_SMALLEST = 1e-30  # a size for a noiseless plant at rest, whose inverse square is still finite
# A new scale ends a held gain. So it is set 2^4 above the state's size, for the state to grow into,
# and is kept until the state has shrunk to 2^-12 of it.
_SCALE_HEADROOM = 4
_SCALE_RANGE = 2.0**12
FRESH_TICKS = 8  # ticks beyond the bank that the estimate reads; older ones add little
# G of (8) is found as a difference, which loses a noise below 1e-8 of D. This share more covers it.
_STEP_MARGIN = 1 + 1e-6
_BLOCK = 64  # ticks of input evaluated at once, to spread numpy's overhead


def detects(lasting: Array, ends: Array, uses: Array) -> Array:
    """For each row of `uses` (K x m): do those readings see every mode that does not decay?

    This is the Popov-Belevitch-Hautus test: C V has full column rank for each such mode's
    eigenvectors V. `lasting` and `ends` hold C V, as in `Design`.
    """
    seen = lasting[0] + 1j * lasting[1]
    found = np.ones(len(uses), bool)
    for start, stop in pairwise([0, *ends.tolist()]):
        values = np.linalg.svd(uses[:, :, None] * seen[:, start:stop], compute_uv=False)
        found &= (values > SEEN).sum(axis=1) == stop - start
    return found


class Scales(NamedTuple):
    """The sizes to which the rounding in (3) is proportional, as powers of two.

    A state is *hidden* if no reading depends on it, at once or through other states: C and A have
    exact zeros there. Its size, of which only `x0_limit` may be known, is never rounded into a
    reading. So it has a scale of its own, and widens no test.
    """

    seen: float = 0.0  # above the largest state that is not hidden
    hidden: float = 0.0  # above the largest of all


Scale = float | Scales  # a number stands for both


class NoiseModel(NamedTuple):
    """Q and R with the rounding of a state of some size: equation (3)."""

    process_root: Array  # N x N, of Q
    variance: Array  # m: the diagonal of R
    correlation: Array | None  # m x m, of R; None if that is diagonal

    def whitening(self, uses: Array) -> Array:
        """For correlated noise: W (K x m x m), with W'W the inverse of R on the readings used."""
        assert self.correlation is not None
        both = uses[:, :, None] & uses[:, None, :]
        factor = np.linalg.cholesky(np.where(both, self.correlation, np.eye(uses.shape[1])))
        return np.linalg.inv(factor) * (uses / np.sqrt(self.variance))[:, None, :]


class Signals(NamedTuple):
    """The known parts of (1) and (2), with a row for each of some ticks."""

    drive: Array  # B u
    feedthrough: Array  # D u + offset


class System:
    """The plant model that all filters share. Its methods are pure, and most are cached."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.thresholds = Thresholds.of(design)
        self.A = design.A
        self.C = design.C
        self.identity = np.eye(len(design.A))
        self.sources: Array = np.flatnonzero(design.channels)  # their nodes
        self.owner = source_of_readings(design.channels)
        self.one_each = len(self.sources) == len(self.owner)  # a source has a single reading
        self._first_readings = first_readings(self.owner)
        # A column for each calibration error and each gain error at its limit, as in M of (8).
        self.calibration_columns = np.diag(design.calibration)[:, design.calibration > 0]
        self.gain_columns = np.diag(design.gain_error)[:, design.gain_error > 0]
        self.sensor_errors = self.calibration_columns.shape[1] + self.gain_columns.shape[1]
        self.unmodelled = design.model_error is not None or design.disturbance is not None
        # Whether the filters allow for steps of any shape, and if their limits depend on the state
        self.bounded_steps = self.unmodelled or bool(design.timing)
        self.steps_follow_state = design.model_error is not None or bool(design.timing)
        self.model_error = 0 * design.A if design.model_error is None else design.model_error
        self._disturbance = 0.0 if design.disturbance is None else design.disturbance
        self._input = design.signal
        self.has_input = self._input is not None
        self.has_feedthrough = self.has_input or bool(design.offset.any())
        self._applied = self._input if isinstance(self._input, AppliedInput) else None
        self._reading_per_state = np.abs(design.C) @ design.units
        self._largest_feedthrough = np.abs(design.offset)
        self._largest_drive = np.zeros(len(design.A))  # in `units`
        if self._input:
            self._largest_feedthrough += np.abs(design.D) @ self._input.peak
        if self._input and not self._applied:
            self._largest_drive += np.abs(design.B) @ self._input.peak / design.units
        self._least_scale = self._negligible_scale()
        self.hidden = hidden_states(design.A, design.C)
        self._any_hidden = bool(self.hidden.any())
        self._rounded_units = np.maximum(design.units, np.abs(self.A) @ design.units)  # in (3)
        self._block = lru_cache(8)(self._evaluate)
        self._applied_signals = lru_cache(16)(self._evaluate_applied)
        self._drive_sizes = lru_cache(16)(self._evaluate_sizes)
        self.noise = lru_cache(8)(self._noise)
        self.transition = lru_cache(32)(self._transition)
        self.forced_response = lru_cache(32)(self._forced_response)
        self.nodes_of = lru_cache(16)(self._nodes_of)
        self.blind = lru_cache(16)(self._blind)

    def by_source(self, values: Array) -> Array:
        """The largest of each source's readings, along the last axis."""
        if self.one_each:
            return values
        return np.maximum.reduceat(values, self._first_readings, axis=-1)

    def by_reading(self, values: Array) -> Array:
        """Each source's value for each of its readings, along the last axis."""
        return values if self.one_each else values.take(self.owner, axis=-1)

    def drive(self, tick: int) -> Array:
        """B u[tick]."""
        return self.signals(tick, tick + 1).drive[0]

    def feedthrough(self, tick: int) -> Array:
        """D u[tick] + offset."""
        return self.signals(tick, tick + 1).feedthrough[0]

    def signals(self, start: int, stop: int) -> Signals:
        """Return B u and D u + offset from `start` to `stop`, for up to FRESH_TICKS ticks."""
        if self._applied:
            return self._applied_signals(start, stop, min(stop, self._applied.end))
        block = self._block(start // _BLOCK)
        rows = slice(start % _BLOCK, start % _BLOCK + stop - start)
        return Signals(block.drive[rows], block.feedthrough[rows])

    def step_limit(self, sizes: Array) -> Array:
        """Return b of (18) for states of these sizes, along the last axis.

        A filter that reads a liar may overflow, and no state beyond HUGE is followed.
        """
        limit = np.fmin(sizes, HUGE) @ self.model_error.T + self._disturbance
        return np.asarray(_STEP_MARGIN * limit)

    @cached_property
    def spectral_radius(self) -> float:
        return spectral_radius(self.A)

    @cached_property
    def lifted(self) -> tuple[Array, Array]:
        """[A^k, ..., A, I, 0, ...] for each k below FRESH_TICKS; and C times each, stacked."""
        N = len(self.A)
        states = np.tile(np.eye(N, FRESH_TICKS * N), (FRESH_TICKS, 1, 1))
        for k in range(1, FRESH_TICKS):
            states[k] = self.A @ states[k - 1] + np.eye(N, FRESH_TICKS * N, k * N)
        return states, (self.C @ states).reshape(-1, FRESH_TICKS * N)

    def free_response(self, X: Array, ticks: int) -> Array:
        """A^ticks @ X, one tick at a time, since (3) allows for that rounding and no other.

        On a plant that is far from normal, a product with the power itself can lose every digit.
        """
        for _ in range(ticks):
            X = self.A @ X
        return X

    def scale(self, size: float, present: float = 0.0) -> float:
        """Return the `scale` of (3) for a state of this size; keep `present` if it still fits."""
        size = max(size, self._least_scale)
        if size <= present < _SCALE_RANGE * size:
            return present
        return 2.0 ** (math.frexp(size)[1] + _SCALE_HEADROOM)

    def scales(self, sizes: Array, present: Scales, tick: int | None = None) -> Scales:
        """Return `scale` for the seen and the hidden states, from their N `sizes` in `units`.

        A prediction adds the known input to a state that may be at rest, so the input counts too:
        its peak, or for an applied input its value before `tick`.
        """
        if self.unmodelled:
            sizes = sizes + self.step_limit(sizes * self.design.units) / self.design.units
        sizes = np.maximum(sizes, self._largest_drive)
        if self._applied and tick is not None:
            sizes = np.maximum(
                sizes, self._drive_sizes(tick - 1, tick, min(tick, self._applied.end))[0]
            )
        if not self._any_hidden:
            scale = self.scale(largest(sizes), present.seen)
            return Scales(scale, scale)
        return Scales(
            seen=self.scale(float(sizes[~self.hidden].max(initial=0.0)), present.seen),
            hidden=self.scale(largest(sizes), present.hidden),  # seen states may drive them
        )

    def _evaluate(self, block: int) -> Signals:
        u = np.zeros((_BLOCK + FRESH_TICKS, self.design.B.shape[1]))
        if self._input:
            u = self._input.between(block * _BLOCK, block * _BLOCK + len(u))
        return self._signals_of(u)

    def _evaluate_applied(self, start: int, stop: int, known_until: int) -> Signals:
        """An applied input is not known ahead, so a result serves only until more is known."""
        assert self._applied
        return self._signals_of(self._applied.between(start, stop))

    def _signals_of(self, u: Array) -> Signals:
        design = self.design
        return Signals(drive=u @ design.B.T, feedthrough=u @ design.D.T + design.offset)

    def _evaluate_sizes(self, start: int, stop: int, known_until: int) -> Array:
        """|B| |u| in `units`, with a row for each tick."""
        assert self._input
        u = self._input.between(start, stop)
        return np.abs(u) @ np.abs(self.design.B).T / self.design.units

    def unforeseen_rounding(self, start: int, stop: int) -> Array | None:
        """Bound (N) the rounding from an applied input between two ticks, which no scale covers.

        The bound is ROUNDING times the sizes of each B u and of their zero-state response.
        """
        if not self._applied or start == stop:
            return None
        pushes = self._drive_sizes(start, stop, min(stop, self._applied.end)).max(axis=1).sum()
        response = largest(abs(self.forced_response(start, stop) / self.design.units))
        return ROUNDING * (pushes + response) * self._rounded_units

    def _forced_response(self, start: int, stop: int) -> Array:
        """Return the zero-state response to the known input between two ticks: the sum in (4)."""
        x = np.zeros(len(self.A))
        for tick in range(start, stop if self._input else start):
            x = self.A.dot(x) + self.drive(tick)
        return x

    def _negligible_scale(self) -> float:
        """Return the scale below which rounding is negligible beside every declared noise."""
        design = self.design
        reach = np.where(self._reading_per_state > 0, self._reading_per_state, np.inf)
        measurement = np.sqrt(design.variance) / reach
        process = np.linalg.norm(design.process_root, axis=1) / design.units
        levels = np.concatenate([measurement, process])
        least = float(levels[levels > 0].min()) if levels.any() else 0.0
        return max(_SMALLEST, _NEGLIGIBLE * least / ROUNDING)

    def _noise(self, scale: Scale) -> NoiseModel:
        """Equation (3)."""
        design = self.design
        seen, hidden = scale if isinstance(scale, Scales) else (scale, scale)
        by_state = np.where(self.hidden, hidden, seen)
        state_rounding = ROUNDING * by_state * self._rounded_units
        reading_size = seen * self._reading_per_state + self._largest_feedthrough + _SMALLEST
        reading_rounding = ROUNDING * reading_size
        variance = design.variance + reading_rounding**2
        correlation = design.correlation
        if correlation is not None:  # rounding is independent, so it dilutes the correlations
            declared = np.sqrt(design.variance / variance)
            correlation = correlation * np.outer(declared, declared)
            np.fill_diagonal(correlation, 1)
        return NoiseModel(
            process_root=square_root(design.process_root, np.diag(state_rounding)),
            variance=variance,
            correlation=correlation,
        )

    def _transition(self, ticks: int, scale: Scale) -> Transition:
        return transition(self.A, self.noise(scale).process_root, ticks)

    def _nodes_of(self, sources: bytes) -> int:
        """A bit for the node of each source that is marked."""
        return as_set(self.sources[np.frombuffer(sources, bool)].tolist())

    def _blind(self, heard: bytes) -> Array:
        """Flag the filters left with no sensor, or undetectable, if only `heard` sources report."""
        design = self.design
        left = design.subsets & np.frombuffer(heard, bool)
        emptied = design.subsets.any(axis=1) & ~left.any(axis=1)
        return emptied | ~detects(design.lasting, design.lasting_ends, left[:, self.owner])
