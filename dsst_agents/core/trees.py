"""Spanning trees that are the same wherever the same links are known."""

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
