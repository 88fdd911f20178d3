"""GraphML, GML, node-link JSON and edge lists.

Only nodes, labels, links and their weights are read. networkx's readers are not used, because
they refuse real files over what does not matter here: repeated labels, parallel links, the types of
attributes.
"""

import html
import re
from collections.abc import Sequence
from typing import Any
from xml.parsers import expat

from dsst_agents.core.jsontypes import JsonObject
from dsst_agents.formats import cells, limits
from dsst_agents.formats.documents import DocumentProblem
from dsst_agents.formats.drawings import Drawing, check_counts, from_declared, from_pairs
from dsst_agents.formats.problems import InputProblem, show

_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_NETWORKX_WEIGHT = re.compile(r" \{.*?'weight': ([^,}]*)")
_END = r"(?:from|to|source|target|src|dst|start|end|head|tail|node|bus|[ft]bus)"
_END_HEADING = re.compile(rf"{_END}(?:[\s_-]*(?:{_END}|id))?(?:[\s_-]*[12ab])?", re.I)


def _own_label(name: object) -> str:
    """An id stands in for a missing label, unless a program made it up."""
    return "" if re.fullmatch(r"n?\d+", str(name)) else str(name)


class _GraphML:
    def __init__(self) -> None:
        self.open: list[str] = []
        self.label_keys: dict[str, str] = {}
        self.nodes: list[dict[str, str]] = []
        self.links: list[tuple[str, str, bool]] = []
        self.weight_keys: set[str] = set()
        self.weights: dict[int, str] = {}  # by link; -1 for the default
        self.weighing: int | None = None  # which of them the text belongs to
        self.key = ""  # the id of the last <key>
        self.directed: bool | None = None
        self.reading: str | None = None  # which of a node's names the text belongs to

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, parent = tag.rpartition(":")[2], "".join(self.open[-1:])
        self.open.append(tag)
        if len(self.open) > limits.NESTING:
            raise InputProblem(limits.TOO_DEEP)
        if not parent and tag != "graphml":
            raise InputProblem(f"this XML is <{tag}>, not GraphML; export the graph as GraphML")
        self._look_for_weight(tag, parent, attributes)
        if tag == "key" and attributes.get("for", "all") in ("node", "all"):
            self.label_keys[attributes.get("id", "")] = attributes.get("attr.name", "").lower()
        elif tag == "hyperedge" or (tag == "graph" and self.directed is not None):
            raise InputProblem(
                "there is a second graph, a group or a hyperedge; save one flat graph"
            )
        elif tag == "graph":
            self.directed = attributes.get("edgedefault") == "directed"
        elif parent == "graph" and tag in ("node", "edge"):
            for needed in ("id",) if tag == "node" else ("source", "target"):
                if needed not in attributes:
                    raise InputProblem(f"<{tag}> has no {needed}; add it")
            if tag == "node":
                self.nodes.append({"id": attributes["id"]})
            else:
                own = attributes.get("directed")
                directed = bool(self.directed) if own is None else own in ("true", "1")
                self.links.append((attributes["source"], attributes["target"], directed))
            check_counts(len(self.nodes), len(self.links))
        elif "node" in self.open and self.nodes:
            name = self.label_keys.get(attributes.get("key", "")) if tag == "data" else tag
            if name in ("label", "name", "NodeLabel") and name not in self.nodes[-1]:
                self.reading = name
                self.nodes[-1][name] = ""

    def _look_for_weight(self, tag: str, parent: str, attributes: dict[str, str]) -> None:
        if tag == "key":
            self.key = attributes.get("id", "")
            named = attributes.get("attr.name", self.key).lower() == "weight"
            if named and attributes.get("for", "all") in ("edge", "all"):
                self.weight_keys.add(self.key)
        elif (parent, tag) == ("key", "default") and self.key in self.weight_keys:
            self.weighing = -1
        elif (parent, tag) == ("edge", "data") and attributes.get("key") in self.weight_keys:
            self.weighing = len(self.links) - 1

    def end(self, tag: str) -> None:
        self.open.pop()
        self.reading = self.weighing = None

    def text(self, text: str) -> None:
        if self.weighing is not None:
            self.weights[self.weighing] = (self.weights.get(self.weighing, "") + text)[:1000]
        if self.reading and len(self.nodes[-1][self.reading]) < 1000:
            self.nodes[-1][self.reading] += text


def _refuse_entity(*declaration: object) -> None:
    raise InputProblem("it declares an XML entity, and those are not expanded; write the text out")


def parse_graphml(text: str) -> Drawing:
    reader = _GraphML()
    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = reader.start
    parser.EndElementHandler = reader.end
    parser.CharacterDataHandler = reader.text
    parser.EntityDeclHandler = _refuse_entity
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        message = f"this is not valid XML ({expat.ErrorString(error.code)}); export it again"
        raise DocumentProblem(message, error.lineno) from None
    except InputProblem as problem:
        raise DocumentProblem(problem.message, parser.CurrentLineNumber) from None
    weights = reader.weights
    return from_declared(
        ((node["id"], _label(node)) for node in reader.nodes),
        ((*link, weights.get(k, weights.get(-1))) for k, link in enumerate(reader.links)),
    )


def _label(node: JsonObject) -> str:
    names = (str(node[key]).strip() for key in ("label", "name", "NodeLabel") if key in node)
    return next(filter(None, names), _own_label(node["id"]))


