"""Spanning trees, and sets of nodes held as the bits of an integer: bit k is node k, from 0."""

from collections.abc import Container, Iterable, Sequence

import numpy as np

from dsst_agents.core.arrays import Array


def as_set(nodes: Iterable[int]) -> int:
    """Return the set of these nodes, which are distinct."""
    return sum(1 << node for node in nodes)


def members(nodes: int) -> list[int]:
    """List the nodes in a set, in increasing order."""
    found = []
    while nodes:
        found.append(top := nodes.bit_length() - 1)
        nodes ^= 1 << top
    return found[::-1]


def flags(nodes: int, p: int) -> Array:
    """Convert a set of nodes to p Booleans."""
    packed = np.frombuffer(nodes.to_bytes((p + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=p, bitorder="little").view(bool)


def arcs(
    edges: Iterable[tuple[int, int]], absent_directions: Iterable[tuple[int, int]]
) -> list[tuple[int, int]]:
    """List the (sender, receiver) of each direction that the links have, in order."""
    return sorted({way for i, j in edges for way in ((i, j), (j, i))} - set(absent_directions))


def spanning_tree(
    neighbours: Sequence[Sequence[int]], root: int, down: Container[tuple[int, int]] = ()
) -> dict[int, int]:
    """Return each node's parent in breadth-first order, avoiding links `down`. The root's is -1."""
    parents = {root: -1}
    queue = [root]
    for node in queue:
        for other in neighbours[node]:
            if other not in parents and (node, other) not in down:
                parents[other] = node
                queue.append(other)
    return parents


def diameter(p: int, edges: Iterable[tuple[int, int]]) -> int:
    """Return the most links on a shortest path between two of p nodes, in either direction."""
    neighbours: list[list[int]] = [[] for _ in range(p)]
    for i, j in edges:
        neighbours[i].append(j)
        neighbours[j].append(i)
    longest = 0
    for root in range(p):
        hops = {-1: -1}
        for node, parent in spanning_tree(neighbours, root).items():
            hops[node] = hops[parent] + 1
        longest = max(longest, *hops.values())
    return longest
