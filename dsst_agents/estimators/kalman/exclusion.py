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
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, largest, norm, some
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Bank, Filters
from dsst_agents.estimators.kalman.roots import covering_root, square_root
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.thresholds import Scores
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

_GROSS = 2.0  # times the threshold: no filter would have accepted such a lie one tick earlier
# A restart's D is at least this share of the longest difference wide in every direction that is
# measured. A thinner one would tie unseen states to the readings with a huge gain. That parts the
# candidates there, which makes the next D longer still.
_THINNEST = 0.01


class ScoredBank(NamedTuple):
    """A bank after one tick's readings, with its test scores and its candidates."""

    bank: Bank
    candidates: Array  # K, Boolean: the filters that may be honest
    reads: Array  # K x sources, Boolean
    scores: Scores  # K x sources
    readings: Array  # K x m: `scores.sample` for each reading
    error_share: Array  # K x m, as in (10)

    @classmethod
    def initial(cls, system: System, bank: Bank, candidates: Array) -> Self:
        subsets = system.design.subsets
        sources, readings = np.zeros(subsets.shape), np.zeros((len(subsets), len(system.C)))
        return cls(bank, candidates, subsets, Scores(sources, sources), readings, readings)

    @classmethod
    def step(cls, system: System, bank: Bank, y: Array, reads: Array, earlier: Array) -> Self:
        """Step the bank; every filter that passes is a candidate. `earlier` are last tick's."""
        bank, scores, update = bank.step(system, y, reads, earlier)
        by_source = Scores(*map(system.by_source, scores))
        passed = ~_rejected(system, by_source, reads, system.thresholds.reject)
        candidates = passed & system.design.hypotheses
        return cls(bank, candidates, reads, by_source, scores.sample, update.error_share)

    def explaining(self, system: System, threshold: float) -> Array:
        """Flag the candidates that also pass their tests at `threshold`."""
        if threshold >= system.thresholds.reject:
            return self.candidates
        return self.candidates & ~_rejected(system, self.scores, self.reads, threshold)


def step_core(system: System, core: ScoredBank, y: Array) -> ScoredBank:
    """Step the core bank with the next tick's m readings, which are NaN where missing."""
    scored = ScoredBank.step(system, core.bank, y, system.design.subsets, core.candidates)
    return scored._replace(candidates=scored.candidates & core.candidates)


def _rejected(system: System, scores: Scores, reads: Array, threshold: float) -> Array:
    """Flag the K filters whose own subset fails a test, or against which over s sources fail."""
    design = system.design
    if largest(scores.worst) <= threshold:
        return np.zeros(len(reads), bool)
    alone, any_test = scores.sample > threshold, scores.worst > threshold
    failed = (reads & any_test) | (design.subsets & alone)
    # A named source's means may hold a past lie, so only its newest sample counts.
    liars = np.where(reads[0], any_test, alone).sum(axis=1)
    return np.asarray(failed.any(axis=1) | (liars > design.s))


def standby_from(system: System, core: ScoredBank) -> ScoredBank:
    """Copy the core bank when its first filter fails; until then the two would be the same."""
    dropped = system.design.hypotheses & ~core.candidates
    return core._replace(bank=_restarted(system, core, ~core.candidates)) if some(dropped) else core


def step_standby(system: System, standby: ScoredBank, y: Array, named: Array) -> ScoredBank:
    """Step the standby bank with the next tick's m readings, under rules 1, 2 and 4."""
    design, bank = system.design, standby.bank
    reads = design.subsets & ~named
    scored = ScoredBank.step(system, bank, y, reads, standby.candidates)

    # A filter that has skipped ticks or lacked a sensor knows less than the candidates do. Before
    # it counts again, it takes what they know. Any filter may start again at any tick.
    returning = _subset_fails(system, standby) & ~_subset_fails(system, scored)
    if some(returning):
        known = bank.filters()
        new = cover(known.chosen(standby.candidates), system.C, design.units)
        if some(returning := returning & new.uncertainty.narrower_than(known.uncertainty)):
            bank = bank.replacing(returning, new)
            scored = ScoredBank.step(system, bank, y, reads, standby.candidates)

    refuted = _refuted(system, standby)
    if some(refuted) and some(refuted := refuted & _refuted(system, scored)):
        bank = _restarted(system, standby._replace(bank=bank), refuted)
        scored = ScoredBank.step(system, bank, y, reads, standby.candidates)

    if some(skips := _fails_alone(system, scored, reads)):
        unchanged = bank.predicted(system, scored.bank.scale)
        scored = scored._replace(bank=scored.bank.replacing(skips, unchanged, bank.means))
    return scored


