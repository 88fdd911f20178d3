"""The `consensus` tracker: exact sums over a spanning tree, one message per neighbour per tick.

    W_i    = phi_i + sum_j b_ij           over i's neighbours in the tree
    eta_ij = phi_i + sum_(k != j) b_ik    sent to j
    b_ij   = F^age eta_ji                 the newest that came from j

W is exact as soon as news has crossed the tree, and holds nothing older, so no error and no spoof
outlives its cause. Two partial sums that share a node are never added. Hence W is at every tick
precisely the sum over the sensors that it names, even while the nodes disagree about the tree.
"""

from collections.abc import Callable
from itertools import accumulate, count
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial

_DENSE = 20_000  # entries up to which a matrix of ones adds rows quickest


class _Layout(NamedTuple):
    """How to form W and every eta from the terms' rows, stacked, all at once."""

    add: Callable[[Array], Array]
    places: list[slice]  # of each sum's rows in the result


class Consensus:
    def __init__(self, model: Geometry) -> None:
        self._model = model
        self.b: dict[int, tuple[int, Partial]] = {}
        self._key: object = None
        self._sets: list[tuple[int, int, int, int]] = []  # of each sum
        self._shape: tuple[list[tuple[int, ...]], list[list[int]]] = [], []
        self._layout: _Layout

    def receive(self, sender: int, tick: int, partial: Partial | None) -> None:
        if partial is None:
            self.b.pop(sender, None)
        else:
            self.b[sender] = tick, partial

    def step(
        self, now: int, phi: Partial, tree: tuple[int, ...]
    ) -> tuple[Partial, dict[int, Partial]]:
        """W, and eta for each neighbour in the tree."""
        model = self._model
        senders, terms, rows = [-1], [phi], [phi.rows]
        for sender in tree:
            if sender in self.b:
                tick, b = self.b[sender]
                if model.dynamics.usable(now - b.oldest):
                    senders.append(sender)
                    terms.append(b)
                    rows.append(model.carry(b.rows, b.pooled, b.alone, tick, now))
        key = (tree, senders, [term[:4] for term in terms])
        if key != self._key:
            self._key = key
            self._plan(tree, senders, terms)
        summed = self._layout.add(np.concatenate(rows))

        results = []
        for used, sets, place in zip(self._shape[1], self._sets, self._layout.places, strict=True):
            oldest, since, inflation = phi.oldest, phi.since, phi.inflation
            for k in used[1:]:
                term = terms[k]
                if term.oldest < oldest:
                    oldest = term.oldest
                if term.since > since:
                    since = term.since
                if term.inflation > inflation:
                    inflation = term.inflation
            results.append(Partial(*sets, oldest, since, inflation, summed[place]))
        return results.pop(), dict(zip(tree, results, strict=True))

    def _plan(self, tree: tuple[int, ...], senders: list[int], terms: list[Partial]) -> None:
        """Choose the terms of each eta, and last of W."""
        self._sets, chosen = [], []
        for receiver in (*tree, None):
            heard = pooled = alone = accused = 0
            used = []
            for k, term in enumerate(terms):
                if senders[k] != receiver and not heard & term.heard:
                    used.append(k)
                    heard |= term.heard
                    pooled |= term.pooled
                    alone |= term.alone
                    accused |= term.accused
            self._sets.append((heard, pooled, alone, accused))
            chosen.append(used)
        shape = [self._model.row_ids(term.pooled, term.alone) for term in terms], chosen
        if shape != self._shape:
            self._shape, self._layout = shape, _lay_out(*shape)


def _lay_out(ids: list[tuple[int, ...]], chosen: list[list[int]]) -> _Layout:
    """`ids` are the rows that each term has, and `chosen` the terms of each sum."""
    offsets = [0, *accumulate(map(len, ids))]
    sources: list[int] = []
    targets: list[int] = []
    places = [slice(0, 0)]
    for used in chosen:
        first, rows = places[-1].stop, sorted(set().union(*(ids[k] for k in used)))
        target = dict(zip(rows, count(first)))
        places.append(slice(first, first + len(rows)))
        for k in used:
            sources += range(offsets[k], offsets[k + 1])
            targets += map(target.__getitem__, ids[k])
    height = places[-1].stop
    if height * offsets[-1] <= _DENSE:
        ones = np.zeros((height, offsets[-1]))
        ones[targets, sources] = 1
        return _Layout(ones.dot, places[1:])
    order = np.argsort(targets, kind="stable")
    gather, starts = (
        np.take(sources, order),
        np.searchsorted(np.take(targets, order), range(height)),
    )
    return _Layout(lambda rows: np.add.reduceat(rows.take(gather, 0), starts), places[1:])
