"""`network.graph` and `network.labels`."""

from collections.abc import Mapping

from dsst_agents.scenario import schema
from dsst_agents.scenario.families import family_edges
from dsst_agents.scenario.nodes import Names
from dsst_agents.scenario.problems import Context, at


def read_graph(
    network: schema.Network, count: int, seed: int, context: Context
) -> tuple[tuple[tuple[int, int], ...], tuple[str, ...]]:
    labels = tuple(network.labels or [""] * count)
    raw = {"kind": network.graph} if isinstance(network.graph, str) else network.graph
    with at("graph"):
        if isinstance(raw, Mapping):
            edges = family_edges(raw, count, seed)
        else:
            names = Names(labels)
            edges = [(names.node(i) - 1, names.node(j) - 1) for i, j in raw]
    return tuple(sorted({(min(e), max(e)) for e in edges if e[0] != e[1]})), labels