def after_naming(system: System, standby: ScoredBank, named: Array) -> ScoredBank:
    """Apply rule 3 to the newly `named` sources. Rule 2 has already kept out gross lies."""
    least = standby.scores.sample[standby.candidates].min(axis=0)
    gross = least > _GROSS * system.thresholds.reject
    subsets = system.design.subsets
    skipped = _fails_alone(system, standby, standby.reads)
    polluted = np.asarray((subsets & named & ~(gross & skipped[:, None])).any(axis=1))
    return (
        standby._replace(bank=_restarted(system, standby, polluted)) if some(polluted) else standby
    )


def _restarted(system: System, scored: ScoredBank, rows: Array) -> Bank:
    candidates = scored.bank.filters().chosen(scored.candidates)
    return scored.bank.replacing(rows, cover(candidates, system.C, system.design.units))


def _fails_alone(system: System, scored: ScoredBank, sources: Array) -> Array:
    """Flag the K filters for which one of `sources` (K x sources) fails the single-sample test."""
    return np.asarray((sources & (scored.scores.sample > system.thresholds.reject)).any(axis=1))


def _refuted(system: System, scored: ScoredBank) -> Array:
    """Flag the K filters against which over s sources fail, though all that they read looks honest.

    A source looks honest if its sample passes against every candidate.
    """
    fails = scored.scores.sample > system.thresholds.reject
    many = np.add.reduce(fails, axis=1) > system.design.s
    if not (some(many) and some(scored.candidates)):
        return np.zeros(len(fails), bool)
    doubted = fails[scored.candidates].any(axis=0)
    return np.asarray(many & ~(scored.reads & doubted).any(axis=1))


def _subset_fails(system: System, scored: ScoredBank) -> Array:
    """`_fails_alone` on each filter's whole subset; for the all-sensor filter, on what it reads."""
    design = system.design
    sources = np.where(design.hypotheses[:, None], design.subsets, scored.reads)
    return _fails_alone(system, scored, sources)


def cover(candidates: Filters, C: Array, units: Array) -> Filters:
    """Return one filter whose error has the form (8) if that of any of the candidates has.

    It takes the state of the most central candidate. If candidate I is the honest one, the new
    error is I's plus the known difference d_I of their states. So for every I, and any k > 0,

        G >= G_I,    Z Z' >= Z_I Z_I',    D D' >= (1 + k) D_I D_I' + (1 + 1 / k) d_I d_I'   (11)

    The last is an outer ellipsoid of the sum of D_I's and d_I. Keeping it apart from Z avoids
    widening a state that no sensor sees, on which all candidates agree.
    """
    X, uncertainty = candidates
    if len(X) == 1:
        return candidates
    # In these coordinates every covariance is below the identity, so squaring is safe.
    basis = square_root(*uncertainty.root)
    S = np.linalg.solve(basis, uncertainty.root)
    Z, D = np.split(np.linalg.solve(basis, uncertainty.both_starts()), 2, axis=2)
    states = np.linalg.solve(basis, X[:, :, :1] - X[0, :, :1])[:, :, 0]
    central = block_norms(states - states.mean(axis=0)).argmin()
    noise_root = basis @ covering_root(S @ S.mT - (Z @ Z.mT + D @ D.mT) / SIGMAS**2)
    # Each column of X is weighted by at most one, so together by a vector of norm sqrt(columns).
    d = (X - X[central]) * np.sqrt(X.shape[2])
    later = _covering_sum(basis @ D, d, basis, C, units)
    start = np.hstack([basis @ covering_root(Z @ Z.mT), later])
    return Filters(X[central, None], Uncertainty.bounded(noise_root, start[None]))


def _covering_sum(D: Array, d: Array, basis: Array, C: Array, units: Array) -> Array:
    """Return the new D of (11), from each candidate's D and d. `basis` is any invertible root.

    No reading narrows a state that no sensor sees. So each step here must add to the width of
    such a state and never multiply it, or repeated starts would widen it without limit.
    """
    column = units[:, None]
    longest = block_norms((d / column).reshape(len(d), -1)).max()
    floor = _THINNEST * longest * column * (np.linalg.pinv(C * units) @ (C * units))
    if earlier := norm(D / column):  # this k gives the least trace in the design's fixed units
        k = norm(d / column) / earlier + TINY
        d = np.concatenate([np.sqrt(1 + k) * D, np.sqrt(1 + 1 / k) * d], axis=2)
    # The differences may dwarf every covariance, so they need coordinates of their own.
    basis = square_root(basis, floor, *d)
    d, floor = np.linalg.solve(basis, d), np.linalg.solve(basis, floor)
    return basis @ covering_root(np.concatenate([d @ d.mT, [floor @ floor.T]]))
