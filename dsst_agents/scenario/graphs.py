"""`network.graph` and `network.labels`: from any source to one simple undirected graph."""

import contextlib
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells, drawings, graphfiles
from dsst_agents.formats.arrayfiles import descend
from dsst_agents.formats.documents import parse_json
from dsst_agents.formats.drawings import Drawing, Weight
from dsst_agents.formats.literals import as_list, is_list, is_literal, parse_literal
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing, show
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import parse_table
from dsst_agents.formats.text import decode, locate, read_bytes
from dsst_agents.scenario import schema
from dsst_agents.scenario.families import FAMILIES, family_edges
from dsst_agents.scenario.fields import choice, text, validate
from dsst_agents.scenario.matrices import binary_matrix, dense, split_reference, within
from dsst_agents.scenario.nodes import Names, clean_label

Edge = tuple[int, int]

_FORMATS = ("graphml", "gml", "edges", "adjacency")
_SUFFIXES = {".graphml": "graphml", ".xml": "graphml", ".gml": "gml", ".edgelist": "edges"}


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
        ways: dict[Edge, float] = defaultdict(float)
        for i, j, directed, value in self.written:
            weight = _as_number(value)
            if i != j and not 0 < weight < math.inf:
                raise InputProblem(
                    f"the link {i + 1}-{j + 1} has the weight {show(value)}; make it positive"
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


def _as_number(weight: object) -> float:
    """NaN if it is none."""
    if isinstance(weight, str):
        number = cells.to_number(weight.strip(), "," if "," in weight else ".")
        return math.nan if number is None else number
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
            drawing, source = _from_file(given, count, context), given.file
        elif isinstance(raw, Mapping):
            links = {(min(edge), max(edge)) for edge in family_edges(raw, count, seed)}
            drawing = Drawing([""] * count, list(links))
        elif hasattr(raw, "is_directed"):
            drawing = drawings.from_networkx(raw, count)
        else:
            drawing = _inline(raw, count, labels)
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
    labels = labels or drawing.labels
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


def _inline(raw: Any, count: int, labels: Sequence[str] | None) -> Drawing:
    """An edge list, which numbers nodes from 1 or names them, or an adjacency matrix."""
    if hasattr(raw, "tocoo"):
        return drawings.from_adjacency(raw)
    if not is_list(raw):
        raise InputProblem(
            f"expected a family such as ring, an edge list or a file, not {show(raw)}"
        )
    if len(raw) and all(is_list(row) and len(row) == len(raw) for row in raw):
        values = None
        with contextlib.suppress(InputProblem):
            values = dense(raw)
        if values is not None and _is_matrix(values, count):
            return drawings.from_adjacency(values)
    drawings.check_counts(0, len(raw))
    pairs = []
    for index, item in enumerate(as_list(raw)):
        if not is_list(item) or len(item) not in (2, 3):
            raise InputProblem(
                f"{show(item)} is not a pair of nodes; write links as [[1, 2]] or [[1, 2, 0.5]]",
                index,
            )
        pairs.append(as_list(item))
    ends = [graphfiles.node_name(end) for pair in pairs for end in pair[:2]]
    if ends and not labels and all(isinstance(end, str) for end in ends):
        return drawings.from_pairs(pairs, count)
    names, drawing = Names(labels or [""] * count), Drawing([""] * count)
    for index, (i, j, *weight) in enumerate(pairs):
        with at(index):
            drawing.links.append((names.node(i) - 1, names.node(j) - 1))
        drawing.weights.append(Weight(*drawing.links[-1], False, next(iter(weight), None)))
    return drawing


def _is_matrix(square: Array, count: int) -> bool:
    """Three links with their weights are square too. No two join the same nodes."""
    if len(square) != 3:
        return len(square) > 3 or drawings.is_adjacency(square, count)
    links = {frozenset(ends) for ends in square[:, :2].tolist() if ends[0] != ends[1]}
    listed = len(links) == 3 and np.isin(square[:, :2], range(1, count + 1)).all()
    return not listed or (count == 3 and bool((square == square.T).all()))


def _from_file(given: schema.GraphFile, count: int, context: Context) -> Drawing:
    path, variable = split_reference(given.file, context)
    form = _SUFFIXES.get(path.suffix.lower())
    if given.format is not None:
        with at("format"):
            form = choice(given.format, _FORMATS)
    data = read_bytes(path)
    with within(given.file):
        values = binary_matrix(data, path, variable, "graph")
        if values is not None:
            return _from_numbers(values, count, form)
        content = _decode(data, path, context)
        if path.suffix.lower() == ".json":
            document = parse_json(content)
            if isinstance(document, Mapping) and "nodes" in document and not variable:
                return graphfiles.from_node_link(dict(document))
            values = descend(document, variable, "graph")
            with contextlib.suppress(InputProblem):
                values = dense(values)
            if isinstance(values, np.ndarray):
                return _from_numbers(values, count, form)
            return _inline(values, count, None)
        if variable:
            raise InputProblem(f"it is a text file, with one graph; leave out :{variable}")
        return _from_text(content, count, form)


def _decode(data: bytes, path: Path, context: Context) -> str:
    """Like any text, but XML may declare its code page."""
    declared = re.match(rb"""<\?xml[^>]{0,80}encoding=["']((?!utf)[\w-]+)""", data, re.I)
    if declared:
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return decode(data, path.name, context)


def _from_text(content: str, count: int, form: str | None) -> Drawing:
    if form == "graphml" or (not form and content.lstrip().startswith("<")):
        return graphfiles.parse_graphml(content)
    if form == "gml" or (not form and re.search(r"^[ \t]*graph\s*\[", content[:5000], re.M)):
        return graphfiles.parse_gml(content)
    if content.lstrip().startswith("["):
        return _from_numbers(parse_literal(content), count, form)
    if form != "edges":
        try:
            table = parse_table(content, TableShape())
        except InputProblem:
            last = content.strip().rpartition("\n")[2]
            if form or len(re.split(r"[,;\s]+", last)) >= count > 5:
                raise
        else:
            listed = graphfiles.heads_an_edge_list(table.headings or ())
            if form or (drawings.is_adjacency(table.values, count) and not listed):
                if table.headings and table.row_names not in (None, table.headings):
                    raise InputProblem("its rows and columns are named differently; use one order")
                return drawings.from_adjacency(table.values, table.headings or table.row_names)
    return graphfiles.parse_edge_list(content, count)


def _from_numbers(values: Any, count: int, form: str | None) -> Drawing:
    if hasattr(values, "tocoo"):
        return drawings.from_adjacency(values)
    values = np.atleast_2d(dense(values))
    if form == "adjacency" or (form != "edges" and drawings.is_adjacency(values, count)):
        return drawings.from_adjacency(values)
    if values.shape[1] not in (2, 3) or not np.isfinite(values).all() or (values[:, :2] % 1).any():
        raise InputProblem("expected a square adjacency matrix, or two node numbers on each row")
    drawings.check_counts(0, len(values))
    return drawings.from_pairs([(int(i), int(j), *rest) for i, j, *rest in values.tolist()], count)


def _check_count(drawing: Drawing, count: int) -> None:
    nodes = len(drawing.labels)
    if nodes != count:
        cure = "with [] for a node without one" if nodes > count else "with several at a node"
        raise InputProblem(
            f"the graph has {counted(nodes, 'node')} but the plant's sensors are at {count}; "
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
