"""The bank through a node's life: it is started, skips what nothing explains, and is given up."""

from dataclasses import dataclass, field

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.health import Health, Widths
from dsst_agents.estimators.kalman.priors import bank_after_failure, first_bank
from dsst_agents.estimators.kalman.system import System


@dataclass(frozen=True, eq=False)
class SupervisedBank:
    """Like a Bank, it never changes, and depends only on the readings."""

    tick: int  # the next one to be read
    bank: Bank | None = None  # None: it starts with that tick
    health: Health = field(default_factory=Health)
    last_size: float = 0.0  # of the state, when it was last believed

    def step(self, system: System, y: Array) -> "SupervisedBank":
        """Take the m readings of `tick`, NaN where missing."""
        health = self.health
        before = self.bank or self._start(system, y)
        bank = before.step(system, y)
        skipped = bank is None
        if skipped and health.may_skip:
            bank = before.step(system, np.full(len(y), np.nan))
        # Readings end at HUGE, so a state beyond it cannot be followed.
        if bank is None or not bank.scale < HUGE:
            return SupervisedBank(self.tick + 1, health=health.failed(), last_size=self.last_size)

        assert bank.ruling
        standing = bank.ruling.standing
        blind = bool(system.blind(bank.cadence.heard.tobytes())[standing].any())
        widths = None
        if not health.warm:
            widths = Widths(
                before=norm(before.uncertainty.root[standing]),
                after=norm(bank.uncertainty.root[standing]),
            )
        return SupervisedBank(
            tick=self.tick + 1,
            bank=bank,
            health=health.stepped(skipped=skipped, blind=blind, widths=widths),
            last_size=self.last_size if health.reason else norm(before.X[0, :, 0]),
        )

    def _start(self, system: System, y: Array) -> Bank:
        if self.health.probation:
            return bank_after_failure(system, self.tick, y, self.last_size)
        return first_bank(system, self.tick, y)
