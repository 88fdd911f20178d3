"""Fault detection and exclusion: which filters are still candidates for the honest one.

The core bank handles a fixed set of liars. Filter J reads subset J at every tick, and is dropped
for good when it fails a test. A filter that reads no liar is an ordinary Kalman filter on honest
data, so it stays a candidate and its error stays within its radius (docs/proof.md).

The standby bank handles an attack that moves, when the core has already dropped the filter that
leaves out the new liars. It can only add candidates: any of its filters that passes this tick's
tests is one. Four rules keep detected lies out of its filters:

1. A filter does not read a named sensor.
2. A filter skips a tick at which one of its readings fails the single-sample test.
3. When a sensor is named, each filter that may have read its lies restarts, by (11).
4. So does a filter that goes on failing with readings which the candidates accept. It has taken in
   a lie that rule 3 missed, and would otherwise skip every tick for good.

Both banks are rows of one `Bank`, so that a tick is one set of array operations. The first K rows
have the design's subsets. They are the core until one of them fails. From then on they are the
standby bank, and the core's remaining filters follow them.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, largest, some
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.restarts import cover
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.thresholds import Scores

_GROSS = 2.0  # times the threshold: no filter would have accepted such a lie one tick earlier


class Rows(NamedTuple):
    """Which filter each of a bank's R rows is."""

    numbers: Array  # R: those of their subsets in the design
    standby: Array  # R, Boolean
    subsets: Array  # R x sources, Boolean
    hypotheses: Array  # R, Boolean: as in the design

    @classmethod
    def of(cls, design: Design, core: Array | None = None) -> Self:
        """The core alone; or the standby bank, followed by the filters numbered in `core`."""
        numbers = np.arange(K := len(design.subsets))
        if core is not None:
            numbers = np.concatenate([numbers, core])
        standby = (np.arange(len(numbers)) < K) & (core is not None)
        return cls(numbers, standby, design.subsets[numbers], design.hypotheses[numbers])


class ScoredBank(NamedTuple):
    """The filters after one tick's readings, with their test scores and their candidates."""

    bank: Bank
    rows: Rows
    candidates: Array  # R, Boolean: the filters that may be honest
    believed: Array  # R x sources, Boolean: false for a named source in a standby filter
    scores: Scores  # R x sources
    readings: Array  # R x m: `scores.sample` for each reading
    error_share: Array  # R x m, as in (10)

    @classmethod
    def initial(cls, system: System, bank: Bank) -> Self:
        rows = Rows.of(system.design)
        sources = np.zeros(rows.subsets.shape)
        readings = system.by_reading(sources)
        scores = Scores(sources, sources)
        return cls(bank, rows, rows.hypotheses, sources == 0, scores, readings, readings)

    @property
    def reads(self) -> Array:
        """R x sources, Boolean."""
        return np.asarray(self.rows.subsets & self.believed)

    @property
    def core(self) -> Array:
        """Flag the core's candidates."""
        return self.candidates > self.rows.standby

    @property
    def standby(self) -> Array:
        """Flag the standby bank's candidates."""
        return np.asarray(self.candidates & self.rows.standby)

    @property
    def best_informed(self) -> Array:
        """Flag the standby bank's candidates if it has any, and otherwise the core's."""
        return standby if some(standby := self.standby) else self.candidates

    def stepped(self, system: System, bank: Bank, y: Array, believed: Array) -> "ScoredBank":
        """Step `bank`, which has these rows. Every filter that passes is a candidate."""
        rows = self.rows
        bank, scores, update = bank.step(system, y, rows.subsets & believed, self.candidates)
        by_source = Scores(system.by_source(scores.sample), system.by_source(scores.worst))
        rejected = _rejected(system, rows, by_source, believed, system.thresholds.reject)
        passed = rows.hypotheses > rejected
        return ScoredBank(
            bank, rows, passed, believed, by_source, scores.sample, update.error_share
        )

    def explaining(self, system: System, threshold: float) -> Array:
        """Flag the candidates that also pass their tests at `threshold`."""
        if threshold >= system.thresholds.reject:
            return self.candidates
        return self.candidates > _rejected(system, self.rows, self.scores, self.believed, threshold)


def _rejected(
    system: System, rows: Rows, scores: Scores, believed: Array, threshold: float
) -> Array:
    """Flag the filters whose own subset fails a test, or against which over s sources fail."""
    if largest(scores.worst) <= threshold:
        return np.zeros(len(believed), bool)
    # A named source's means may hold a past lie, so only its newest sample counts.
    fails = np.where(believed, scores.worst, scores.sample) > threshold
    return np.asarray(np.vecdot(fails, rows.subsets) | (np.add.reduce(fails, 1) > system.design.s))


