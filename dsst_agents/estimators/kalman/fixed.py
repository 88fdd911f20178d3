"""The core: the bank that carries the promise for a fixed set of liars.

Filter J reads subset J at every tick, whatever the readings are. It is a candidate until it fails
a test, and then never again. A filter that reads no liar is an ordinary Kalman filter on honest
data, so it stays a candidate and its error is within its radius. docs/proof.md has the proof.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, largest
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.residuals import Scores
from dsst_agents.estimators.kalman.system import System


class Tested(NamedTuple):
    """A bank after a tick's readings, with what its tests have shown."""

    bank: Bank
    candidates: Array  # K, Boolean: the filters that may be honest
    reads: Array  # K x sources, Boolean
    scores: Scores  # K x sources
    readings: Array  # K x m: `scores.sample` for each reading
    error_share: Array  # K x m, as in (10)

    @classmethod
    def untested(cls, system: System, bank: Bank, candidates: Array) -> Self:
        subsets = system.design.subsets
        sources, readings = np.zeros(subsets.shape), np.zeros((len(subsets), len(system.C)))
        return cls(bank, candidates, subsets, Scores(sources, sources), readings, readings)

    @classmethod
    def step(cls, system: System, bank: Bank, y: Array, reads: Array, earlier: Array) -> Self:
        """Every filter that passes is a candidate. `earlier` are the last tick's candidates."""
        bank, scores, update = bank.step(system, y, reads, earlier)
        by_source = Scores(*map(system.by_source, scores))
        passed = ~_refuted(system, by_source, reads, system.thresholds.reject)
        candidates = passed & system.design.hypotheses
        return cls(bank, candidates, reads, by_source, scores.sample, update.error_share)

    def explaining(self, system: System, threshold: float) -> Array:
        """The candidates that also pass at this threshold."""
        if threshold >= system.thresholds.reject:
            return self.candidates
        return self.candidates & ~_refuted(system, self.scores, self.reads, threshold)


def step_core(system: System, core: Tested, y: Array) -> Tested:
    """Take the m readings of the next tick, NaN where missing."""
    tested = Tested.step(system, core.bank, y, system.design.subsets, core.candidates)
    return tested._replace(candidates=tested.candidates & core.candidates)


def _refuted(system: System, scores: Scores, reads: Array, threshold: float) -> Array:
    """K: the filters whose subset cannot be honest, or that leave more than s liars outside it."""
    design = system.design
    if largest(scores.worst) <= threshold:
        return np.zeros(len(reads), bool)
    at_once, at_all = scores.sample > threshold, scores.worst > threshold
    failed = (reads & at_all) | (design.subsets & at_once)
    # The means of a named source, which the first filter does not read, may be of a past lie.
    liars = np.where(reads[0], at_all, at_once).sum(axis=1)
    return np.asarray(failed.any(axis=1) | (liars > design.s))
