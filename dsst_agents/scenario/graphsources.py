"""Reading a graph from a file or an inline table, and finding out which format it has."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import edgelists, graphfiles, rawgraph
from dsst_agents.formats.arrayfiles import (
    descend,
    is_matrix_market,
    read_binary,
    read_matrix_market,
)
from dsst_agents.formats.documents import parse_json
from dsst_agents.formats.literals import as_list, is_list, parse_literal
from dsst_agents.formats.problems import Context, InputProblem, at, show
from dsst_agents.formats.rawgraph import RawGraph, Weight
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import parse_table
from dsst_agents.formats.text import decode, read_bytes, recode
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice
from dsst_agents.scenario.matrices import dense, in_file, split_reference
from dsst_agents.scenario.nodes import Names

_FORMATS = ("graphml", "gml", "edges", "adjacency")
_SUFFIXES = {".graphml": "graphml", ".xml": "graphml", ".gml": "gml", ".edgelist": "edges"}


@dataclass(frozen=True)
class _Wanted:
    """What the scenario says about a graph before its file is read."""

    count: int
    form: str | None = None
    ends: Sequence[int | str] | None = None  # the columns of an edge list
    by_number: bool = True  # nodes that are called 1 to p keep that order
    directed: bool = False


def from_inline(
    raw: Any, count: int, labels: Sequence[str] | None, directed: bool = False
) -> RawGraph:
    """Read an adjacency matrix, or an edge list that numbers nodes from 1 or names them."""
    if hasattr(raw, "tocoo"):
        return rawgraph.from_adjacency(raw)
    if hasattr(raw, "to_csv"):  # a DataFrame, whose index may name the nodes or count the lines
        return _from_text(raw.to_csv(), _Wanted(count, directed=directed))
    if not is_list(raw):
        raise InputProblem(
            f"expected a family such as ring, an edge list or a file, not {show(raw)}"
        )
    if len(raw) and all(is_list(row) and len(row) == len(raw) for row in raw):
        values = None
        with contextlib.suppress(InputProblem):
            values = dense(raw)
        if values is not None and _is_matrix(values, count, directed):
            return rawgraph.from_adjacency(values)
    rawgraph.check_counts(0, len(raw))
    if len(raw) and all(is_list(row) and len(row) > 3 for row in raw):  # a table of branches
        return _from_numbers(dense(raw), _Wanted(count))
    pairs = []
    for index, item in enumerate(as_list(raw)):
        if not is_list(item) or len(item) not in (2, 3):
            raise InputProblem(
                f"{show(item)} is not a pair of nodes; write links as [[1, 2]] or [[1, 2, 0.5]]",
                index,
            )
        pairs.append(as_list(item))
    ends = [edgelists.node_name(end) for pair in pairs for end in pair[:2]]
    if ends and not labels and all(isinstance(end, str) for end in ends):
        return rawgraph.from_pairs(pairs, count)
    buses = not labels and all(isinstance(end, int) and end > count for end in ends)
    if buses and len(set(ends)) == count:  # a mistyped node is not taken for a bus's number
        return rawgraph.from_pairs(
            [[*map(edgelists.node_name, p[:2]), *p[2:]] for p in pairs], count
        )
    if labels and set(map(str, ends)) <= set(labels) and not set(ends) <= set(range(1, count + 1)):
        pairs = [[str(i), str(j), *weight] for i, j, *weight in pairs]  # read every end as a label
    names, graph = Names(labels or [""] * count), RawGraph([""] * count)
    for index, (i, j, *weight) in enumerate(pairs):
        with at(index):
            graph.links.append((names.node(i) - 1, names.node(j) - 1))
        graph.weights.append(Weight(*graph.links[-1], False, next(iter(weight), None)))
    return graph


def _is_matrix(square: Array, count: int, directed: bool) -> bool:
    """Tell an adjacency matrix from a list of three weighted links, which is square too."""
    if len(square) != 3:
        return rawgraph.is_adjacency(square, count) or 3 < len(square) != count
    link = tuple if directed else frozenset
    links = {link(ends) for ends in square[:, :2].tolist() if ends[0] != ends[1]}
    listed = len(links) == 3 and np.isin(square[:, :2], range(1, count + 1)).all()
    return not listed or (count == 3 and bool((square == square.T).all()))


def from_case(case: Mapping[str, Any], count: int, by_number: bool = True) -> RawGraph:
    """Read the graph of a MATPOWER struct or a PYPOWER dict."""
    branch, bus = (
        None if case.get(key) is None else np.atleast_2d(dense(case[key]))
        for key in ("branch", "bus")
    )
    if branch is None:
        raise InputProblem("the case has no branches; give one that has")
    return edgelists.from_case(branch, bus, count, by_number)


def from_file(given: schema.GraphFile, count: int, context: Context) -> RawGraph:
    path, variable = split_reference(given.file, context)
    wanted = _wanted(given, count, path)
    data = read_bytes(path)
    with in_file(given.file):
        try:
            values = read_binary(data, path, variable, "graph")
        except InputProblem:
            if not (case := _binary_case(data, path, variable)):
                raise
            return from_case(case, count, wanted.by_number)
        if values is not None:
            if (variable or "").endswith("branch") and (case := _binary_case(data, path, variable)):
                return from_case(case, count, wanted.by_number)
            return _from_numbers(values, wanted)
        content = _decode(data, path, given.encoding, context)
        if path.suffix.lower() == ".json":
            return _from_json(parse_json(content), variable, wanted)
        if variable in (None, "mpc", "branch", "mpc.branch") and edgelists.is_case(content):
            return edgelists.parse_case(content, count, wanted.by_number)
        if variable:
            raise InputProblem(f"it is a text file, with one graph; leave out :{variable}")
        return _from_text(content, wanted)


def _wanted(given: schema.GraphFile, count: int, path: Path) -> _Wanted:
    form = given.read("format", choice, _FORMATS) or _SUFFIXES.get(path.suffix.lower())
    by_number = given.read("numbering", choice, ("ids", "file")) == "ids"
    if given.columns is None:
        return _Wanted(count, form, None, by_number, given.directed)
    ends = as_list(given.columns)
    if len(ends) != 2 or ends[0] == ends[1] or form not in (None, "edges"):
        raise InputProblem("expected the two columns of an edge list, as in [from, to]", "columns")
    return _Wanted(count, "edges", ends, by_number, given.directed)


def _binary_case(data: bytes, path: Path, variable: str | None) -> dict[str, Any]:
    """Return the branches and buses of a saved MATPOWER case, or {} if the file is not one."""
    struct = (variable or "mpc").removesuffix("branch").rstrip(".")
    for prefix in [f"{struct}." if struct else "", *([] if variable else [""])]:
        case = {}
        with contextlib.suppress(InputProblem):
            for key in ("branch", "bus"):
                case[key] = read_binary(data, path, prefix + key, key)
        if case and case["branch"].shape[-1] > edgelists.MATPOWER_STATUS:
            return case
    return {}


def _from_json(document: Any, variable: str | None, wanted: _Wanted) -> RawGraph:
    if isinstance(document, Mapping) and not variable:
        if "nodes" in document:
            return graphfiles.from_node_link(dict(document), wanted.by_number)
        if is_list(document.get("branch")) and "bus" in document:
            return from_case(document, wanted.count, wanted.by_number)
    values = descend(document, variable, "graph")
    with contextlib.suppress(InputProblem):
        values = dense(values)
    if isinstance(values, np.ndarray):
        return _from_numbers(values, wanted)
    return from_inline(values, wanted.count, None, wanted.directed)


def _decode(data: bytes, path: Path, encoding: str | None, context: Context) -> str:
    """Decode a text file, in the encoding that its XML header declares if it has one."""
    declared = re.match(rb"""<\?xml[^>]{0,80}encoding=["']((?!utf)[\w-]+)""", data, re.I)
    if declared and not encoding:
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return decode(recode(data, encoding), path.name, context)


