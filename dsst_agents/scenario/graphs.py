"""Reading `network.graph`, `extra_links` and `labels` into one simple graph.

The graph may be a named family such as a ring. Random families are connected and follow a seed.
"""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells, limits, problems, rawgraph
from dsst_agents.formats.literals import as_list, is_list, is_literal, parse_literal
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing, show
from dsst_agents.formats.rawgraph import RawGraph, Weight
from dsst_agents.formats.text import locate
from dsst_agents.scenario import graphsources, schema
from dsst_agents.scenario.fields import choice, text, validate
from dsst_agents.scenario.matrices import in_file
from dsst_agents.scenario.nodes import Names, clean_label

Edge = tuple[int, int]
Edges = Iterable[tuple[int, int]]

FAMILIES: tuple[str, ...] = get_args(schema.Family)
_OPTIONS = {
    "ring": ("degree", "directed"),
    "grid": ("rows", "columns"),
    "random-regular": ("degree", "seed"),
    "geometric": ("degree", "radius", "seed"),
    "small-world": ("degree", "rewire", "seed"),
}
_DRAWS = 100  # random graphs to try for a connected one, before asking for a higher degree


class Graph(NamedTuple):
    """The communication graph of a scenario, with nodes counted from 0."""

    edges: tuple[Edge, ...]  # sorted
    labels: tuple[str, ...]
    written: list[Weight]  # the weights as written; they are checked only if a run uses them
    absent_directions: tuple[Edge, ...] = ()  # as in `Scenario`

    @property
    def is_weighted(self) -> bool:
        return any(_as_number(each.value) != 1 for each in self.written)

    def weights(self) -> Array:
        """Return each edge's weight. The default is 1, and the weights of parallel links add."""
        if all(each.value is None for each in self.written):
            raise InputProblem("the graph has none; write its links as [1, 2, 0.5], or remove this")
        texts = [each.value.strip() for each in self.written if isinstance(each.value, str)]
        marks = [[m for m in ".," if cells.to_number(each, m) is not None] for each in texts]
        decimal = "," if [","] in marks else "."
        doubts = [
            each for each, fit in zip(texts, marks, strict=True) if "," in each and len(fit) > 1
        ]
        if doubts and ["."] not in marks and [","] not in marks:
            raise InputProblem(
                f"the comma in the weight {show(doubts[0])} may be a decimal mark or may group "
                "thousands; write it without one"
            )
        ways: dict[Edge, float] = defaultdict(float)
        for i, j, directed, value in self.written:
            weight = _as_number(value, decimal)
            if i != j and not 0 < weight < math.inf:
                raise InputProblem(
                    f"the link {i + 1}-{j + 1} has the weight {show(value)}; "
                    "make it a positive number"
                )
            ways[i, j] += weight
            ways[j, i] += 0 if directed else weight
        for i, j in self.edges:
            if not math.isclose(ways[i, j], ways[j, i]):
                raise InputProblem(
                    f"the link {i + 1}-{j + 1} weighs {ways[i, j]:g} one way and {ways[j, i]:g} "
                    "the other; make them equal"
                )
        return np.array([ways[edge] for edge in self.edges])


def _as_number(weight: object, decimal: str = ".") -> float:
    """Convert a weight as it was written to a number, or to NaN if it is not one."""
    if isinstance(weight, str):
        readings = (cells.to_number(weight.strip(), mark) for mark in (decimal, *".,"))
        return next((number for number in readings if number is not None), math.nan)
    return 1.0 if weight is None else float(weight) if isinstance(weight, Real) else math.nan


