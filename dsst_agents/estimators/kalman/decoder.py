"""One tick of the decoder: step both banks, name the liars, and choose the estimate's filter.

The bound covers every candidate of both banks. The core bank depends on nothing else here, so
nothing else can take its honest filter away.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, largest, some
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.exclusion import (
    ScoredBank,
    after_naming,
    standby_from,
    step_core,
    step_standby,
)
from dsst_agents.estimators.kalman.health import Timeouts
from dsst_agents.estimators.kalman.holes import Holes, after_holes
from dsst_agents.estimators.kalman.naming import Names, at_most_s, isolated, one_of
from dsst_agents.estimators.kalman.priors import Prior
from dsst_agents.estimators.kalman.system import System

_ALL = 0  # the filter that reads every sensor


class Choice(NamedTuple):
    """The filter that the estimate starts from. The bound holds whichever it is."""

    bank: Bank
    row: int
    reads: Array  # sources, Boolean: those that it reads and that are not suspects
    scores: Array  # sources: their worst tests against it


@dataclass(eq=False, slots=True)
class Decoder:
    """The two banks and the named sources. `step` returns a new Decoder, and changes nothing."""

    prior: Prior | None  # from the model alone, to cap the bound; None once it has grown too wide
    core: ScoredBank | None  # None once all its filters have failed
    standby: ScoredBank | None  # None while it would be the same as the core
    names: Names
    timeouts: Timeouts
    suspects: Array  # sources, Boolean: each of these lies
    one_of: Array  # at least one of these does

    @classmethod
    def start(cls, system: System, prior: Prior) -> Self:
        core = ScoredBank.initial(system, Bank.start(system, prior), system.design.hypotheses)
        nobody = np.zeros(len(system.sources), bool)
        timeouts = Timeouts.unheard(len(nobody))
        return cls(prior, core, None, Names.none(system), timeouts, nobody, nobody)

    @property
    def banks(self) -> list[ScoredBank]:
        """The banks that have a candidate. The standby bank, which is better informed, is last."""
        return [scored for scored in (self.core, self.standby) if scored]

    @property
    def candidates(self) -> Array:
        """K: the subsets that have a candidate in either bank."""
        return self.banks[0].candidates | self.banks[-1].candidates

    def step(self, system: System, y: Array) -> "Decoder | None":
        """Take the m readings of the next tick, NaN where missing. None if no filter passes."""
        core = self.core and step_core(system, self.core, y)
        standby = self.standby
        if not standby and core and some(system.design.hypotheses & ~core.candidates):
            assert self.core
            standby = standby_from(system, self.core)
        standby = standby and step_standby(system, standby, y, self.names.held)
        present = ~np.isnan(y)
        prior = self.prior and self.prior.advanced(system, self.banks[-1].bank.tick)
        after = Decoder(
            prior=prior if prior and prior.scale.hidden < HUGE else None,
            core=core if core and some(core.candidates) else None,
            standby=standby if standby and some(standby.candidates) else None,
            names=self.names,
            timeouts=self.timeouts.after(system.by_source(present)),
            suspects=self.suspects,
            one_of=self.one_of,
        )
        if not (after.core or after.standby):
            return None
        after._name(system, present)
        return after

    def after_holes(self, system: System, holes: Holes) -> "Decoder":
        """Allow for the bias that a relay may have left by ending these streams."""
        core, standby = (
            scored and scored._replace(bank=after_holes(system, scored.bank, holes))
            for scored in (self.core, self.standby)
        )
        return replace(self, core=core, standby=standby)

    def _name(self, system: System, present: Array) -> None:
        """Name the sources that the tests isolate, and clear their lies from the standby bank."""
        thresholds, newest, held = system.thresholds, self.banks[-1], self.names.held
        all_pass = not some(system.design.hypotheses & ~newest.candidates)
        if all_pass and largest(newest.scores.worst) <= thresholds.name and not some(held):
            self.suspects = self.one_of = held  # the usual tick: nobody is named
            return
        liars = shown = isolated(system, self.banks, thresholds.reject)
        if thresholds.name < thresholds.reject and liars.sum() < system.design.s:
            shown = liars | isolated(system, self.banks, thresholds.name)
        names = self.names.after(system, newest, liars, present, self.timeouts.heard)
        standby = self.standby
        if standby and some(new := names.held & ~held):
            standby = after_naming(system, standby, new)
        # A source's means begin again when filters begin to read it again.
        if standby and some(anew := (held & ~names.held) | ~self.timeouts.heard):
            standby = standby._replace(bank=standby.bank.forgetting(system.by_reading(anew)))
        self.standby, self.names = standby, names
        self.suspects = at_most_s(system, shown, names.cusum)
        self.one_of = _one_of(system, self.candidates.tobytes(), self.suspects.tobytes())

    def choice(self, system: System) -> Choice:
        """Choose the filter of all unnamed sensors if no test fails, else the best candidate."""
        bank, candidates, reads, scores, *_ = self.banks[-1]
        row = _ALL
        if largest(scores.worst * reads) > system.thresholds.reject:
            misfit = np.vecdot(bank.means.misfit(), system.by_reading(reads))
            row = int(np.where(candidates, misfit, np.inf).argmin())
        return Choice(bank, row, reads[row] & ~self.suspects, scores.worst[row])


@lru_cache(16)
def _one_of(system: System, candidates: bytes, named: bytes) -> Array:
    """Cached, since neither set changes during a steady attack."""
    return one_of(system, np.frombuffer(candidates, bool), np.frombuffer(named, bool))
