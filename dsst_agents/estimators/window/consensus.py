"""The `consensus` tracker: exact sums over a spanning tree, one message per neighbour per tick.

    W_i    = phi_i + sum_j b_ij           over i's neighbours in the tree
    eta_ij = phi_i + sum_(k != j) b_ik    sent to j
    b_ij   = F^age eta_ji                 the newest that came from j

W is exact as soon as news has crossed the tree, and holds nothing older, so no error and no spoof
outlives its cause. Two partial sums that share a node are never added. Hence W is at every tick
precisely the sum over the sensors that it names, even while the nodes disagree about the tree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, count

import numpy as np
from numpy import concatenate

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import build
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial, sendable

_DENSE = 20_000  # entries up to which a matrix of ones is the quickest way to add

_Stamp = tuple[int, int, float]  # a term's age, `since` and inflation
_Label = tuple[tuple[int, ...], int, int, float, slice]  # a sum's sets, stamp and place


@dataclass(frozen=True, slots=True)
class _Summation:
    """How to form W and every eta from the terms' blocks, stacked, all at once."""

    add: Callable[[Array], Array]
    places: list[slice]  # of each sum's blocks in the result


class Consensus:
    """Holds the neighbours' newest partial sums b, and forms W and eta from them and phi."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self.b: dict[int, tuple[int, Partial]] = {}  # by sender, with the tick it was sent at
        self._key: object = None  # all that the plan below depends on
        self._sets: list[tuple[int, int, int, int]] = []  # heard, pooled, alone and flagged
        self._shape: tuple[list[tuple[int, ...]], list[list[int]]] = [], []  # ids, chosen
        self._summation: _Summation
        self._stamps: list[_Stamp] = []  # of the terms, for which the labels were made
        self._labels: list[_Label] = []  # of the sums

    def receive(self, sender: int, tick: int, partial: Partial | None) -> None:
        if partial is None:
            self.b.pop(sender, None)
        else:
            self.b[sender] = tick, partial

    def step(self, now: int, phi: Partial, tree: tuple[int, ...]) -> list[Partial]:
        """Return eta for each neighbour in the tree, and last W."""
        geometry = self._geometry
        terms = {-1: phi}  # by sender
        sums = [phi.sums]
        # All that the choice of terms depends on, and the stamps from which the labels follow
        sets: list[object] = [tree, phi[:4]]
        stamps = [(now - phi.oldest, phi.since, phi.inflation)]
        for sender in tree:
            if sender in self.b:
                tick, b = self.b[sender]
                _, pooled, alone, _, oldest, since, inflation, its_sums = b
                if geometry.budget.usable(now - oldest):
                    terms[sender] = b
                    sums.append(geometry.carry(its_sums, pooled, alone, tick, now))
                    sets += sender, b[:4]
                    stamps.append((now - oldest, since, inflation))
        if sets != self._key:
            self._key, self._stamps = sets, []
            self._plan(tree, list(terms), list(terms.values()))
        if stamps != self._stamps:
            self._stamps = stamps
            self._label(stamps)
        summed = sendable(self._summation.add(concatenate(sums)))
        return [
            build(Partial, (*sets, now - age, since, inflation, summed[place]))
            for sets, age, since, inflation, place in self._labels
        ]

    def _label(self, stamps: list[_Stamp]) -> None:
        """Each sum has the largest age, `since` and inflation of its terms."""
        self._labels = []
        _, chosen = self._shape
        for used, sets, place in zip(chosen, self._sets, self._summation.places, strict=True):
            age, since, inflation = stamps[0]  # phi's, which is in every sum
            for k in used:
                its_age, its_since, its_inflation = stamps[k]
                age = its_age if its_age > age else age
                since = its_since if its_since > since else since
                inflation = its_inflation if its_inflation > inflation else inflation
            self._labels.append((sets, age, since, inflation, place))

    def _plan(self, tree: tuple[int, ...], senders: list[int], terms: list[Partial]) -> None:
        """Choose the terms of each eta, and last of W."""
        self._sets = []
        chosen = []
        for receiver in (*tree, None):
            heard = pooled = alone = flagged = 0
            used = []
            for k, term in enumerate(terms):
                if senders[k] != receiver and not heard & term.heard:
                    used.append(k)
                    heard |= term.heard
                    pooled |= term.pooled
                    alone |= term.alone
                    flagged |= term.flagged
            self._sets.append((heard, pooled, alone, flagged))
            chosen.append(used)
        shape = [self._geometry.block_ids(term.pooled, term.alone) for term in terms], chosen
        if shape != self._shape:
            self._shape = shape
            self._summation = _summation(*shape)


def _summation(ids: list[tuple[int, ...]], chosen: list[list[int]]) -> _Summation:
    """`ids` are the blocks that each term has, and `chosen` the terms of each sum."""
    offsets = [0, *accumulate(map(len, ids))]
    sources: list[int] = []
    targets: list[int] = []
    places = [slice(0, 0)]
    for used in chosen:
        first = places[-1].stop
        blocks = sorted(set().union(*(ids[k] for k in used)))
        target = dict(zip(blocks, count(first)))
        places.append(slice(first, first + len(blocks)))
        for k in used:
            sources += range(offsets[k], offsets[k + 1])
            targets += map(target.__getitem__, ids[k])
    height = places[-1].stop
    if height * offsets[-1] <= _DENSE:
        ones = np.zeros((height, offsets[-1]))
        ones[targets, sources] = 1
        return _Summation(ones.dot, places[1:])
    order = np.argsort(targets, kind="stable")
    gather = np.take(sources, order)
    starts = np.searchsorted(np.take(targets, order), range(height))
    return _Summation(lambda sums: np.add.reduceat(sums.take(gather, 0), starts), places[1:])