def read_graph(network: schema.Network, count: int, seed: int, context: Context) -> Graph:
    """Read the graph from a family, a file or an object, and check that it has `count` nodes."""
    with at("labels"):
        labels = None if network.labels is None else _labels(network.labels, count)
    raw, source, directed = network.graph, "", False
    with at("graph"):
        if isinstance(raw, str) and _names_family(raw, context):
            raw = {"kind": choice(raw, FAMILIES)}
        if isinstance(raw, str) and is_literal(raw):
            raw = parse_literal(raw)
        if isinstance(raw, str | os.PathLike):
            raw = {"file": raw}
        if isinstance(raw, Mapping) and "file" in raw:
            given = validate(schema.GraphFile, raw)
            graph, source = graphsources.from_file(given, count, context), given.file
            directed = given.directed
        elif isinstance(raw, Mapping) and "edges" in raw:
            listed = validate(schema.GraphEdges, raw)
            with at("edges"):
                graph = graphsources.from_inline(listed.edges, count, labels, listed.directed)
            directed = listed.directed
        elif isinstance(raw, Mapping) and "branch" in raw:
            graph = graphsources.from_case(raw, count)
        elif isinstance(raw, Mapping):
            directed = validate(schema.GraphFamily, raw).directed
            pairs = family_edges(raw, count, seed)
            links = {(i, j) if directed else (min(i, j), max(i, j)) for i, j in pairs}
            graph = RawGraph([""] * count, list(links))
        elif hasattr(raw, "is_directed"):
            graph = rawgraph.from_networkx(raw, count)
            directed = set(graph.arcs) != {(j, i) for i, j in graph.arcs}
        else:
            graph = graphsources.from_inline(raw, count, labels)
        graph.labels = [clean_label(label) for label in graph.labels]
        with in_file(source):
            _check_count(graph, count)
            if directed:
                _give_directions(graph)
            ways = _merge(graph, directed)
    if labels and len(set(labels)) == count and set(labels) == set(graph.labels):
        place = {label: index for index, label in enumerate(labels)}  # the labels set the order
        order = [place[label] for label in graph.labels]
        ways = {(order[i], order[j]) for i, j in ways}
        graph.weights = [
            Weight(order[i], order[j], one_way, w) for i, j, one_way, w in graph.weights
        ]
    labels = labels or ([""] * count if graph.only_numbers else graph.labels)
    if clashes := Names(labels).clashes():
        graph.notes.append(
            f"some labels are the numbers of other nodes: {listing(clashes, 6)}. A bare "
            f"{clashes[0]} means node {clashes[0]}; for the label, write label={clashes[0]}"
        )
    if shared := [show(name) for name, n in Counter(labels).items() if name and n > 1]:
        graph.notes.append(f"nodes that share a label were kept apart: {listing(shared)}")
    for note in graph.notes:
        context.note(f"{source or 'network.graph'}: {note}")
    with at("extra_links"):
        extra = _extra_links(network.extra_links, Names(labels), directed) - ways
    weights = [*graph.weights, *(Weight(i, j, True, None) for i, j in sorted(extra))]
    ways |= extra
    edges = sorted({(min(way), max(way)) for way in ways})
    absent = sorted((j, i) for i, j in ways if (j, i) not in ways)
    return Graph(tuple(edges), tuple(labels), weights, tuple(absent))


def _give_directions(graph: RawGraph) -> None:
    """Let each link lead from its first node to its second, unless its source says otherwise."""
    if not graph.says_two_way:
        graph.arcs, graph.links = graph.arcs + graph.links, []
        graph.weights = [weight._replace(directed=True) for weight in graph.weights]
    elif not graph.arcs:
        raise InputProblem(
            "its own format says that every link works both ways; save it as a directed graph or "
            "as an edge list, or remove directed: true"
        )


def _extra_links(raw: object, names: Names, directed: bool) -> set[Edge]:
    """Return the (sender, receiver) of each direction that is added."""
    links = set()
    for i, j in names.any_pairs([] if raw is None else raw):
        if i == j:
            raise InputProblem(f"links node {i} to itself; name two nodes, as in [[1, 2]]")
        links.add((i - 1, j - 1))
    return links if directed else links | {(j, i) for i, j in links}


def _names_family(word: str, context: Context) -> bool:
    if word in FAMILIES:
        return True
    return bool(re.fullmatch(r"[A-Za-z _-]+", word)) and not os.path.isfile(locate(word, context))


def _labels(raw: Any, count: int) -> list[str]:
    if not is_list(raw) or len(raw) != count:
        found = counted(len(raw), "label") if is_list(raw) else show(raw)
        raise InputProblem(
            f"expected a list of {counted(count, 'label')}, one per node, not {found}"
        )
    return ["" if label is None else clean_label(text(label)) for label in as_list(raw)]


def _check_count(graph: RawGraph, count: int) -> None:
    nodes = len(graph.labels)
    if nodes > count and (pair := problems.lookalikes(graph.labels)):
        raise InputProblem(
            f"the graph has {nodes} nodes but the plant's sensors are at {count}, and "
            f"{show(pair[0])} and {show(pair[1])} look like one node; write it one way"
        )
    if nodes != count:
        named = f" (the graph's are {listing(graph.labels)})" if all(graph.labels) and nodes else ""
        cure = "with [] for a node without one" if nodes > count else "with several at a node"
        raise InputProblem(
            f"the graph has {counted(nodes, 'node')} but the plant's sensors are at {count}"
            f"{named}; "
            f"give C a row per node, or list each node's rows in plant.sensors, {cure}"
        )


def _merge(graph: RawGraph, directed: bool) -> set[Edge]:
    """Return each (sender, receiver) once. Unless `directed`, refuse a link without a reverse."""

    def name(node: int) -> str:
        label, number = graph.labels[node], str(node + 1)
        return number if label in ("", number) else f"{number} ({label})"

    ways = Counter([*graph.arcs, *graph.links, *((j, i) for i, j in graph.links)])
    lone = [f"{name(i)} to {name(j)}" for i, j in sorted(ways) if (j, i) not in ways]
    if lone and not directed:
        raise InputProblem(
            f"the graph is directed, and these links have no way back: {listing(lone, 6)}; "
            "add the reverse links, or write directed: true beside the graph's file or edges"
        )
    if loops := sorted(i for i, j in ways if i == j):
        nodes = listing([name(node) for node in loops], 6)
        graph.notes.append(f"dropped the self-loops at {counted(len(loops), 'node')}: {nodes}")
    edges = {(i, j) for i, j in ways if i < j or (directed and i > j)}
    if parallel := sorted(edge for edge in edges if ways[edge] > 1):
        extra = counted(sum(ways[edge] - 1 for edge in parallel), "parallel link")
        pairs = listing([f"{name(i)} and {name(j)}" for i, j in parallel], 6)
        graph.notes.append(f"merged {extra}, between {pairs}")
    return {(i, j) for i, j in ways if i != j}


