"""Spanning trees, and sets of nodes held as the bits of an integer: bit k is node k, from 0."""

from collections.abc import Container, Sequence

import numpy as np

from dsst_agents.core.arrays import Array


def members(nodes: int) -> list[int]:
    """The positions of the set bits, which is how sets of nodes are held."""
    found = []
    while nodes:
        found.append(top := nodes.bit_length() - 1)
        nodes ^= 1 << top
    return found[::-1]


def flags(nodes: int, p: int) -> Array:
    """The same as p Booleans."""
    packed = np.frombuffer(nodes.to_bytes((p + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=p, bitorder="little").view(bool)


def spanning_tree(
    neighbours: Sequence[Sequence[int]], root: int, down: Container[tuple[int, int]] = ()
) -> dict[int, int]:
    """The parent of each node that `root` reaches, nearest first; the root's parent is -1."""
    parents = {root: -1}
    queue = [root]
    for node in queue:
        for other in neighbours[node]:
            if other not in parents and (node, other) not in down:
                parents[other] = node
                queue.append(other)
    return parents
