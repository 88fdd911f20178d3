"""`network.graph` and `network.labels`: from any source to one simple undirected graph."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells, drawings
from dsst_agents.formats.drawings import Drawing, Weight
from dsst_agents.formats.literals import as_list, is_list, is_literal, parse_literal
from dsst_agents.formats.problems import (
    Context,
    InputProblem,
    at,
    counted,
    listing,
    lookalikes,
    show,
)
from dsst_agents.formats.text import locate
from dsst_agents.scenario import graphsources, schema
from dsst_agents.scenario.families import FAMILIES, family_edges
from dsst_agents.scenario.fields import choice, text, validate
from dsst_agents.scenario.matrices import within
from dsst_agents.scenario.nodes import Names, clean_label

Edge = tuple[int, int]


class Graph(NamedTuple):
    edges: tuple[Edge, ...]  # sorted
    labels: tuple[str, ...]
    written: list[Weight]  # they are judged only if a run uses them

    @property
    def is_weighted(self) -> bool:
        return any(_as_number(each.value) != 1 for each in self.written)

    def weights(self) -> Array:
        """One for each edge. A link without one has 1, and those of parallel links add."""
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
    """NaN if it is none."""
    if isinstance(weight, str):
        readings = (cells.to_number(weight.strip(), mark) for mark in (decimal, *".,"))
        return next((number for number in readings if number is not None), math.nan)
    return 1.0 if weight is None else float(weight) if isinstance(weight, Real) else math.nan


def read_graph(network: schema.Network, count: int, seed: int, context: Context) -> Graph:
    """The graph among `count` nodes."""
    with at("labels"):
        labels = None if network.labels is None else _labels(network.labels, count)
    raw, source = network.graph, ""
    with at("graph"):
        if isinstance(raw, str) and _names_family(raw, context):
            raw = {"kind": choice(raw, FAMILIES)}
        if isinstance(raw, str) and is_literal(raw):
            raw = parse_literal(raw)
        if isinstance(raw, str | os.PathLike):
            raw = {"file": raw}
        if isinstance(raw, Mapping) and "file" in raw:
            given = validate(schema.GraphFile, raw)
            drawing, source = graphsources.from_file(given, count, context), given.file
        elif isinstance(raw, Mapping) and "branch" in raw:
            drawing = graphsources.from_case(raw, count)
        elif isinstance(raw, Mapping):
            links = {(min(edge), max(edge)) for edge in family_edges(raw, count, seed)}
            drawing = Drawing([""] * count, list(links))
        elif hasattr(raw, "is_directed"):
            drawing = drawings.from_networkx(raw, count)
        else:
            drawing = graphsources.from_inline(raw, count, labels)
        drawing.labels = [clean_label(label) for label in drawing.labels]
        with within(source):
            _check_count(drawing, count)
            edges = _merge(drawing)
    if labels and len(set(labels)) == count and set(labels) == set(drawing.labels):
        place = {label: index for index, label in enumerate(labels)}  # they set the order, then
        moved = [[place[drawing.labels[end]] for end in edge] for edge in edges]
        edges = {(min(edge), max(edge)) for edge in moved}
        order = [place[label] for label in drawing.labels]
        drawing.weights = [
            Weight(order[i], order[j], one_way, w) for i, j, one_way, w in drawing.weights
        ]
    labels = labels or ([""] * count if drawing.only_numbers else drawing.labels)
    if clashes := Names(labels).clashes():
        drawing.notes.append(
            f"some labels are the numbers of other nodes: {listing(clashes, 6)}. A bare "
            f"{clashes[0]} means node {clashes[0]}; for the label, write label={clashes[0]}"
        )
    if shared := [show(name) for name, n in Counter(labels).items() if name and n > 1]:
        drawing.notes.append(f"nodes that share a label were kept apart: {listing(shared)}")
    for note in drawing.notes:
        context.note(f"{source or 'network.graph'}: {note}")
    return Graph(tuple(sorted(edges)), tuple(labels), drawing.weights)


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


def _check_count(drawing: Drawing, count: int) -> None:
    nodes = len(drawing.labels)
    if nodes > count and (pair := lookalikes(drawing.labels)):
        raise InputProblem(
            f"the graph has {nodes} nodes but the plant's sensors are at {count}, and "
            f"{show(pair[0])} and {show(pair[1])} look like one node; write it one way"
        )
    if nodes != count:
        named = (
            f" (the graph's are {listing(drawing.labels)})" if all(drawing.labels) and nodes else ""
        )
        cure = "with [] for a node without one" if nodes > count else "with several at a node"
        raise InputProblem(
            f"the graph has {counted(nodes, 'node')} but the plant's sensors are at {count}"
            f"{named}; "
            f"give C a row per node, or list each node's rows in plant.sensors, {cure}"
        )


def _merge(drawing: Drawing) -> set[Edge]:
    """One undirected edge for each pair of nodes that is linked both ways."""

    def name(node: int) -> str:
        return f"{node + 1} ({drawing.labels[node]})" if drawing.labels[node] else str(node + 1)

    ways = Counter([*drawing.arrows, *drawing.links, *((j, i) for i, j in drawing.links)])
    if lone := [f"{name(i)} to {name(j)}" for i, j in sorted(ways) if (j, i) not in ways]:
        raise InputProblem(
            f"the graph is directed, and these links have no way back: {listing(lone, 6)}; "
            "nodes must hear each other, so add the reverse links or make the graph undirected"
        )
    if loops := sorted(i for i, j in ways if i == j):
        nodes = listing([name(node) for node in loops], 6)
        drawing.notes.append(f"dropped the self-loops at {counted(len(loops), 'node')}: {nodes}")
    edges = {(i, j) for i, j in ways if i < j}
    if parallel := sorted(edge for edge in edges if ways[edge] > 1):
        extra = counted(sum(ways[edge] - 1 for edge in parallel), "parallel link")
        pairs = listing([f"{name(i)} and {name(j)}" for i, j in parallel], 6)
        drawing.notes.append(f"merged {extra}, between {pairs}")
    return edges
