"""A graph as its source lists it, before anything is merged or checked."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, show


class Weight(NamedTuple):
    source: int
    target: int
    directed: bool
    value: object  # as written; None if the link has none


@dataclass
class Drawing:
    labels: list[str]  # one per node, in order
    links: list[tuple[int, int]] = field(default_factory=list)  # from 0
    arrows: list[tuple[int, int]] = field(default_factory=list)  # links with a direction
    notes: list[str] = field(default_factory=list)
    weights: list[Weight] = field(default_factory=list)  # empty, or one for each link and arrow


def check_counts(nodes: int, links: int) -> None:
    if nodes > limits.NODES or links > limits.LINKS:
        raise InputProblem(
            f"the graph is above the limit of {limits.NODES:,} nodes or {limits.LINKS:,} links; "
            "give a smaller one"
        )


def from_declared(
    nodes: Iterable[tuple[Hashable, str]], links: Iterable[tuple[Hashable, Hashable, bool, object]]
) -> Drawing:
    """From (id, label) in order, and (source, target, directed, weight) by id."""
    drawing, index = Drawing([]), {}
    for name, label in nodes:
        if name in index:
            raise InputProblem(f"two nodes have the id {show(name)}; give each its own")
        index[name] = len(drawing.labels)
        drawing.labels.append(label)
    for source, target, directed, weight in links:
        for end in (source, target):
            if end not in index:
                raise InputProblem(f"a link ends at {show(end)}, which is not a node; declare it")
        (drawing.arrows if directed else drawing.links).append((index[source], index[target]))
        drawing.weights.append(Weight(index[source], index[target], directed, weight))
    return drawing


def from_pairs(
    pairs: Sequence[Sequence[Any]], count: int, nodes: Sequence[Any] = (), directed: bool = False
) -> Drawing:
    """From links between names, each perhaps with a weight.

    Names that number the nodes keep their order. Any others become labels, and their nodes are
    numbered as they first appear.
    """
    names = list(dict.fromkeys([*nodes, *(end for pair in pairs for end in pair[:2])]))
    numbered = all(isinstance(name, int | np.integer) for name in names)
    first = 0 if 0 in names else 1
    links = ((source, target, directed, next(iter(rest), None)) for source, target, *rest in pairs)
    if numbered and all(first <= name < first + count for name in names):
        order = sorted(names) if nodes else range(first, first + count)
        drawing = from_declared(((name, "") for name in order), links)
        if first == 0:
            drawing.notes.append("its nodes count from 0; here they count from 1, so 0 is node 1")
        return drawing
    drawing = from_declared(((name, str(name)) for name in names), links)
    if numbered:
        drawing.notes.append(
            f"its nodes are not numbered 1 to {count}, so they are numbered as they first appear, "
            "with their old numbers as labels"
        )
    return drawing


def from_networkx(graph: Any, count: int) -> Drawing:
    check_counts(len(graph), graph.number_of_edges())
    drawing = from_pairs(list(graph.edges(data="weight")), count, list(graph), graph.is_directed())
    order = list(graph) if any(drawing.labels) else sorted(graph)
    for position, node in enumerate(order):
        drawing.labels[position] = str(graph.nodes[node].get("label", drawing.labels[position]))
    return drawing


def is_adjacency(values: Any, count: int) -> bool:
    """Whether a table of numbers is an adjacency matrix, and not a list of edges."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        return False
    if len(values) == 2:
        return count == 2 and bool((values == 0).any())
    plain = (values == values.T).all() or not values.diagonal().any()
    return bool(plain or np.isin(values, (0, 1)).all() or len(values) == count > 3)


def from_adjacency(matrix: Any, labels: Sequence[str] | None = None) -> Drawing:
    """Any entry but zero is a link. `matrix` may be sparse."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputProblem(
            f"an adjacency matrix is square, not {' x '.join(map(str, matrix.shape))}"
        )
    count = matrix.shape[0]
    is_dense = isinstance(matrix, np.ndarray)
    entries = matrix if is_dense else matrix.tocoo().data
    if not np.isfinite(entries).all():
        raise InputProblem("the adjacency matrix has an empty or NaN entry; write 0 for no link")
    check_counts(count, int(np.count_nonzero(entries)) // 2)
    rows, columns = matrix.nonzero()
    named = labels and not all(label.isdecimal() for label in labels)
    values = np.ravel((matrix if is_dense else matrix.tocsr())[rows, columns]) if len(rows) else ()
    arrows = list(zip(rows.tolist(), columns.tolist(), strict=True))
    return Drawing(
        list(labels or ()) if named else [""] * count,
        arrows=arrows,
        weights=[Weight(*ends, True, float(w)) for ends, w in zip(arrows, values, strict=True)],
    )