def family_edges(raw: object, count: int, seed: int) -> Edges:
    """Generate the links of a named family among nodes 0 to count - 1."""
    given = validate(schema.GraphFamily, raw)
    with at("kind"):
        kind = choice(given.kind, FAMILIES)
    options = _OPTIONS.get(kind, ())
    for key in sorted(given.model_fields_set - {"kind", "seed", *options}):
        raise InputProblem(
            f"a {kind} graph takes {listing(options) or 'no options'}; remove it", key
        )
    seed = seed if given.seed is None else given.seed
    if kind == "grid":
        return _grid(count, given.rows, given.columns)
    if kind == "path" or count == 1:
        return [(i, i + 1) for i in range(count - 1)]
    if kind == "star":
        return [(0, i) for i in range(1, count)]
    if kind == "geometric":
        return _geometric(count, given, seed)

    usual = {"ring": 2, "complete": count - 1}.get(kind, 4)
    degree = given.degree or min(usual, count - 1)
    _check_size(count * min(degree, count - 1) / 2)
    if degree >= count > 2:
        raise InputProblem(
            f"is {degree}, but each node has only {count - 1} others to link to", "degree"
        )
    if given.directed:  # half of a ring's links lead in, and half out
        degree = given.degree or 2
    elif degree >= count - 1:
        return combinations(range(count), 2)
    if kind == "random-regular":
        return _random_regular(count, degree, seed)
    if degree % 2:
        raise InputProblem(f"a {kind} graph has as many links each way; make it even", "degree")
    if kind == "ring":
        return [(i, (i + k) % count) for i in range(count) for k in range(1, degree // 2 + 1)]
    import networkx as nx

    rewire = 0.1 if given.rewire is None else given.rewire
    try:
        return list(nx.connected_watts_strogatz_graph(count, degree, rewire, _DRAWS, seed).edges)
    except nx.NetworkXError:
        raise InputProblem(f"none of {_DRAWS} draws was connected; raise degree") from None


def _check_size(links: float) -> None:
    if links > limits.LINKS:
        raise InputProblem(
            f"about {links:,.0f} links are above the limit of {limits.LINKS:,}; use a sparser graph"
        )


def _grid(count: int, rows: int | None, columns: int | None) -> Edges:
    """Link a grid, numbered row by row. The last row may be short unless both sides are given."""
    if rows and columns and rows * columns != count:
        raise InputProblem(
            f"a {rows} x {columns} grid does not fit the plant's {counted(count, 'node')}; "
            "change one side, or leave it out"
        )
    width = columns or math.ceil(count / (rows or math.isqrt(count)))
    across = [(i, i + 1) for i in range(count - 1) if (i + 1) % width]
    return across + [(i, i + width) for i in range(count - width)]


def _random_regular(count: int, degree: int, seed: int) -> Edges:
    import networkx as nx

    if degree == 1 or count * degree % 2:
        raise InputProblem(
            f"no connected graph of {count} nodes has degree {degree}; use {degree + 1}", "degree"
        )
    rng = np.random.default_rng(seed)
    if degree == 2:  # few such graphs are connected, and those are rings
        order = rng.permutation(count).tolist()
        return zip(order, order[1:] + order[:1], strict=True)
    dense = 2 * degree > count  # graph stalls on these, so draw the links that are absent
    for draw in rng.integers(2**32, size=_DRAWS).tolist():
        graph = nx.random_regular_graph(count - 1 - degree if dense else degree, count, draw)
        graph = nx.complement(graph) if dense else graph
        if nx.is_connected(graph):
            return list(graph.edges)
    raise InputProblem(f"none of {_DRAWS} draws was connected; raise degree")


def _geometric(count: int, given: schema.GraphFamily, seed: int) -> Edges:
    """Link random points in the unit square within a radius, and add their shortest tree."""
    import networkx as nx
    from scipy.spatial import Delaunay, KDTree

    if given.radius and given.degree:
        raise InputProblem("give radius or degree, not both")
    points = np.random.default_rng(seed).random((count, 2))
    radius = min(given.radius or math.sqrt((given.degree or 6) / (math.pi * count)), 2.0)
    _check_size(count * (count - 1) / 2 * min(1.0, math.pi * radius**2))
    edges: list[Any] = KDTree(points).query_pairs(radius, output_type="ndarray").tolist()

    # The shortest links that connect points are all sides of their Delaunay triangles.
    cells = Delaunay(points).simplices.tolist() if count > 3 else [range(count)]
    sides = nx.Graph()
    for cell in cells:
        for i, j in combinations(cell, 2):
            sides.add_edge(i, j, weight=math.dist(points[i], points[j]))
    return edges + list(nx.minimum_spanning_edges(sides, data=False))
