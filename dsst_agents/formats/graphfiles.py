"""Reading the nodes, labels, links and weights of GraphML, GML and node-link JSON files.

networkx's readers are not used. They refuse real files over what does not matter here, such as
repeated labels and the types of attributes, and its GML reader takes a weight of 1e-3 for 1.
"""

import html
import re
from html.entities import html5
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser
from xml.parsers.expat import ErrorString

from dsst_agents.core.packing import JsonObject
from dsst_agents.formats import limits
from dsst_agents.formats.documents import DocumentProblem
from dsst_agents.formats.problems import InputProblem, show
from dsst_agents.formats.rawgraph import RawGraph, check_counts, from_ids

_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&(#\d{1,7};|#[xX][\da-fA-F]{1,6};|\w+;)")
_PIECE = 2**16  # characters parsed at a time, so that a limit stops the reading


def _parse_xml(text: str) -> Element:
    """Parse XML within the size limits, and strip the namespaces from its tags."""
    if "<!ENTITY" in text:
        raise InputProblem(
            "it declares an XML entity, and those are not expanded; write the text out"
        )
    parser: Any = XMLPullParser(("start", "end"))
    depth, found, root = 0, {"node": 0, "edge": 0}, Element("")
    try:
        for start in range(0, len(text), _PIECE):
            parser.feed(text[start : start + _PIECE])
            for event, element in parser.read_events():
                depth += 1 if event == "start" else -1
                if depth > limits.NESTING:
                    raise InputProblem(limits.TOO_DEEP)
                if event == "end":
                    root, element.tag = element, element.tag.rpartition("}")[2]
                    found[element.tag] = found.get(element.tag, 0) + 1
            check_counts(found["node"], found["edge"])
        parser.close()
    except ParseError as error:
        message = f"this is not valid XML ({ErrorString(error.code)}); export it again"
        raise DocumentProblem(message, error.position[0]) from None
    return root


def parse_graphml(text: str, by_number: bool) -> RawGraph:
    root = _parse_xml(text.lstrip())
    if root.tag != "graphml":
        raise InputProblem(f"this XML is <{root.tag}>, not GraphML; export the graph as GraphML")
    graphs = list(root.iter("graph"))
    if len(graphs) != 1 or root.find(".//hyperedge") is not None:
        raise InputProblem(
            "it has no graph, a second one, a group or a hyperedge; save one flat graph"
        )
    keys = {key.get("id"): key for key in root.iter("key")}
    names = {id: key.get("attr.name", id or "").lower() for id, key in keys.items()}
    defaults = (
        key.findtext("default")
        for id, key in keys.items()
        if names[id] == "weight" and key.get("for") != "node"
    )
    usual = next(defaults, None)

    def fields(element: Element, *needed: str) -> dict[str, str]:
        if missing := [name for name in needed if name not in element.attrib]:
            raise InputProblem(f"a <{element.tag}> has no {missing[0]}; add it")
        data = {
            names.get(d.get("key"), d.get("key", "")): d.text or "" for d in element.iter("data")
        }
        own = {name: element.attrib[name].strip() for name in needed}
        return data | own | {"NodeLabel": element.findtext(".//NodeLabel", "")}

    nodes = [fields(node, "id") for node in graphs[0].findall("node")]
    usually = "true" if graphs[0].get("edgedefault") == "directed" else "false"
    links = []
    for element in graphs[0].findall("edge"):
        edge = fields(element, "source", "target")
        directed = element.get("directed", usually) in ("true", "1")
        links.append((edge["source"], edge["target"], directed, edge.get("weight", usual)))
    return from_ids([(node["id"], _label(node)) for node in nodes], links, by_number)


def _label(node: JsonObject) -> str:
    keys = ("label", "name", "NodeLabel")
    names = (str(node[key]).strip()[:1000] for key in keys if node.get(key) is not None)
    return next(filter(None, names), "")


def _unescape(text: str) -> str:
    """Expand only entities that end in ";". html.unescape would find &curren in temp&current."""
    return _ENTITY.sub(
        lambda match: (
            html.unescape(match[0]) if match[1][0] == "#" else html5.get(match[1], match[0])
        ),
        text,
    )


def parse_gml(text: str, by_number: bool) -> RawGraph:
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
                stack[-1][1].setdefault(key, _unescape(token.strip('"')[:1000]))
                key = None
        if len(stack) > 1 or len(found["graph"]) != 1:
            raise InputProblem("expected one complete graph [ ... ]; the file may be cut short")
    except InputProblem as problem:
        raise DocumentProblem(problem.message, text.count("\n", 0, position) + 1) from None
    directed = found["graph"][0].get("directed", "0") != "0"
    return from_ids(
        [(node["id"], _label(node)) for node in found["node"]],
        ((edge["source"], edge["target"], directed, edge.get("weight")) for edge in found["edge"]),
        by_number,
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


def from_node_link(data: JsonObject, by_number: bool) -> RawGraph:
    """Read the JSON that networkx's node_link_data writes."""
    try:
        links = data["links"] if "links" in data else data["edges"]
        check_counts(len(data["nodes"]), len(links))
        directed = bool(data.get("directed"))
        return from_ids(
            [(str(node["id"]), _label(node)) for node in data["nodes"]],
            (
                (str(link["source"]), str(link["target"]), directed, link.get("weight"))
                for link in links
            ),
            by_number,
        )
    except (KeyError, TypeError, AttributeError):
        raise InputProblem(
            "expected nodes that each have an id, and links that each have a source and a target"
        ) from None
