"""Starting the decoder, skipping ticks that no filter explains, and restarting after a misfit."""

from dataclasses import dataclass, field

import numpy as np

from dsst_agents.core.arrays import Array, norm, some
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.decoder import Decoder
from dsst_agents.estimators.kalman.health import Health, Timeouts, Widths
from dsst_agents.estimators.kalman.holes import Holes
from dsst_agents.estimators.kalman.priors import Deduction, from_model
from dsst_agents.estimators.kalman.sizes import SizeDeduction
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.unmodelled import is_narrowing
from dsst_agents.protocol.reports import Premise


@dataclass(eq=False, slots=True)
class SupervisedDecoder:
    """A Decoder with its Health. `step` returns a new one, which depends only on the readings."""

    tick: int  # the next one to be read
    decoder: Decoder | None = None  # None: it has yet to start
    health: Health = field(default_factory=Health)
    deduction: Deduction | SizeDeduction | None = None  # (16) or (23), while the start waits

    @property
    def premise(self) -> Premise:
        if self.health.probation:
            return Premise.RESTARTED
        moved = self.decoder and not some(self.decoder.scored.core)
        return Premise.MOVED if moved else Premise.USUAL

    def step(self, system: System, y: Array, holes: Holes | None = None) -> "SupervisedDecoder":
        """Take the m readings of `tick`, NaN where missing, and the `holes` that begin there."""
        health = self.health
        before = self.decoder or self._start(system)
        if holes and self.decoder:
            before = self.decoder.after_holes(system, holes)
        if before is None:
            return self._deducing(system, y)
        if system.design.timing and not self.decoder:
            y = np.full(len(y), np.nan)  # a prior holds no limit on tau, which needs x[t-1]
        decoder = before.step(system, y)
        skipped = decoder is None
        if skipped and health.may_skip:
            decoder = before.step(system, np.full(len(y), np.nan))
        # Readings end at HUGE, so a state beyond it cannot be followed.
        if decoder is None or not decoder.scored.bank.scale.hidden < HUGE:
            return SupervisedDecoder(self.tick + 1, health=health.failed())

        candidates = decoder.candidates(system)
        widths, narrowing = None, False
        if not health.warm:
            rows = np.flatnonzero(candidates)
            roots = [each.scored.bank.uncertainty.root[rows] for each in (before, decoder)]
            widths, narrowing = Widths(*map(norm, roots)), is_narrowing(system, *roots)
        health = health.stepped(
            skipped=skipped,
            blind=some(_blind(system, decoder.timeouts) & candidates),
            widths=widths,
            moved=not some(decoder.scored.core),
            narrowing=narrowing,
        )
        return SupervisedDecoder(self.tick + 1, decoder, health)

    def _start(self, system: System) -> Decoder | None:
        """Start a decoder if a prior is ready. After a misfit it must come from the readings."""
        after_misfit = bool(self.health.probation)
        if self.deduction:
            prior = self.deduction.prior(system, after_misfit)
        else:
            prior = None if after_misfit else from_model(system, self.tick)
        return prior and Decoder.start(system, prior)

    def _deducing(self, system: System, y: Array) -> "SupervisedDecoder":
        deduction = self.deduction
        if deduction is None or deduction.is_stale(system):
            kind = Deduction if system.design.model_error is None else SizeDeduction
            deduction = kind.begin(system, self.tick)
        deduction, health = deduction and deduction.add(system, y), self.health
        if deduction is None or some(system.blind((deduction.counts > 0).tobytes())):
            health = health.stepped(skipped=False, blind=True, widths=None)
        return SupervisedDecoder(self.tick + 1, None, health, deduction)


def _blind(system: System, timeouts: Timeouts) -> Array:
    """Flag the filters that hear no sensor on some mode that does not decay.

    A filter that leaves out more than s of the heard sources may be undetectable only because of
    the grouping. It gets a longer timeout, during which its prediction keeps the bound valid.
    """
    blind = system.blind(timeouts.heard.tobytes())
    if not some(blind):
        return blind
    design = system.design
    grouped = (timeouts.heard & ~design.subsets).sum(axis=1) > design.s
    return blind & (~grouped | system.blind(timeouts.heard_lately.tobytes()))