def parse_gml(text: str) -> Drawing:
    stack: list[tuple[str, dict[str, str]]] = [("", {})]
    found: dict[str, list[dict[str, str]]] = {"graph": [], "node": [], "edge": []}
    key = None
    position = 0
    try:
        for match in _GML_TOKEN.finditer(text):
            token, position = match[0], match.start()
            if token[0] == "#":
                continue
            if token == "]" and key is None and len(stack) > 1:
                kind, entry = stack.pop()
                if [name for name, _ in stack[1:]] == ([] if kind == "graph" else ["graph"]):
                    _keep_gml_entry(found, kind, entry)
            elif token in ("]", '"') or (key is None and token[0] in '["'):
                raise InputProblem(f"{show(token)} is out of place; check the brackets and quotes")
            elif key is None:
                key = token.lower()
            elif token == "[":
                stack.append((key, {}))
                key = None
                if len(stack) > limits.NESTING:
                    raise InputProblem(limits.TOO_DEEP)
            else:
                stack[-1][1].setdefault(key, html.unescape(token.strip('"')[:1000]))
                key = None
        if len(stack) > 1 or len(found["graph"]) != 1:
            raise InputProblem("expected one complete graph [ ... ]; the file may be cut short")
    except InputProblem as problem:
        raise DocumentProblem(problem.message, text.count("\n", 0, position) + 1) from None
    directed = found["graph"][0].get("directed", "0") != "0"
    return from_declared(
        ((node["id"], _label(node)) for node in found["node"]),
        ((edge["source"], edge["target"], directed, edge.get("weight")) for edge in found["edge"]),
    )


def _keep_gml_entry(
    found: dict[str, list[dict[str, str]]], kind: str, entry: dict[str, str]
) -> None:
    for needed in {"node": ("id",), "edge": ("source", "target")}.get(kind, ()):
        if needed not in entry:
            raise InputProblem(f"this {kind} has no {needed}; add it")
    if kind in found:
        found[kind].append(entry)
        check_counts(len(found["node"]), len(found["edge"]))


def from_node_link(data: JsonObject) -> Drawing:
    """The JSON of networkx's node_link_data."""
    try:
        links = data["links"] if "links" in data else data["edges"]
        check_counts(len(data["nodes"]), len(links))
        directed = bool(data.get("directed"))
        return from_declared(
            ((str(node["id"]), _label(node)) for node in data["nodes"]),
            (
                (str(link["source"]), str(link["target"]), directed, link.get("weight"))
                for link in links
            ),
        )
    except (KeyError, TypeError, AttributeError):
        raise InputProblem(
            "expected nodes that each have an id, and links that each have a source and a target"
        ) from None


def parse_edge_list(text: str, count: int) -> Drawing:
    """Two nodes on each line. The weight is the only other column, or the one of that name."""
    check_counts(0, text.count("\n") // 2)
    lines, _, separator = cells.content_lines(text)
    attributes = {n: found[1] for n, line in lines if (found := _NETWORKX_WEIGHT.search(line))}
    lines = [(number, line.partition(" {")[0]) for number, line in lines]
    last = next((line.strip() for _, line in reversed(lines) if re.search(r"\w", line)), "")
    separator = separator or next((s for s in "\t;|," if s in re.sub('".*?"', "", last)), " ")
    rows = [(n, [c.strip() for c in row]) for n, row in cells.split(lines, separator)]
    rows = [(number, row) for number, row in rows if any(row)]
    check_counts(0, len(rows))

    def is_numbered(row: list[str]) -> bool:
        return len(row) > 1 and all(isinstance(node_name(cell), int) for cell in row[:2])

    start, named = 0, None  # the first link's row, and the column that is headed "weight"
    for index, (_, row) in enumerate(rows[:20]):
        ends = [column for column, cell in enumerate(row) if _END_HEADING.fullmatch(cell)]
        below = rows[index + 1 :]
        if len(ends) == 2 and not any(row[ends[0]] in other for _, other in below):
            if re.match("t|ds|end|head", row[ends[0]], re.I):  # "to" stands before "from"
                ends.reverse()
            order = [*ends, *(column for column in range(len(row)) if column not in ends)]
            named = next((k for k, c in enumerate(order) if row[c].lower() == "weight"), None)
            rows = [(n, [r[c] for c in order] if len(r) >= len(row) else r[:1]) for n, r in below]
            break
    if rows and is_numbered(rows[-1][1]):
        while start < len(rows) and not any(map(cells.is_number, rows[start][1][:1])):
            start += 1
    if not rows[start:] and count > 1:
        raise InputProblem("there are no links in it; write two nodes on each line")
    for number, row in rows[start:]:
        if len(row) < 2 or not all(row[:2]) or len(row) != len(rows[start][1]):
            raise DocumentProblem(
                "expected one link: two nodes, then the same further columns on every line", number
            )
    rows = rows[start:]
    others = len(rows[0][1]) - 2 if rows else 0
    if others == 1 and all(cells.is_number(row[2]) for _, row in rows):
        named = 2
    drawing = from_pairs(
        [
            (node_name(row[0]), node_name(row[1]), row[named] if named else attributes.get(number))
            for number, row in rows
        ],
        count,
    )
    if others > bool(named):
        drawing.notes.append("columns other than the two nodes and a weight were left out")
    return drawing


def heads_an_edge_list(headings: Sequence[str]) -> bool:
    """Whether just two columns are called as a link's ends are, as in from and to."""
    return len(headings) > 2 == sum(bool(_END_HEADING.fullmatch(each)) for each in headings)


def node_name(cell: Any) -> Any:
    """A whole number as an int, however it is written; anything else as it is."""
    value = cells.to_number(cell, ".") if isinstance(cell, str) else cell
    return int(value) if isinstance(value, float) and value.is_integer() else cell
