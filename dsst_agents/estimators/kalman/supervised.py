"""The bank through a node's life: it is started, skips what nothing explains, and is given up."""

from dataclasses import dataclass, field

import numpy as np

from dsst_agents.core.arrays import Array, norm, some
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.cadence import Cadence
from dsst_agents.estimators.kalman.health import Health, Widths
from dsst_agents.estimators.kalman.priors import bank_after_failure, first_bank
from dsst_agents.estimators.kalman.system import System


@dataclass(eq=False, slots=True)
class SupervisedBank:
    """Like a Bank, it never changes, and depends only on the readings."""

    tick: int  # the next one to be read
    bank: Bank | None = None  # None: it starts with that tick
    health: Health = field(default_factory=Health)
    last_size: float = 0.0  # of the state, when it was last believed
    unbroken: Array | None = None  # in the warm-up, the filters that have stood at every tick of it

    def step(self, system: System, y: Array) -> "SupervisedBank":
        """Take the m readings of `tick`, NaN where missing."""
        health = self.health
        before = self.bank or self._start(system, y)
        bank = before.step(system, y)
        skipped = bank is None
        if skipped and health.may_skip:
            bank = before.step(system, np.full(len(y), np.nan))
        # Readings end at HUGE, so a state beyond it cannot be followed.
        if bank is None or not bank.scale.hidden < HUGE:
            return SupervisedBank(self.tick + 1, health=health.failed(), last_size=self.last_size)

        assert bank.ruling
        standing = bank.ruling.standing
        blind = some(_blind(system, bank.cadence) & standing)
        widths = unbroken = None
        if not health.warm:
            unbroken = standing & (not skipped)
            if health.fed and self.unbroken is not None:
                unbroken &= self.unbroken
            widths = Widths(
                before=norm(before.uncertainty.root[standing]),
                after=norm(bank.uncertainty.root[standing]),
            )
        moved = unbroken is not None and not unbroken.any()
        return SupervisedBank(
            tick=self.tick + 1,
            bank=bank,
            health=health.stepped(skipped=skipped, blind=blind, widths=widths, moved=moved),
            unbroken=unbroken,
            last_size=self.last_size if health.reason else norm(before.X[0, :, 0]),
        )

    def _start(self, system: System, y: Array) -> Bank:
        if self.health.probation:
            return bank_after_failure(system, self.tick, y, self.last_size)
        return first_bank(system, self.tick, y)


def _blind(system: System, cadence: Cadence) -> Array:
    """For each filter: it lacks a sensor on some mode, and is not to be waited for.

    One that leaves out more than s of the sources that are heard may lack it only because they are
    dealt into groups. It gets longer, while its prediction keeps the bound true.
    """
    blind = system.blind(cadence.heard.tobytes())
    if not some(blind):
        return blind
    design = system.design
    grouped = (cadence.heard & ~design.subsets).sum(axis=1) > design.s
    return blind & (~grouped | system.blind(cadence.heard_lately.tobytes()))
