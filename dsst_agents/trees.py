"""Breadth-first spanning trees, the same at every node that knows the same links."""

from collections.abc import Container, Sequence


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


def members(nodes: int) -> list[int]:
    """The positions of the set bits, which is how sets of nodes are held."""
    return [k for k, bit in enumerate(bin(nodes)[:1:-1]) if bit == "1"]