def step_banks(system: System, last: ScoredBank, y: Array, named: Array) -> ScoredBank:
    """Step both banks with the next tick's m readings, which are NaN where missing."""
    if not last.rows.standby[0]:
        scored = last.stepped(system, last.bank, y, last.believed)
        if not some(last.candidates > scored.candidates):
            return scored
    return _step_with_standby(system, rearranged(system, last), y, named)


def rearranged(system: System, last: ScoredBank) -> ScoredBank:
    """Drop the core's rejected filters. If there is no standby candidate, copy the core for that.

    Until the core's first filter fails, the two banks would be the same.
    """
    K = len(system.design.subsets)
    has_standby = some(last.standby)
    if has_standby and not some(~last.candidates[K:]):
        return last
    core, first = np.flatnonzero(last.core), np.arange(K)
    if not has_standby:
        first[last.rows.numbers[core]] = core
    kept = np.concatenate([first, core])
    copy = ScoredBank(
        last.bank.chosen(system, kept),
        Rows.of(system.design, last.rows.numbers[core]),
        last.candidates[kept],
        last.believed[kept],
        Scores(last.scores.sample[kept], last.scores.worst[kept]),
        last.readings[kept],
        last.error_share[kept],
    )
    if has_standby or not last.rows.standby[0]:
        return copy
    return copy._replace(bank=_restarted(system, copy, ~copy.candidates))


def _step_with_standby(system: System, last: ScoredBank, y: Array, named: Array) -> ScoredBank:
    """Step under rules 1, 2 and 4."""
    bank, standby = last.bank, last.rows.standby
    believed = ~(standby[:, None] & named)
    scored = last.stepped(system, bank, y, believed)

    # A filter that has skipped ticks or lacked a sensor knows less than the candidates do. Before
    # it counts again, it takes what they know. Any filter may start again at any tick.
    returning = standby & (_subset_fails(system, last) > _subset_fails(system, scored))
    if some(returning):
        known = bank.filters(returning | last.standby)
        new = cover(known.chosen(last.standby), system.C, system.design.units)
        if some(returning := returning & new.uncertainty.narrower_than(known.uncertainty)):
            bank = bank.replacing(returning, new)
            scored = last.stepped(system, bank, y, believed)

    refuted = _refuted(system, last)
    if some(refuted) and some(refuted := refuted & _refuted(system, scored)):
        bank = _restarted(system, last._replace(bank=bank), refuted)
        scored = last.stepped(system, bank, y, believed)

    if some(skips := standby & _fails_alone(system, scored, scored.reads)):
        unchanged = bank.predicted(system, skips, scored.bank.scale)
        scored = scored._replace(bank=scored.bank.replacing(skips, unchanged, bank.means))
    return scored


def after_naming(system: System, scored: ScoredBank, named: Array) -> ScoredBank:
    """Apply rule 3 to the newly `named` sources. Rule 2 has already kept out gross lies."""
    least = scored.scores.sample[scored.standby].min(axis=0)
    gross = least > _GROSS * system.thresholds.reject
    skipped = _fails_alone(system, scored, scored.reads)
    lies = scored.rows.subsets & named & ~(gross & skipped[:, None])
    polluted = scored.rows.standby & lies.any(axis=1)
    return scored._replace(bank=_restarted(system, scored, polluted)) if some(polluted) else scored


def _restarted(system: System, scored: ScoredBank, rows: Array) -> Bank:
    candidates = scored.bank.filters(scored.standby).chosen(scored.standby)
    return scored.bank.replacing(rows, cover(candidates, system.C, system.design.units))


def _fails_alone(system: System, scored: ScoredBank, sources: Array) -> Array:
    """Flag the filters for which one of `sources` (R x sources) fails the single-sample test."""
    return np.asarray(np.vecdot(sources, scored.scores.sample > system.thresholds.reject))


def _refuted(system: System, scored: ScoredBank) -> Array:
    """Flag the standby filters that over s sources fail, though all they read looks honest.

    A source looks honest if its sample passes against every candidate of that bank.
    """
    fails = scored.scores.sample > system.thresholds.reject
    many: Array = scored.rows.standby & (np.add.reduce(fails, axis=1) > system.design.s)
    if not (some(many) and some(scored.standby)):
        return np.zeros(len(fails), bool)
    doubted = fails[scored.standby].any(axis=0)
    return np.asarray(many & ~(scored.reads & doubted).any(axis=1))


def _subset_fails(system: System, scored: ScoredBank) -> Array:
    """`_fails_alone` on each filter's whole subset; for the all-sensor filter, on what it reads."""
    rows = scored.rows
    return _fails_alone(system, scored, rows.subsets & (rows.hypotheses[:, None] | scored.believed))
