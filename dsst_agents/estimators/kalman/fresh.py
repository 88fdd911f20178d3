"""The estimate: the filter of all believed sensors, taken on through the newest samples.

The bank reads a tick only when the samples of far nodes have come. Near ones come sooner, and on a
fast plant they are most of what can be known. No bound rests on this step: equation (9) holds for
any estimate. So its gains may be those of a covariance that is only about right, and are reused.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.filters import Uncertainty, Update
from dsst_agents.estimators.kalman.residuals import OFFSET
from dsst_agents.estimators.kalman.system import System
from dsst_agents.packing import Array
from dsst_agents.ssr.problem import SIGMAS

FRESH_TICKS = 8  # at most; each costs a filter step at every tick, and the newest say the most
_ABOUT_RIGHT = 1.5  # the factor by which a standard deviation may be off


class Fresh:
    def __init__(self, system: System) -> None:
        self._system = system
        self._reference: Uncertainty | None = None
        self._deviations, self._scale = np.zeros(len(system.A)), 0.0
        self._update = lru_cache(4 * FRESH_TICKS)(self._compute)

    def estimate(self, bank: Bank, now: int, readings: Callable[[int], Array]) -> Array:
        """The N states at `now`. `readings` gives those of a tick that have come so far."""
        system, x, tick = self._system, bank.X[0, :, 0], bank.tick - 1
        if tick == now:
            return x
        errors, believed = self._reference_for(bank), ~bank.suspicion.doubted[system.owner]
        for stop in range(max(bank.tick, now + 1 - FRESH_TICKS), now + 1):
            ticks, y = stop - tick, readings(stop)
            x = system.drift(ticks, self._scale)[0].dot(x) + system.forced(tick, stop)
            innovation = y - system.known(stop) - system.C.dot(x)
            change, errors = self._correct(errors, ticks, innovation, y, believed)
            x, tick = x + change, stop
        return x

    def _correct(
        self, errors: Uncertainty, ticks: int, innovation: Array, y: Array, believed: Array
    ) -> tuple[Array, Uncertainty]:
        """One update, without the sources whose readings are plainly wrong.

        Those are struck from `believed`, so the later ticks leave them out too.
        """
        system, design = self._system, self._system.design
        for _ in range(design.s + 1):
            uses = believed & ~np.isnan(innovation)
            update = self._update(errors, ticks, uses.tobytes())
            change, residuals = update.inside(np.where(uses, innovation, 0)[None, :, None])
            size = np.abs(residuals[0, :, 0])
            if not size.max() <= SIGMAS + OFFSET:
                # A bounded error shows in its own residual, and as much again through the others.
                bounded = design.calibration + design.gain_error * np.abs(y)
                size -= 2 * np.where(uses, bounded / np.sqrt(system.noise(self._scale)[1]), 0)
            if size.max() <= SIGMAS + OFFSET:
                return change[0, :, 0], update.posterior
            wild = np.where(np.isfinite(size).all(), size, np.abs(np.where(uses, innovation, 0)))
            believed &= system.owner != system.owner[np.argmax(wild)]
        nothing = np.zeros(len(y), bool).tobytes()
        return np.zeros(len(system.A)), self._update(errors, ticks, nothing).posterior

    def _compute(self, errors: Uncertainty, ticks: int, uses: bytes) -> Update:
        prior = errors.ahead(*self._system.drift(ticks, self._scale))
        return Update(self._system, prior, np.frombuffer(uses, bool)[None], self._scale)

    def _reference_for(self, bank: Bank) -> Uncertainty:
        root = bank.errors.root[0]
        deviations = np.sqrt(np.vecdot(root, root))
        ratios = self._deviations / deviations
        close = ratios.min() * _ABOUT_RIGHT > 1 and ratios.max() < _ABOUT_RIGHT
        if self._reference is None or not close or bank.scale != self._scale:
            self._reference = Uncertainty(root[None].copy())
            self._deviations, self._scale = deviations, bank.scale
            self._update.cache_clear()
        return self._reference
