"""The estimate: the filter of all believed sensors, corrected by the newest samples. Equation (10).

The bank reads a tick only when the samples of far nodes have come. Near ones come sooner, and on a
fast plant they are most of what can be known. They are taken in one update, anew at each tick.

No bound rests on this step, since equation (9) holds for any estimate. So its gain may be that of
a covariance that is only about right, and is reused while the same samples come at the same ages.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.residuals import OFFSET
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System, square_root

_MOST = 128  # readings in the update, the newest first; its gain costs the cube of that
_ABOUT_RIGHT = 1.5  # the factor by which a standard deviation may be off
_NUGGET = 1e-12  # of each variance, so that a wide prior leaves their covariance invertible


class Correction:
    """The update by the readings that `uses` (ticks x m) marks, of a prior `age` ticks old.

    Those ticks' states and readings are linear in v = [x; p_1; ...]: the first one's state, and
    what input and noise add in each later one.
    """

    def __init__(self, system: System, root: Array, scale: float, age: int, uses: Array) -> None:
        (ticks, m), N = uses.shape, len(root)
        self.chosen = np.flatnonzero(uses)[-_MOST:]
        tick, reading = np.divmod(self.chosen, m)
        states, readings = system.window
        self.to_state = states[ticks - 1, :, : ticks * N]
        self.to_readings = readings[self.chosen, : ticks * N]
        power, gathered = system.drift(age - ticks + 1, scale)
        first = square_root(power @ root, gathered)
        noise, variance, correlation = system.noise(scale)

        def spread(matrix: Array) -> Array:
            later = matrix[:, N:].reshape(-1, N).dot(noise).reshape(len(matrix), (ticks - 1) * N)
            return np.hstack([matrix[:, :N].dot(first), later])

        self.root, seen = spread(self.to_state), spread(self.to_readings)  # of their covariances
        covariance = seen.dot(seen.T)
        if correlation is None:
            covariance.flat[:: len(seen) + 1] += variance[reading]
        else:
            together = correlation[np.ix_(reading, reading)] * (tick[:, None] == tick)
            covariance += together * np.sqrt(np.outer(variance[reading], variance[reading]))
        covariance.flat[:: len(seen) + 1] *= 1 + _NUGGET
        precision = np.linalg.inv(covariance)
        self.cross = self.root.dot(seen.T)
        self.gain = self.cross.dot(precision)
        self.residuals = precision / np.sqrt(np.abs(precision.diagonal()))[:, None]  # as in (4)
        self.reading = reading


class Fresh:
    def __init__(self, system: System) -> None:
        self._system = system
        self._root, self._scale = np.zeros(system.A.shape), 0.0
        self._deviations = np.zeros(len(system.A))
        self._correction = lru_cache(8)(self._compute)

    def estimate(self, bank: Bank, now: int, readings: Callable[[int, int], Array]) -> Array:
        """The N states at `now`. `readings` gives those of a range of ticks that have come."""
        system, design, last = self._system, self._system.design, bank.tick - 1
        if last == now:
            return bank.X[0, :, 0]
        self._follow(bank)
        first = max(bank.tick, now + 1 - FRESH_TICKS)
        X = system.drift(first - last, self._scale)[0].dot(bank.X[0])
        pushes, known = system.signals(first, now + 1)
        v = np.concatenate([X[:, 0] + system.forced(last, first), pushes[:-1].ravel()])
        y = readings(first, now + 1)
        uses = ~np.isnan(y) & ~bank.suspicion.doubted[system.owner]
        for _ in range(design.s + 1):  # each round leaves out a source that is plainly wrong
            step = self._correction(now - last, uses.tobytes())
            innovation = (y - known).take(step.chosen) - step.to_readings.dot(v)
            size = np.abs(step.residuals.dot(innovation))
            if not size.max(initial=0.0) <= SIGMAS + OFFSET:
                # Bounded errors show through these readings, and through the filter's state.
                bounded = (design.calibration + design.gain_error * np.abs(y)).take(step.chosen)
                inherited = step.residuals @ step.to_readings[:, : len(X)] @ X[:, 1:]
                size -= np.abs(step.residuals) @ bounded + np.abs(inherited).sum(axis=1)
            if size.max(initial=0.0) <= SIGMAS + OFFSET:
                return step.to_state.dot(v) + step.gain.dot(innovation)
            worst = np.argmax(size if np.isfinite(size).all() else np.abs(innovation))
            uses &= system.owner != system.owner[step.reading[worst]]
        return step.to_state.dot(v)

    def _compute(self, age: int, uses: bytes) -> Correction:
        flags = np.frombuffer(uses, bool).reshape(-1, len(self._system.C))
        return Correction(self._system, self._root, self._scale, age, flags)

    def _follow(self, bank: Bank) -> None:
        """Take the filter's covariance, unless the one held is still about right."""
        root = bank.errors.root[0]
        deviations = np.sqrt(np.vecdot(root, root))
        off = np.abs(np.log(self._deviations / deviations)).max()
        if not off < np.log(_ABOUT_RIGHT) or bank.scale != self._scale:
            self._root, self._deviations, self._scale = root.copy(), deviations, bank.scale
            self._correction.cache_clear()
