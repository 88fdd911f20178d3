"""The `consensus` tracker: exact sums over a spanning tree, one message per neighbour per tick.

    W_i    = phi_i + sum_j b_ij           over i's neighbours in the tree
    eta_ij = phi_i + sum_(k != j) b_ik    sent to j
    b_ij   = F^age eta_ji                 the newest that came from j

W is exact as soon as news has crossed the tree, and holds nothing older, so no error and no spoof
outlives its cause. Two partial sums that share a node are never added. Hence W is at every tick
precisely the sum over the sensors that it names, even while the nodes disagree about the tree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsst_agents.agent.messages import Partial
from dsst_agents.agent.model import Model
from dsst_agents.packing import Array

_DENSE = 20_000  # entries up to which a matrix of ones adds rows quickest


class _Sum(NamedTuple):
    terms: list[int]
    sets: tuple[int, int, int, int]  # heard, pooled, alone, accused
    rows: slice


class _Plan(NamedTuple):
    """How to form W and every eta from the terms' rows, stacked, all at once."""

    sums: list[_Sum]
    add: Callable[[Array], Array]


class Consensus:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.b: dict[int, tuple[int, Partial]] = {}
        self._key: object = None
        self._plan: _Plan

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
            self._key, self._plan = key, self._make_plan(tree, senders, terms)
        plan = self._plan
        summed = plan.add(np.concatenate(rows))

        results = []
        for indices, sets, place in plan.sums:
            oldest, since, inflation = phi.oldest, phi.since, phi.inflation
            for k in indices:
                term = terms[k]
                if term.oldest < oldest:
                    oldest = term.oldest
                if term.since > since:
                    since = term.since
                if term.inflation > inflation:
                    inflation = term.inflation
            results.append(Partial(*sets, oldest, since, inflation, summed[place]))
        return results.pop(), dict(zip(tree, results, strict=True))

    def _make_plan(self, tree: tuple[int, ...], senders: list[int], terms: list[Partial]) -> _Plan:
        ids = [self._model.row_ids(term.pooled, term.alone) for term in terms]
        offsets = np.cumsum([0, *map(len, ids)]).tolist()
        sums: list[_Sum] = []
        gather: list[int] = []
        starts: list[int] = []
        for receiver in (*tree, None):
            heard = pooled = alone = accused = 0
            used: list[int] = []
            sources: dict[int, list[int]] = {}
            for k, term in enumerate(terms):
                if senders[k] != receiver and not heard & term.heard:
                    used.append(k)
                    heard |= term.heard
                    pooled |= term.pooled
                    alone |= term.alone
                    accused |= term.accused
                    for place, row in enumerate(ids[k], offsets[k]):
                        sources.setdefault(row, []).append(place)
            first = len(starts)
            for row in sorted(sources):
                starts.append(len(gather))
                gather += sources[row]
            sums.append(_Sum(used[1:], (heard, pooled, alone, accused), slice(first, len(starts))))
        return _Plan(sums, _adder(np.array(gather, int), np.array(starts, int), offsets[-1]))


def _adder(gather: Array, starts: Array, count: int) -> Callable[[Array], Array]:
    """Maps `count` rows to the sums of the runs of `gather` that begin at `starts`."""
    if len(starts) * count > _DENSE:
        return lambda rows: np.add.reduceat(rows.take(gather, 0), starts)
    ones = np.zeros((len(starts), count))
    ones[np.repeat(np.arange(len(starts)), np.diff(starts, append=len(gather))), gather] = 1
    return ones.dot
