"""The decoder: from the tests, which filters stand, which sensors to leave out, whom to name.

A filter is *intact* until a sensor that it reads fails its test. It is then given a new start, and
goes on *fallen*: without those of its sensors that are *doubted*. It is intact again once none is.

    a filter stands     unless this tick refutes that all its sensors are honest now
    a sensor is doubted while it disagrees with the best filter, and for as long again
    a sensor is named   while it is doubted, and no intact filter that stands can vouch for it

Fallen filters stand too, unless a sensor that they leave out is plainly lying at this very tick.
So when an attack moves, the filter that misses the new liars is there to cover the truth.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.residuals import GROSS, Scores

FORGIVEN_AFTER = 10  # agreeing samples, at most
# Ticks for which more than s sensors may disagree. When an attack moves, the means of the old
# liars take some 20 ticks to come down.
_TOO_MANY_FOR = 32
_NARROWLY = 1.4  # of a limit of 8 standard deviations: three more, so noise alone seldom hides it


class Ruling(NamedTuple):
    """One tick's result. Arrays are Boolean, over the filters or over the sources."""

    standing: Array  # one of these is honest
    best: int
    failed: Array  # the filters that need a new start
    named: Array


class Suspicion(NamedTuple):
    """What the decoder remembers."""

    fallen: Array  # filters
    distrust: Array  # sources: the agreeing samples that each still owes
    accused: Array  # sources that have disagreed with every standing filter since they were doubted
    too_many: int  # ticks

    @classmethod
    def none(cls, design: Design) -> Self:
        filters, sources = design.subsets.shape
        return cls(np.zeros(filters, bool), np.zeros(sources, int), np.zeros(sources, bool), 0)

    @property
    def doubted(self) -> Array:
        return self.distrust > 0

    def reads(self, design: Design) -> Array:
        """Filters x sources."""
        return design.subsets & ~(self.fallen[:, None] & self.doubted)


def decide(
    design: Design, past: Suspicion, scores: Scores, sampled: Array, heard: Array
) -> tuple[Suspicion, Ruling] | None:
    """None if no attack on s sensors explains the data.

    `scores` are filters x sources. `sampled` marks the sources with a sample of this
    tick, and `heard` those that have not fallen silent.
    """
    s, subsets = design.s, design.subsets
    if scores.worst.max() <= 1 and not (past.too_many or past.distrust.any()):  # the usual tick
        return past, Ruling(design.hypotheses, 0, past.fallen, past.accused)
    reads = past.reads(design)
    failed = np.asarray((reads & (scores.worst > 1)).any(axis=1))
    failed[0] |= (failed & ~past.fallen).any() and not past.fallen[0]  # it read all that they did
    plain = scores.now > 1
    refuted = (subsets & plain).any(axis=1) | (plain.sum(axis=1) > s)
    standing = ~failed & ~refuted
    whole = bool(standing[0] and not past.fallen[0])
    standing &= design.hypotheses
    if not standing.any():
        return None
    intact = standing & ~past.fallen
    judges = intact if intact.any() else standing
    misfit = (reads * scores.worst**2).sum(axis=1)
    best = 0 if whole else int(np.argmin(np.where(judges, misfit, np.inf)))

    wrong = sampled & (scores.worst[best] > 1) & ~design.trusted
    back = sampled & (scores.held[best] <= 1) & past.doubted
    owed = wrong & ~(past.doubted & (scores.now[best] > GROSS))  # a gross lie's end is plain
    distrust = np.minimum(past.distrust + owed - back, FORGIVEN_AFTER) * heard
    for k in np.flatnonzero(failed).tolist():
        if not (reads[k] & (distrust > 0)).any():
            _blame(distrust, reads[k] & ~design.trusted, reads[best], scores.worst[[best, k]])
    doubted = distrust > 0
    too_many = past.too_many + 1 if wrong.sum() > s else max(0, past.too_many - 1)
    if doubted.sum() > 2 * s or too_many > _TOO_MANY_FOR:  # a move involves 2s sensors at most
        return None

    accused = doubted & (past.accused | (scores.worst[standing] > 1).all(axis=0))
    # Where the filters that leave a sensor out leave out no more than s, one of them is honest.
    alone = doubted & (intact.any() and bool(((~subsets[intact]).sum(axis=1) <= s).all()))
    named = (accused | alone) & ~reads[judges].any(axis=0)
    if named.sum() > s:  # the attack has moved: name those that lie now
        named[np.argsort(np.where(named, -scores.recent[best], np.inf))[s:]] = False
    failed |= past.fallen & (reads & doubted).any(axis=1)  # it has read what is now doubted
    # A fallen filter knows less and less of what it leaves out. If it came to miss a lie that the
    # others still see, it would stand and widen the bound; so it is renewed when that is near.
    failed[1:] |= (past.fallen & refuted & ((subsets * scores.now).max(axis=1) < _NARROWLY))[1:]
    fallen = (past.fallen | failed) & (subsets & doubted).any(axis=1)
    return Suspicion(fallen, distrust, accused, too_many), Ruling(standing, best, failed, named)


def _blame(distrust: Array, candidates: Array, cleared: Array, scores: Array) -> None:
    """Doubt one sensor of a failed filter, though none disagrees with the best filter outright.

    `cleared` are those that the best filter reads. `scores` has its row, and the failed one's.
    """
    likely = candidates & ~cleared
    among, score = (likely, scores[0]) if likely.any() else (candidates, scores[1])
    if among.any():
        distrust[np.argmax(np.where(among, score, -1))] = 1
