"""`RawGraph`, which every graph reader returns, and the ways to build one."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, show
from dsst_agents.formats.rows import counts


class Weight(NamedTuple):
    source: int
    target: int
    directed: bool
    value: object  # as written; None if the link has none


@dataclass
class RawGraph:
    """A graph as its source lists it, before links are merged and the node count is checked."""

    labels: list[str]  # one per node, in order
    links: list[tuple[int, int]] = field(default_factory=list)  # undirected; nodes count from 0
    arcs: list[tuple[int, int]] = field(default_factory=list)  # links with a direction
    notes: list[str] = field(default_factory=list)
    weights: list[Weight] = field(default_factory=list)  # empty, or one for each link and arrow
    only_numbers: bool = False  # the labels just count the nodes, and are not kept
    says_two_way: bool = False  # its format says so of `links`; a mere list of pairs does not


def check_counts(nodes: int, links: int) -> None:
    if nodes > limits.NODES or links > limits.LINKS:
        raise InputProblem(
            f"the graph is above the limit of {limits.NODES:,} nodes or {limits.LINKS:,} links; "
            "give a smaller one"
        )


def from_declared(
    nodes: Iterable[tuple[Hashable, str]], links: Iterable[tuple[Hashable, Hashable, bool, object]]
) -> RawGraph:
    """Build a graph from nodes as (id, label) and links as (source, target, directed, weight)."""
    graph, index = RawGraph([]), {}
    for name, label in nodes:
        if name in index:
            raise InputProblem(f"two nodes have the id {show(name)}; give each its own")
        index[name] = len(graph.labels)
        graph.labels.append(label)
    for source, target, directed, weight in links:
        for end in (source, target):
            if end not in index:
                raise InputProblem(f"a link ends at {show(end)}, which is not a node; declare it")
        (graph.arcs if directed else graph.links).append((index[source], index[target]))
        graph.weights.append(Weight(index[source], index[target], directed, weight))
    return graph


def _numbers(names: Sequence[str]) -> list[int] | None:
    """Return the names as numbers if they are 1 to p, or 0 to p - 1, in any order."""
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 10]
    return numbers if len(numbers) == len(names) and counts(sorted(numbers)) else None


def from_ids(
    nodes: Sequence[tuple[str, str]],
    links: Iterable[tuple[str, str, bool, object]],
    by_number: bool,
) -> RawGraph:
    """Build a graph like `from_declared`, but sort the nodes if their labels or ids number them.

    Labels take precedence, because networkx writes a node's name as its GML label and makes up ids.
    A node without a label takes its id as one, unless the ids only count the nodes.
    """
    ids, labels = [id for id, _ in nodes], [label for _, label in nodes]
    by_label, by_id = _numbers(labels), _numbers(ids)
    numbers = (by_label or by_id) if by_number else None
    named = [
        (id, label or ("" if by_id or re.fullmatch(r"n\d+", id) else id)) for id, label in nodes
    ]
    order = sorted(range(len(nodes)), key=numbers.__getitem__) if numbers else range(len(nodes))
    graph = from_declared((named[index] for index in order), links)
    graph.only_numbers = by_number and bool(by_label)
    graph.says_two_way = bool(graph.links)
    if numbers and not counts(numbers):
        graph.notes.append(
            f"its nodes are numbered by their {'labels' if by_label else 'ids'}"
            f"{', with 0 as node 1' if 0 in numbers else ''}, which are not in the file's order; "
            "for that order, write {file: ..., numbering: file}"
        )
    return graph


def from_pairs(
    pairs: Sequence[Sequence[Any]],
    count: int,
    nodes: Sequence[Any] = (),
    directed: bool = False,
    by_number: bool = True,
) -> RawGraph:
    """Build a graph from (name, name) or (name, name, weight). `nodes` adds unlinked nodes.

    Names that number the nodes keep their order. Any others become labels, and their nodes are
    numbered as they first appear.
    """
    names = list(dict.fromkeys([*nodes, *(end for pair in pairs for end in pair[:2])]))
    numbered = all(isinstance(name, int | np.integer) for name in names)
    first = 0 if 0 in names else 1
    links = ((source, target, directed, next(iter(rest), None)) for source, target, *rest in pairs)
    if numbered and all(first <= name < first + count for name in names):
        order = [*(() if by_number else names), *range(first, first + count)]
        graph = from_declared(((name, "") for name in dict.fromkeys(order)), links)
        if first == 0 and by_number:
            graph.notes.append("its nodes count from 0; here they count from 1, so 0 is node 1")
        return graph
    graph = from_declared(((name, str(name)) for name in names), links)
    if numbered:
        graph.notes.append(
            f"its nodes are not numbered 1 to {count}, so they are numbered as they first appear, "
            "with their old numbers as labels"
        )
    return graph


def from_networkx(network: Any, count: int) -> RawGraph:
    check_counts(len(network), network.number_of_edges())
    nodes = list(network)
    if all(isinstance(node, str) for node in nodes) and _numbers(nodes):  # as read_graphml has them
        named = [(node, str(label)) for node, label in network.nodes(data="label", default="")]
        links = (
            (i, j, network.is_directed(), weight) for i, j, weight in network.edges(data="weight")
        )
        graph = from_ids(named, links, by_number=True)
        graph.notes = [note.partition(", which")[0] for note in graph.notes]
        return graph
    pairs = list(network.edges(data="weight"))
    graph = from_pairs(pairs, min(count, len(nodes)), nodes, network.is_directed())
    for position, node in enumerate(nodes if any(graph.labels) else sorted(nodes)):
        graph.labels[position] = str(network.nodes[node].get("label", graph.labels[position]))
    return graph


def is_adjacency(values: Any, count: int) -> bool:
    """Tell whether a table of numbers is an adjacency matrix rather than a list of edges."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        return False
    if len(values) == 2:
        return count == 2 and bool((values == 0).any())
    plain = (values == values.T).all() or not values.diagonal().any()
    if plain or np.isin(values, (0, 1)).all():
        return True
    ends = values[:, :2]  # a table of branches may happen to be square
    listed = np.isfinite(ends).all() and not (ends % 1).any() and (ends[:, 0] != ends[:, 1]).all()
    numbered = counts(values[:, 0].tolist())
    return len(values) == count > 3 and not listed and not numbered


def from_adjacency(
    matrix: Any, labels: Sequence[str] | None = None, by_number: bool = True
) -> RawGraph:
    """Build a graph with a link for each non-zero entry. `matrix` may be sparse."""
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
    values = np.ravel((matrix if is_dense else matrix.tocsr())[rows, columns]) if len(rows) else ()
    ends = zip(rows.tolist(), columns.tolist(), values, strict=True)
    links = ((str(i), str(j), True, float(weight)) for i, j, weight in ends)
    names = [(str(index), label) for index, label in enumerate(labels or [""] * count)]
    graph = from_ids(names, links, by_number)
    graph.only_numbers = bool(labels and _numbers(labels))
    return graph
