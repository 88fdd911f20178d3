"""The estimate: one filter of the decoder, corrected by the newest samples Y.

    estimate = E[x] + Cov(x, Y) Cov(Y)^-1 (Y - E[Y])                                     (15)

The bank reads a tick only when the samples of far nodes have come. Near ones come sooner, and on a
fast plant they are most of what can be known. They are taken in one update, anew at each tick.

No bound rests on this step, since equation (12) holds for any estimate. So its gain may be that of
a covariance that is only about right, and is reused while the same samples come at the same ages.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, largest
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.decoder import Choice
from dsst_agents.estimators.kalman.roots import square_root
from dsst_agents.estimators.kalman.system import FRESH_TICKS, Scale, Scales, System

_MOST = 128  # readings in the update, the newest first; its gain costs the cube of that
_ABOUT_RIGHT = 1.5  # the factor by which a standard deviation may be off
_NUGGET = 1e-12  # of each variance, so that a wide prior leaves their covariance invertible


class Correction:
    """The update by the readings that `uses` (ticks x m) marks, of a prior `age` ticks old.

    Those ticks' states and readings are linear in v = [x; p_1; ...]: the first one's state, and
    what input and noise add in each later one.

    chosen        where Y lies in the flattened `uses`
    reading       which of the m readings each entry of Y is
    to_state      x at the last tick = to_state @ v
    to_readings   Y = to_readings @ v + noise
    root          of Cov(x)
    cross         Cov(x, Y)
    deviation     of each entry of Y
    gain          Cov(x, Y) Cov(Y)^-1
    to_residuals  z of (9) within Y = to_residuals @ (Y - E[Y])
    """

    def __init__(self, system: System, root: Array, scale: Scale, age: int, uses: Array) -> None:
        ticks, m = uses.shape
        N = len(root)
        self.chosen = np.flatnonzero(uses)[-_MOST:]
        tick, self.reading = np.divmod(self.chosen, m)
        states, readings = system.lifted
        self.to_state = states[ticks - 1, :, : ticks * N]
        self.to_readings = readings[self.chosen, : ticks * N]
        to_first = system.transition(age - ticks + 1, scale)
        first_root = square_root(to_first.power @ root, to_first.noise_root)
        noise = system.noise(scale)

        def root_of(matrix: Array) -> Array:
            """A root of the covariance of matrix @ v."""
            later = matrix[:, N:].reshape(-1, N).dot(noise.process_root)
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
        precision = np.linalg.inv(covariance)
        self.cross = self.root.dot(signal_root.T)
        self.gain = self.cross.dot(precision)
        self.to_residuals = precision / np.sqrt(np.abs(precision.diagonal()))[:, None]


class Prediction:
    """The chosen filter, carried on to the tick `now` without the newest samples.

    It does not depend on which samples have come, so the nodes of a simulation share it.

    age           the ticks since the bank's last one
    first         the first tick whose samples may correct it
    X             the filter's states at that tick, as in `Filters`
    v             as in `Correction`
    feedthrough   D u + offset, with a row for each tick from `first` to `now`
    reads         m, Boolean: the readings that the filter believes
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


class FreshCorrector:
    """Corrects one node's prediction, and keeps the gains for as long as they are about right."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._root = np.zeros(system.A.shape)
        self._deviations = np.ones(len(system.A))
        self._scale = Scales()  # which no bank has, so the first one's covariance is taken
        self._correction = lru_cache(8)(self._compute)

    def estimate(self, prediction: Prediction, readings: Callable[[int, int], Array]) -> Array:
        """Return the N states. `readings` gives those of a range of ticks that have come."""
        system, X, v = self._system, prediction.X, prediction.v
        if not prediction.age:
            return X[:, 0]
        self._follow(prediction)
        y = readings(prediction.first, prediction.now + 1)
        measured = y - prediction.feedthrough
        uses = prediction.reads > np.isnan(y)  # believed, and not missing
        limit = SIGMAS + system.design.drift  # of one sample's residual, as in (10)
        for _ in range(system.design.s + 1):  # each pass leaves out a source that is plainly wrong
            step = self._correction(prediction.age, uses.tobytes())
            innovation = measured.take(step.chosen) - step.to_readings.dot(v)
            size = abs(step.to_residuals.dot(innovation))
            if system.sensor_errors and not largest(size) <= limit:
                size = self._less_sensor_errors(
                    step, size, y.take(step.chosen), innovation, X[:, 1:]
                )
            if largest(size) <= limit:
                return step.to_state.dot(v) + step.gain.dot(innovation)
            worst = np.argmax(size if np.isfinite(size).all() else np.abs(innovation))
            uses &= system.owner != system.owner[step.reading[worst]]
        return step.to_state.dot(v)

    def _less_sensor_errors(
        self, step: Correction, size: Array, y: Array, innovation: Array, M: Array
    ) -> Array:
        """The residuals' `size`, less what the errors of (7) add through Y and through the state.

        A gain error is a share of what the sensor should read, and not of what it says. That
        tolerance can still hide lies that agree, so each reading must also be near its prediction.
        """
        design = self._system.design
        largest_reading = abs(y - innovation) + SIGMAS * step.deviation
        errors = (
            design.calibration[step.reading] + design.gain_error[step.reading] * largest_reading
        )
        inherited = step.to_readings[:, : len(M)] @ M
        together = (
            size - abs(step.to_residuals) @ errors - abs(step.to_residuals @ inherited).sum(1)
        )
        alone = (abs(innovation) - errors - abs(inherited).sum(axis=1)) / step.deviation
        return np.asarray(np.maximum(together, alone))

    def _compute(self, age: int, uses: bytes) -> Correction:
        flags = np.frombuffer(uses, bool).reshape(-1, len(self._system.C))
        return Correction(self._system, self._root, self._scale, age, flags)

    def _follow(self, prediction: Prediction) -> None:
        """Take the filter's covariance, unless the one held is still about right."""
        ratios = (self._deviations / prediction.deviations).tolist()
        about_right = all(1 / _ABOUT_RIGHT < ratio < _ABOUT_RIGHT for ratio in ratios)
        if not about_right or prediction.bank.scale != self._scale:
            self._root = prediction.root.copy()
            self._deviations = prediction.deviations
            self._scale = prediction.bank.scale
            self._correction.cache_clear()
