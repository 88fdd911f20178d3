"""The bank through a node's life: its starts, its failures, and when to believe it."""

import math
from dataclasses import dataclass

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.system import System
from dsst_agents.protocol.reports import Reason

WARM_UP = 12  # ticks of samples, at most, before the first estimate
_LOOK_BACK = 1 << 14  # ticks of known input that a late starter works through
_GROWTH = 1e3  # nor does it look back further than the plant takes to grow this much
_MARGIN = 1e3  # on the state's size that long ago, which nothing bounds
_REFIT = 10.0  # after a failure, the state is sought within this many times its apparent size
# A tick that nothing explains is skipped, as real recordings have bursts of those. Beyond this
# many, of which one lapses in so many ticks, it is the filters that are wrong.
_STRIKES, _LAPSE = 6, 16
_PROBATION = 16  # ticks for which the data must fit again
_RECOVERED = 256  # a fit that has lasted this long wipes out the failures before it


@dataclass(frozen=True, eq=False)
class History:
    """Like a Bank, it never changes, and depends only on the readings."""

    tick: int  # the next one to be read
    bank: Bank | None = None  # None: it starts with that tick
    probation: int = 0  # the steps that the bank must last, as an earlier one failed
    size: float = 0.0  # of the state, when it was last believed
    strikes: float = 0.0  # ticks that nothing explained, lately
    wary: int = 0  # ticks that must yet fit: one for each of those
    fed: int = 0  # steps in a row with enough sensors
    informed: bool = False  # they have brought the error down from the prior
    widest: float = 0.0  # the largest that the error has been in those steps

    @property
    def reason(self) -> Reason:
        """Why the bank is not to be believed; NONE if it is."""
        steps = self.bank.steps if self.bank else 0
        if self.wary or steps < self.probation:
            return Reason.UNEXPLAINED
        if not self.fed and steps > WARM_UP:
            return Reason.TOO_FEW
        return Reason.NONE if self.informed else Reason.FILLING

    def step(self, system: System, y: Array) -> "History":
        """Take the m readings of `tick`, NaN where missing."""
        before = self.bank or self._start(system, y)
        bank = before.step(system, y)
        strikes = max(0.0, self.strikes - 1 / _LAPSE) + (struck := bank is None)
        if struck and before.steps and strikes <= _STRIKES:
            bank = before.step(system, np.full(len(y), np.nan))
        if bank is None or bank.ruling is None or not bank.scale < HUGE:
            return self._failed(before.steps)
        wary = math.ceil(strikes) if struck else max(0, self.wary - 1)
        standing, fed, informed, widest = bank.ruling.standing, self.fed + 1, True, self.widest
        if system.blind(bank.cadence.heard.tobytes())[standing].any():
            fed, informed, widest = 0, False, 0.0
        elif not self.informed:
            was, width = norm(before.errors.root[standing]), norm(bank.errors.root[standing])
            widest = max(widest, was)
            # Sooner, if the prior has lost three digits and the error has stopped falling.
            informed = fed >= WARM_UP or was < 1.5 * width < 1e-3 * widest
        size = self.size if self.reason else norm(before.X[0, :, 0])
        return History(
            self.tick + 1, bank, self.probation, size, strikes, wary, fed, informed, widest
        )

    def _failed(self, lasted: int) -> "History":
        """The next fit must last twice as long, or a wrong model is believed between failures."""
        probation = _PROBATION
        if self.probation and lasted < _RECOVERED:
            probation = max(self.probation, 2 * lasted)
        return History(self.tick + 1, None, probation, self.size)

    def _start(self, system: System, y: Array) -> Bank:
        design, identity = system.design, system.identity
        radius = design.x0_limit
        if self.probation:  # the model has been wrong, so its past says nothing
            radius = max(radius, _REFIT * max(self.size, _apparent_size(system, self.tick, y)))
            return Bank.start(system, self.tick, 0 * identity[0], 0 * identity, radius * identity)
        ticks, scale = min(self.tick, 1), system.scale(radius)
        while ticks < min(self.tick, _LOOK_BACK):
            if np.abs(np.linalg.eigvals(system.drift(ticks, scale)[0])).max() > _GROWTH:
                break
            ticks = min(2 * ticks, self.tick)
        if ticks < self.tick:
            radius = _MARGIN * max(radius, _apparent_size(system, self.tick, y))
        power, noise = system.drift(ticks, scale)
        x = system.forced(self.tick - ticks, self.tick)
        return Bank.start(system, self.tick, x, noise, radius * power)


def _apparent_size(system: System, tick: int, y: Array) -> float:
    """The least norm of the state that the readings show, if the s largest are lies."""
    rows = np.linalg.norm(system.C, axis=1)
    sizes = np.nan_to_num(np.abs(y - system.known(tick)) / np.where(rows > 0, rows, np.inf))
    ordered = np.sort(system.by_source(sizes))[::-1]
    return min(float(ordered[system.design.s :].max(initial=0.0)), HUGE)
