"""The estimate: one filter of the decoder, corrected by the newest samples Y.

    estimate = E[x] + Cov(x, Y) Cov(Y)^-1 (Y - E[Y])                                     (15)

The bank reads a tick only when the samples of far nodes have come. Near ones come sooner, and on a
fast plant they are most of what can be known. They are taken in one update, anew at each tick.

No bound rests on this step, since equation (12) holds for any estimate. So its gain may be that of
a covariance that is only about right. That gain is made for the samples that usually come, and is
held through losses. With P the inverse of their Cov(Y), the missing ones M are replaced by their
conditional mean given the rest R:

    Y_M - E[Y_M] = -P_MM^-1 P_MR (Y_R - E[Y_R])

That gives exactly the estimate from R alone, and a tick solves a system of only the size of M.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, every, largest, some
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.decoder import Choice
from dsst_agents.estimators.kalman.roots import square_root, transition
from dsst_agents.estimators.kalman.system import FRESH_TICKS, Scale, Scales, System
from dsst_agents.estimators.kalman.unmodelled import step_limits

_MOST = 128  # readings in the update, the newest first; its gain costs the cube of that
_ABOUT_RIGHT = 1.5  # the factor by which a standard deviation may be off
_USUAL_FOR = 32  # ticks; a sample that has not come at some age for so long is no longer expected
_NUGGET = 1e-12  # of each variance, so that a wide prior leaves their covariance invertible


class Correction:
    """The update by the readings that `uses` (ticks x m) marks, of a prior `age` ticks old.

    Those ticks' states and readings are linear in v = [x; p_1; ...]: the first one's state, and
    what input and noise add in each later one. An unmodelled step within the limits `steps`
    counts as noise of the same mean square as a uniform one.

    chosen        where Y lies in the flattened `uses`
    reading       which of the m readings each entry of Y is
    to_state      x at the last tick = to_state @ v
    to_readings   Y = to_readings @ v + noise
    root          of Cov(x)
    cross         Cov(x, Y)
    deviation     of each entry of Y
    precision     Cov(Y)^-1
    gain          Cov(x, Y) Cov(Y)^-1
    """

    def __init__(
        self,
        system: System,
        root: Array,
        scale: Scale,
        age: int,
        uses: Array,
        steps: Array | None = None,
    ) -> None:
        ticks, m = uses.shape
        N = len(root)
        self.chosen = np.flatnonzero(uses)[-_MOST:]
        tick, self.reading = np.divmod(self.chosen, m)
        states, readings = system.lifted
        self.to_state = states[ticks - 1, :, : ticks * N]
        self.to_readings = readings[self.chosen, : ticks * N]
        noise = system.noise(scale)
        if steps is None:
            process_root, to_first = noise.process_root, system.transition(age - ticks + 1, scale)
        else:
            process_root = square_root(noise.process_root, np.diag(steps / math.sqrt(3)))
            to_first = transition(system.A, process_root, age - ticks + 1)
        first_root = square_root(to_first.power @ root, to_first.noise_root)

        def root_of(matrix: Array) -> Array:
            """A root of the covariance of matrix @ v."""
            later = matrix[:, N:].reshape(-1, N).dot(process_root)
            later = later.reshape(len(matrix), (ticks - 1) * N)
            return np.hstack([matrix[:, :N].dot(first_root), later])

        self.root = root_of(self.to_state)
        signal_root = root_of(self.to_readings)
        covariance = signal_root.dot(signal_root.T)
        diagonal = slice(None, None, len(covariance) + 1)
        variance = noise.variance[self.reading]
        if noise.correlation is None:
            covariance.flat[diagonal] += variance
        else:
            same_tick = tick[:, None] == tick
            correlation = noise.correlation[np.ix_(self.reading, self.reading)] * same_tick
            covariance += correlation * np.sqrt(np.outer(variance, variance))
        covariance.flat[diagonal] *= 1 + _NUGGET
        self.deviation = np.sqrt(covariance.diagonal())
        self.cross = self.root.dot(signal_root.T)
        self.precision = np.linalg.inv(covariance)
        self.gain = self.cross.dot(self.precision)
        self.no_gaps = _Gaps(self.precision, np.ones(len(self.chosen), bool))


class _Gaps:
    """The entries of Y that are not `present`, and what the others say about them."""

    def __init__(self, precision: Array, present: Array) -> None:
        self._precision = precision
        self._missing = (~present).nonzero()[0]
        diagonal = precision.diagonal()
        if len(self._missing):
            rows = precision.take(self._missing, 0)
            self._regression = np.linalg.inv(rows.take(self._missing, 1)).dot(rows)
            diagonal = diagonal - np.vecdot(rows.T, self._regression.T)
        self._weights = present / np.sqrt(abs(diagonal) + TINY)

    def filled(self, deviations: Array) -> Array:
        """Put the conditional means into the missing rows of Y - E[Y], a vector or a matrix."""
        if len(self._missing):
            deviations = deviations.copy()
            deviations[self._missing] = 0
            deviations[self._missing] = -self._regression.dot(deviations)
        return deviations

    def residuals(self, filled: Array) -> Array:
        """Return |z| of (9) within Y, which is zero for a missing entry. A matrix is transposed."""
        return np.asarray(abs(self._precision.dot(filled).T) * self._weights)


class Prediction:
    """The chosen filter, carried on to the tick `now` without the newest samples.

    It does not depend on which samples have come, so the nodes of a simulation share it.

    age           the ticks since the bank's last one
    first         the first tick whose samples may correct it
    X             the filter's states at that tick, as in `Filters`
    v             as in `Correction`
    feedthrough   D u + offset, with a row for each tick from `first` to `now`
    reads         m, Boolean: the readings that the filter believes
    steps         b of (18), if the plant has unmodelled steps
    """

    def __init__(self, system: System, choice: Choice, now: int) -> None:
        self.bank, self.row, self.now = choice.bank, choice.row, now
        last = self.bank.tick - 1
        self.age = now - last
        self.first = first = min(now, max(last + 1, now + 1 - FRESH_TICKS))
        self.X = system.free_response(self.bank.X[self.row], first - last)
        drive, self.feedthrough = system.signals(first, now + 1)
        x = self.X[:, 0] + system.forced_response(last, first)
        self.v = np.concatenate([x, drive[:-1].ravel()])
        self.reads = system.by_reading(choice.reads)
        self.root = self.bank.uncertainty.root[self.row]
        self.deviations = block_norms(self.root)
        self.steps = None
        if system.bounded_steps:
            chosen = self.bank.filters().chosen(np.array([self.row]))
            self.steps = step_limits(system, *chosen, self.bank.tick)[0]


class _UsualSamples:
    """The readings that have lately come to a node, at each age that the estimate reads."""

    def __init__(self, m: int) -> None:
        self._usual = np.zeros((FRESH_TICKS, m), bool)  # the oldest first
        self._recent = self._usual.copy()  # those that have come since `_renewed`
        self._renewed = 0

    def including(self, now: int, came: Array) -> Array:
        """Note what has come of the last ticks (ticks x m). Return what is usual for those."""
        if now >= self._renewed + _USUAL_FOR:
            self._usual, self._recent = self._recent, np.zeros_like(self._recent)
            self._renewed = now
        last = slice(-len(came), None)
        if some(came > self._recent[last]):
            self._recent[last] |= came
            # A reading that comes at some age is expected at every greater one.
            self._recent = np.logical_or.accumulate(self._recent[::-1])[::-1].copy()
            self._usual |= self._recent
        return self._usual[last]


class FreshCorrector:
    """Corrects one node's prediction, and keeps the gains for as long as they are about right."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._root = np.zeros(system.A.shape)
        self._deviations = np.ones(len(system.A))
        self._steps: Array | None = None
        self._scale = Scales()  # which no bank has, so the first one's covariance is taken
        self._usual = _UsualSamples(len(system.C))
        self._correction = lru_cache(8)(self._compute)

    def estimate(self, prediction: Prediction, readings: Callable[[int, int], Array]) -> Array:
        """Return the N states. `readings` gives those of a range of ticks that have come."""
        system, X, v = self._system, prediction.X, prediction.v
        if not prediction.age:
            return X[:, 0]
        self._follow(prediction)
        y = readings(prediction.first, prediction.now + 1)
        uses = prediction.reads > np.isnan(y)  # believed, and not missing
        usual = self._usual.including(prediction.now, uses)
        step = self._correction(prediction.age, usual.tobytes())
        present, expected = uses.take(step.chosen), step.to_readings.dot(v)
        innovation = (y - prediction.feedthrough).take(step.chosen) - expected
        limit = SIGMAS + system.design.drift  # of one sample's residual, as in (10)
        for _ in range(system.design.s + 1):  # each pass leaves out a source that is plainly wrong
            if not some(present):
                break
            gaps = step.no_gaps if every(present) else _Gaps(step.precision, present)
            filled = gaps.filled(innovation)
            size = gaps.residuals(filled)
            if system.sensor_errors and not largest(size) <= limit:
                # The errors' tolerance can hide lies that agree, so each reading must also be near
                # its prediction.
                should_read = expected + prediction.feedthrough.take(step.chosen)
                errors = self._sensor_errors(step, should_read, X[:, 1:])
                together = size - gaps.residuals(gaps.filled(errors)).sum(axis=0)
                alone = (abs(filled) - abs(errors).sum(axis=1)) / step.deviation
                size = np.maximum(together, alone) * present
            if largest(size) <= limit:
                return step.to_state.dot(v) + step.gain.dot(filled)
            if not np.isfinite(size).all():
                size = np.where(present, abs(filled), 0)
            worst = size.argmax()
            present &= system.owner[step.reading] != system.owner[step.reading[worst]]
        return step.to_state.dot(v)

    def _sensor_errors(self, step: Correction, should_read: Array, M: Array) -> Array:
        """Return a column for what each error of (7) can add to Y - E[Y].

        The first are the errors of Y itself, and the others those that the filter has taken in. A
        gain error is a share of what the sensor should read, and not of what it says.
        """
        design = self._system.design
        largest_reading = abs(should_read) + SIGMAS * step.deviation
        own = design.calibration[step.reading] + design.gain_error[step.reading] * largest_reading
        return np.hstack([np.diag(own), step.to_readings[:, : len(M)] @ M])

    def _compute(self, age: int, uses: bytes) -> Correction:
        flags = np.frombuffer(uses, bool).reshape(-1, len(self._system.C))
        return Correction(self._system, self._root, self._scale, age, flags, self._steps)

    def _follow(self, prediction: Prediction) -> None:
        """Take the filter's covariance, unless the one held is still about right."""
        ratios = (self._deviations / prediction.deviations).tolist()
        about_right = all(1 / _ABOUT_RIGHT < ratio < _ABOUT_RIGHT for ratio in ratios)
        if not about_right or prediction.bank.scale != self._scale:
            self._root = prediction.root.copy()
            self._deviations = prediction.deviations
            self._steps = prediction.steps
            self._scale = prediction.bank.scale
            self._correction.cache_clear()