def _from_text(content: str, wanted: _Wanted) -> RawGraph:
    form, count = wanted.form, wanted.count
    if form == "graphml" or (not form and content.lstrip().startswith("<")):
        return graphfiles.parse_graphml(content, wanted.by_number)
    if form == "gml" or (not form and re.search(r"^[ \t]*graph\s*\[", content[:5000], re.M)):
        return graphfiles.parse_gml(content, wanted.by_number)
    if is_matrix_market(content):
        return _from_numbers(read_matrix_market(content), wanted)
    if re.match(r"\s*(?:[\w.]+\s*=\s*)?\[", content):
        return _from_numbers(parse_literal(content), wanted)
    if form != "edges":
        if numbered := _headed_by_numbers(content, wanted):
            return numbered
        try:
            table = parse_table(content, TableShape())
        except InputProblem:
            last = content.strip().rpartition("\n")[2]
            listed = any(
                edgelists.heads_an_edge_list(r) for _, r in edgelists.split_lines(content)[:20]
            )
            if form or (len(re.split(r"[,;\s]+", last)) >= count > 5 and not listed):
                raise
        else:
            listed = edgelists.heads_an_edge_list(table.headings or ())
            if form or (rawgraph.is_adjacency(table.values, count) and not listed):
                if table.headings and table.row_names not in (None, table.headings):
                    raise InputProblem("its rows and columns are named differently; use one order")
                names = table.headings or table.row_names
                return rawgraph.from_adjacency(table.values, names, wanted.by_number)
    return edgelists.parse_edge_list(content, count, wanted.ends, wanted.by_number)


def _headed_by_numbers(content: str, wanted: _Wanted) -> RawGraph | None:
    """Read an adjacency matrix with node numbers as headings, or return None if it is not one."""
    count = wanted.count
    if content.count("\n") > 2 * count + 20:
        return None
    rows = edgelists.split_lines(content)
    if len(rows) != count + 1 or count < 3 or len(rows[-1][1]) not in (count, count + 1):
        return None
    names, beside = rows[0][1][-count:], len(rows[-1][1]) - count
    if len(set(names)) < count or not all(name.isdecimal() for name in names):
        return None
    if beside and [row[0] for _, row in rows[1:]] != names:
        return None
    layout = TableShape(skip_rows=rows[0][0], columns=range(1 + beside, count + 1 + beside))
    with contextlib.suppress(InputProblem):
        values = parse_table(content, layout).values
        fits = wanted.directed or ((values != 0) == (values.T != 0)).all()
        if rawgraph.is_adjacency(values, count) and fits:
            return rawgraph.from_adjacency(values, names, wanted.by_number)
    return None


def _from_numbers(values: Any, wanted: _Wanted) -> RawGraph:
    if hasattr(values, "tocoo"):
        return rawgraph.from_adjacency(values)
    values, form = np.atleast_2d(dense(values)), wanted.form
    if form == "adjacency" or (form != "edges" and rawgraph.is_adjacency(values, wanted.count)):
        return rawgraph.from_adjacency(values)
    ends = values[:, :2]
    if not wanted.ends and (values.shape[1] < 2 or not np.isfinite(ends).all() or (ends % 1).any()):
        raise InputProblem("expected a square adjacency matrix, or two node numbers on each row")
    rawgraph.check_counts(0, len(values))
    rows = [(number, list(map(repr, row))) for number, row in enumerate(values.tolist(), 1)]
    return edgelists.from_rows(rows, wanted.count, wanted.ends, wanted.by_number)
