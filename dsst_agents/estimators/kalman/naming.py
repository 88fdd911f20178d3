"""Names by exclusion, and when a name is withdrawn.

Each candidate is an explanation: the liars are among the sources that it leaves out. A source is
named only if every explanation has it lying. A source is a node, with all its readings.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.estimators.kalman.fixed import Tested
from dsst_agents.estimators.kalman.system import System

# The log-likelihood ratio at which a lie is taken to have ended. One that goes on reaches it about
# once in exp(8) = 3,000 samples, and is then named anew.
_ENDED = 8.0
_OUTLIER = 1.0  # the same while a name rests on one sample, so that an honest one or two clear it
_MEMORY = 16  # samples over which a lie's power is averaged
_SHARP = 1.5  # filters within this factor of the least deviation judge a sensor about equally well


def deduced(system: System, banks: list[Tested], threshold: float) -> Array:
    """The sources that lie in every explanation that passes at this threshold.

    Where a filter leaves out a group of several sources, that shows only that one of them lies.
    A member is then named if it also disagrees with every explanation.
    """
    design = system.design
    guilty, explained = np.ones(len(design.trusted), bool), False
    for tested in banks:
        if some(rows := tested.explaining(system, threshold)):
            disagrees = design.alone | (tested.scores.worst[rows] > threshold)
            guilty &= (disagrees & ~design.subsets[rows]).all(axis=0)
            explained = True
    return guilty & explained


def one_of(system: System, candidates: Array, named: Array) -> Array:
    """Sources of which at least one lies, beside the `named` ones; none if nothing shows that.

    They are those that some candidate must leave out: a filter that reads them, and otherwise
    leaves out the same groups but one, has failed. One that has a named source shows nothing.
    """
    design = system.design
    groups = design.left_out_groups
    failed = design.hypotheses & ~candidates & ~(design.subsets & named).any(axis=1)
    neighbours = groups[candidates] @ groups[failed].T == groups[-1].sum() - 1
    needed = ((neighbours @ design.subsets[failed]) & ~design.subsets[candidates]).any(axis=0)
    return needed & (design.group[:, None] != design.group[named]).all(axis=1)


class Names(NamedTuple):
    """The sources that were deduced to lie, and that have not since been seen to stop.

    The end of a lie is found by Page's cumulative sum. It weighs a residual z of variance 1
    against one of the power v that the lie has had: log(v) / 2 - z^2 (1 - 1 / v) / 2 a sample.
    This can only withdraw a name, so neither the bound nor a false alarm depends on it.
    """

    owed: Array  # sources: the evidence of honesty that each still lacks; zero if it is not named
    power: Array  # m: v for each reading

    @classmethod
    def none(cls, system: System) -> Self:
        return cls(np.zeros(len(system.sources)), np.zeros(len(system.C)))

    @property
    def held(self) -> Array:
        return self.owed > 0

    def after(
        self, system: System, tested: Tested, liars: Array, present: Array, heard: Array
    ) -> "Names":
        """After a tick that has shown these `liars`, with the m readings that are `present`."""
        held = self.held
        if not (some(held) or some(liars)):
            return self
        squares = _least_residuals(tested) ** 2
        # A lie that can be named at all adds about the power of the noise to one of the readings.
        least = 1 + 1 / system.by_reading(system.design.channels[system.sources])
        v = np.maximum(self.power, least)
        evidence = np.bincount(system.owner, present * (np.log(v) - squares * (1 - 1 / v)) / 2)
        owed = np.clip(self.owed - evidence, 0, _ENDED) * (held & heard)
        owed[liars] = np.where(_sudden(tested) & ~held, _OUTLIER, _ENDED)[liars]
        power = self.power + present * (squares - self.power) / _MEMORY
        power = np.where(system.by_reading(held), power, squares)
        return Names(owed * at_most_s(system, liars, owed), power)


def _sudden(tested: Tested) -> Array:
    """The sources whose newest sample shows more than any of their means, to every candidate."""
    return np.asarray((tested.scores.sample >= tested.scores.worst)[tested.candidates].all(axis=0))


def at_most_s(system: System, liars: Array, owed: Array) -> Array:
    """The sources to name: the present `liars`, then those least likely to have stopped."""
    named = liars | (owed > 0)
    named[np.lexsort([-owed, ~liars])[system.design.s :]] = False
    return named


def _least_residuals(tested: Tested) -> Array:
    """m: each reading's score against the best-fitting of the candidates that judge it sharply."""
    sharpness = np.sqrt(1 - tested.error_share[tested.candidates] ** 2)
    sharp = _SHARP * sharpness >= sharpness.max(axis=0)
    return np.where(sharp, tested.readings[tested.candidates], np.inf).min(axis=0).clip(min=0)
