"""One tick of the decoder: step both banks, name the liars, and choose the estimate's filter.

The bound covers every candidate of both banks. The core's filters depend on nothing else here, so
nothing else can take its honest filter away.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, largest, some
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.exclusion import ScoredBank, after_naming, step_banks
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
    scored: ScoredBank  # the filters of both banks
    names: Names
    timeouts: Timeouts
    suspects: Array  # sources, Boolean: each of these lies
    one_of: Array  # at least one of these does

    @classmethod
    def start(cls, system: System, prior: Prior) -> Self:
        scored = ScoredBank.initial(system, Bank.start(system, prior))
        nobody = np.zeros(len(system.sources), bool)
        return cls(prior, scored, Names.none(system), Timeouts.unheard(len(nobody)), nobody, nobody)

    def candidates(self, system: System) -> Array:
        """K: the subsets that have a candidate in either bank."""
        found = np.zeros(len(system.design.subsets), bool)
        found[self.scored.rows.numbers[self.scored.candidates]] = True
        return found

    def step(self, system: System, y: Array) -> "Decoder | None":
        """Take the m readings of the next tick, NaN where missing. None if no filter passes."""
        scored = step_banks(system, self.scored, y, self.names.held)
        if not some(scored.candidates):
            return None
        present = ~np.isnan(y)
        prior = self.prior and self.prior.advanced(system, self.scored.bank.tick)
        after = Decoder(
            prior=prior if prior and prior.scale.hidden < HUGE else None,
            scored=scored,
            names=self.names,
            timeouts=self.timeouts.after(system.by_source(present)),
            suspects=self.suspects,
            one_of=self.one_of,
        )
        after._name(system, present)
        return after

    def after_holes(self, system: System, holes: Holes) -> "Decoder":
        """Allow for the bias that a relay may have left by ending these streams."""
        bank = after_holes(system, self.scored.bank, self.scored.rows.subsets, holes)
        return replace(self, scored=self.scored._replace(bank=bank))

    def _name(self, system: System, present: Array) -> None:
        """Name the sources that the tests isolate, and clear their lies from the standby bank."""
        thresholds, scored, held = system.thresholds, self.scored, self.names.held
        K = len(system.design.subsets)
        all_pass = not some(system.design.hypotheses > scored.candidates[:K])
        if all_pass and largest(scored.scores.worst[:K]) <= thresholds.name and not some(held):
            self.suspects = self.one_of = held  # the usual tick: nobody is named
            return
        liars = shown = isolated(system, scored, thresholds.reject)
        if thresholds.name < thresholds.reject and liars.sum() < system.design.s:
            shown = liars | isolated(system, scored, thresholds.name)
        names = self.names.after(system, scored, liars, present, self.timeouts.heard)
        if some(new := names.held > held) and some(scored.standby):
            scored = after_naming(system, scored, new)
        # A source's means begin again when filters begin to read it again.
        if some(anew := (held > names.held) | ~self.timeouts.heard):
            readings = scored.rows.standby[:, None] & system.by_reading(anew)
            scored = scored._replace(bank=scored.bank.forgetting(readings))
        self.scored, self.names = scored, names
        self.suspects = at_most_s(system, shown, names.cusum)
        self.one_of = _one_of(system, self.candidates(system).tobytes(), self.suspects.tobytes())

    def choice(self, system: System) -> Choice:
        """Choose the filter of all unnamed sensors if no test fails, else the best candidate."""
        scored, K, row = self.scored, len(system.design.subsets), _ALL
        bank, reads, worst = scored.bank, scored.reads, scored.scores.worst
        if largest((worst * reads)[:K]) > system.thresholds.reject or not some(
            scored.candidates[:K]
        ):
            misfit = np.vecdot(bank.means.misfit(), system.by_reading(reads))
            row = int(np.where(scored.best_informed, misfit, np.inf).argmin())
        return Choice(bank, row, reads[row] > self.suspects, worst[row])


@lru_cache(16)
def _one_of(system: System, candidates: bytes, named: bytes) -> Array:
    """Cached, since neither set changes during a steady attack."""
    return one_of(system, np.frombuffer(candidates, bool), np.frombuffer(named, bool))
