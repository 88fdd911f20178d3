"""Fault isolation: which sources are named as liars, and when a name is withdrawn.

Each candidate filter stands for a hypothesis: the liars are among the sources that it leaves out. A
source (a node with its readings) is named only if it lies under every hypothesis that passes.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.estimators.kalman.exclusion import ScoredBank
from dsst_agents.estimators.kalman.system import System

# The log-likelihood ratio at which a lie is taken to have ended. One that goes on reaches it about
# once in exp(8) = 3,000 samples, and is then named anew.
_ENDED = 8.0
_OUTLIER = 1.0  # the ratio for a name that rests on one sample: one or two good ones clear it
_MEMORY = 16  # samples over which a lie's power is averaged
_SHARP = 1.5  # filters within this factor of the least deviation test a sensor about as well


def isolated(system: System, scored: ScoredBank, threshold: float) -> Array:
    """Flag the sources that lie under every hypothesis that passes at `threshold`.

    Leaving out a group of several sources shows only that one of them lies. A member of such a
    group must therefore also fail a test against every candidate.
    """
    rows = scored.explaining(system, threshold)
    disagrees = system.design.alone | (scored.scores.worst > threshold)
    faulty = np.logical_and.reduce((disagrees > scored.rows.subsets).compress(rows, 0))
    return np.asarray(faulty & some(rows))


def one_of(system: System, candidates: Array, named: Array) -> Array:
    """Flag sources of which at least one lies, besides the `named`; none if the tests show none.

    A candidate has to leave out a source if a failed filter reads it and otherwise differs by only
    one group. A failed filter that reads a named source proves nothing, and is ignored.
    """
    design = system.design
    groups = design.left_out_groups
    failed = design.hypotheses & ~candidates & ~(design.subsets & named).any(axis=1)
    neighbours = groups[candidates] @ groups[failed].T == groups[-1].sum() - 1
    needed = ((neighbours @ design.subsets[failed]) & ~design.subsets[candidates]).any(axis=0)
    return needed & (design.group[:, None] != design.group[named]).all(axis=1)


class Names(NamedTuple):
    """The named sources, each with a CUSUM test (Page's) that detects the end of its lie.

    The test compares a residual z of variance 1 with one of the power v that the lie has had. The
    log-likelihood ratio of a sample is log(v) / 2 - z^2 (1 - 1 / v) / 2. The test can only withdraw
    a name, so neither the bound nor the false-alarm rate depends on it.
    """

    cusum: Array  # per source: the log-likelihood ratio still needed to clear it; 0 if unnamed
    power: Array  # m: v for each reading

    @classmethod
    def none(cls, system: System) -> Self:
        return cls(np.zeros(len(system.sources)), np.zeros(len(system.C)))

    @property
    def held(self) -> Array:
        return self.cusum > 0

    def after(
        self, system: System, scored: ScoredBank, liars: Array, present: Array, heard: Array
    ) -> "Names":
        """Update for a tick that isolated `liars`. `present` flags which of m readings came."""
        held = self.held
        if not (some(held) or some(liars)):
            return self
        candidates = scored.best_informed
        squares = _least_residuals(scored, candidates) ** 2
        # A lie that can be named at all adds about the power of the noise to one of the readings.
        least = 1 + 1 / system.by_reading(system.design.channels[system.sources])
        v = np.maximum(self.power, least)
        evidence = np.bincount(system.owner, present * (np.log(v) - squares * (1 - 1 / v)) / 2)
        cusum = np.minimum(np.maximum(self.cusum - evidence, 0), _ENDED) * (held & heard)
        cusum[liars] = _ENDED
        if some(new := liars > held):
            cusum[new & _sudden(scored, candidates)] = _OUTLIER
        power = self.power + present * (squares - self.power) / _MEMORY
        power = np.where(system.by_reading(held), power, squares)
        return Names(cusum * at_most_s(system, liars, cusum), power)


def _sudden(scored: ScoredBank, candidates: Array) -> Array:
    """Flag the sources whose newest sample scores no lower than their means, in every candidate."""
    return np.asarray((scored.scores.sample >= scored.scores.worst)[candidates].all(axis=0))


def at_most_s(system: System, liars: Array, cusum: Array) -> Array:
    """Choose at most s sources to name: the present `liars`, then those with the largest CUSUM."""
    named = liars | (cusum > 0)
    if np.count_nonzero(named) > system.design.s:
        named[np.lexsort([-cusum, ~liars])[system.design.s :]] = False
    return named


def _least_residuals(scored: ScoredBank, candidates: Array) -> Array:
    """Return each of m readings' least score among the candidates that test it most sensitively."""
    sharpness = np.sqrt(1 - scored.error_share.compress(candidates, 0) ** 2)
    sharp = _SHARP * sharpness >= np.maximum.reduce(sharpness)
    scores = np.where(sharp, scored.readings.compress(candidates, 0), np.inf)
    return np.asarray(np.maximum(np.minimum.reduce(scores), 0))
