"""The fewest nodes that cut a graph, and links that would prevent it.

This is Even's test for vertex connectivity. Put the nodes in any order. A set of fewer than k nodes
that cuts the graph separates two of the first k, or a later node from all that come before it. By
Menger's theorem, each of those questions takes at most k searches for an augmenting path.

In a random order, a search soon meets an earlier node, so the test visits few nodes for each. The
routines of networkx solve a flow on the whole graph for each node, and know no trusted nodes.
"""

import random
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Container, Iterable, Iterator
from typing import NamedTuple

import networkx as nx

Edge = tuple[int, int]

# In the flow network a node is an arc from its entrance to its exit, with room for one path.
_ENTRANCE, _EXIT = 0, 1
_Port = tuple[int, int]  # a node, and one of those two


class Cut(NamedTuple):
    """Without `nodes`, no path leads from `side` to the other nodes."""

    nodes: list[int]
    side: set[int]


def smallest_cut(p: int, edges: Iterable[Edge], trusted: Collection[int], most: int) -> Cut | None:
    """Find the fewest untrusted nodes that cut a graph of p nodes, if `most` or fewer do.

    >>> smallest_cut(4, [(0, 1), (1, 2), (2, 3)], trusted=[1], most=2).nodes
    [2]
    """
    graph, smallest = _Graph(p, edges, trusted), None
    for question in _questions(p, most):
        if cut := graph.separate(*question, most):
            smallest, most = cut, len(cut.nodes) - 1
    return smallest


def links_to_add(p: int, edges: Collection[Edge], trusted: Collection[int], s: int) -> list[Edge]:
    """Find links with which no s untrusted nodes cut a connected graph. None is redundant.

    Each joins the two sides of a cut, at nodes that have few links and are far from each other.
    Those are the likeliest to be on opposite sides of other cuts too.

    >>> links_to_add(4, [(0, 1), (1, 2), (2, 3)], trusted=[], s=1)
    [(0, 3)]
    """
    graph, added = _Graph(p, edges, trusted), []
    original, neighbours = nx.Graph(list(edges)), graph.neighbours
    for question in _questions(p, s):  # a new link undoes no earlier answer
        while cut := graph.separate(*question, s):
            hops = nx.single_source_shortest_path_length(original, cut.nodes[0])
            i = min(cut.side, key=lambda k: (len(neighbours[k]), -hops[k], k))
            hops = nx.single_source_shortest_path_length(original, i)
            beyond = hops.keys() - cut.side - set(cut.nodes)
            j = min(beyond, key=lambda k: (len(neighbours[k]), -hops[k], k))
            graph.link(i, j)
            added.append((min(i, j), max(i, j)))
    needed = []
    for i, j in added:
        graph.unlink(i, j)
        # Any cut that this opens lies between the link's two ends.
        if min(len(neighbours[i]), len(neighbours[j])) <= s and not trusted:
            is_needed = True
        else:
            is_needed = graph.separate(i, {j}, j, s) is not None
        if is_needed:
            graph.link(i, j)
            needed.append((i, j))
    return sorted(needed)


def _questions(p: int, most: int) -> Iterator[tuple[int, Container[int], int | None]]:
    """Yield what to separate, as `_Graph.separate` takes it, to find any cut of `most` nodes."""
    order = random.Random(0).sample(range(p), p)
    earlier: set[int] = set()
    for node in order:
        if len(earlier) > most:
            yield node, earlier, None
        else:
            yield from ((node, {other}, other) for other in sorted(earlier))
        earlier.add(node)


class _Graph:
    def __init__(self, p: int, edges: Iterable[Edge], trusted: Collection[int]) -> None:
        self.neighbours: list[set[int]] = [set() for _ in range(p)]
        self._trusted = set(trusted)
        for i, j in edges:
            self.link(i, j)

    def link(self, i: int, j: int) -> None:
        self.neighbours[i].add(j)
        self.neighbours[j].add(i)

    def unlink(self, i: int, j: int) -> None:
        self.neighbours[i].remove(j)
        self.neighbours[j].remove(i)

    def separate(
        self, source: int, targets: Container[int], spared: int | None, most: int
    ) -> Cut | None:
        """Find the fewest nodes that meet every path from `source` to `targets`, if `most` do.

        They may be targets, but not `spared`.
        """
        # For each port, the ports from which paths enter it. A later path may turn those back.
        entering: dict[_Port, Counter[_Port]] = defaultdict(Counter)
        for _ in range(most + 1):
            end, before = self._search(source, targets, spared, entering)
            if end is None:
                side = {node for node, port in before if port == _EXIT}
                return Cut(sorted({node for node, _ in before} - side), side)
            while (start := before[end]) is not None:
                if entering[start][end]:
                    entering[start] -= Counter([end])
                else:
                    entering[end][start] += 1
                end = start
        return None

    def _search(
        self,
        source: int,
        targets: Container[int],
        spared: int | None,
        entering: dict[_Port, Counter[_Port]],
    ) -> tuple[_Port | None, dict[_Port, _Port | None]]:
        """Return the end of a shortest augmenting path, and the port before each that was seen."""
        before: dict[_Port, _Port | None] = {(source, _EXIT): None}
        queue = deque(before)
        while queue:
            node, port = here = queue.popleft()
            ahead = list(entering.get(here, ()))
            if port == _EXIT:
                ahead += [(other, _ENTRANCE) for other in self.neighbours[node]]
            elif node == spared or node in self._trusted or not entering.get((node, _EXIT)):
                ahead.append((node, _EXIT))
            for there in ahead:
                if there not in before:
                    before[there] = here
                    if there[1] == _EXIT and there[0] in targets:
                        return there, before
                    queue.append(there)
        return None, before
