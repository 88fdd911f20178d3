"""Graphs by the name of their family. Random ones are connected, and follow from a seed."""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import Any, get_args

import numpy as np

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, at, counted, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate

Edges = Iterable[tuple[int, int]]

FAMILIES: tuple[str, ...] = get_args(schema.Family)
_OPTIONS = {
    "ring": ("degree",),
    "grid": ("rows", "columns"),
    "random-regular": ("degree", "seed"),
    "geometric": ("degree", "radius", "seed"),
    "small-world": ("degree", "rewire", "seed"),
}
_DRAWS = 100


def family_edges(raw: object, count: int, seed: int) -> Edges:
    """The links among nodes 0 to count - 1."""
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
    if degree >= count - 1:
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
    """Numbered row by row. The last row may be short, unless both sides are given."""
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
    dense = 2 * degree > count  # drawing stalls on these, so draw the links that are absent
    for draw in rng.integers(2**32, size=_DRAWS).tolist():
        graph = nx.random_regular_graph(count - 1 - degree if dense else degree, count, draw)
        graph = nx.complement(graph) if dense else graph
        if nx.is_connected(graph):
            return list(graph.edges)
    raise InputProblem(f"none of {_DRAWS} draws was connected; raise degree")


def _geometric(count: int, given: schema.GraphFamily, seed: int) -> Edges:
    """Points in the unit square, linked within a radius; the shortest links join what is apart."""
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
