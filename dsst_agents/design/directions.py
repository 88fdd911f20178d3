"""What `check` tests on a directed graph: that samples reach every node, and who can use it."""

import networkx as nx

from dsst_agents.core.graphs import as_set, members
from dsst_agents.design.explain import name_nodes
from dsst_agents.design.topology import directed_graph
from dsst_agents.formats.problems import listing
from dsst_agents.protocol.estimator import Design
from dsst_agents.scenario.loaded import Scenario

_SHOWN = 3  # groups of nodes, or links, in one message


def unreached(scenario: Scenario) -> dict[int, int]:
    """Find the nodes of a directed graph that some samples miss, each with those sensors' set."""
    if not scenario.absent_directions:
        return {}
    # Nodes that reach each other hear the same sensors, and their groups form no cycle.
    groups = nx.condensation(
        directed_graph(scenario.nodes, scenario.edges, scenario.absent_directions)
    )
    heard: dict[int, int] = {}
    for group in nx.topological_sort(groups):
        heard[group] = as_set(groups.nodes[group]["members"])
        for earlier in groups.predecessors(group):
            heard[group] |= heard[earlier]
    sensing = as_set(node for node, rows in enumerate(scenario.sensors) if rows)
    missed = {node: sensing & ~heard[group] for node, group in groups.graph["mapping"].items()}
    return {node: sensors for node, sensors in sorted(missed.items()) if sensors}


def problems(scenario: Scenario, design: Design, missed: dict[int, int]) -> list[str]:
    """Say why the estimator cannot track on this directed graph. `missed` is from `unreached`."""
    found = [_unreached(scenario, missed)] if missed else []
    if scenario.absent_directions and not design.absent_directions:
        who, why = f"The tracker {scenario.tracker}", "its nodes answer each other"
        cure = "Use the tracker kalman"
        if design.signed:
            who, why = (
                "security.signed",
                "a node repeats each signed sample until it is acknowledged",
            )
            cure = "Turn it off"
        links = listing([f"{i + 1} to {j + 1}" for j, i in scenario.absent_directions], _SHOWN)
        found.append(
            f"{who} needs links that work both ways, since {why}, and these are one-way: {links}. "
            f"{cure}, or add the reverse links."
        )
    return found


def _unreached(scenario: Scenario, missed: dict[int, int]) -> str:
    alike: dict[int, list[int]] = {}
    for node, sensors in missed.items():
        alike.setdefault(sensors, []).append(node)
    worst = sorted(alike, key=int.bit_count, reverse=True)
    paths = "; nor ".join(
        f"from {name_nodes(members(sensors), scenario, 'sensor')} to "
        f"{name_nodes(alike[sensors], scenario)}"
        for sensors in worst[:_SHOWN]
    )
    link = [members(worst[0])[-1] + 1, alike[worst[0]][0] + 1]
    return (
        f"Some samples do not reach {name_nodes(list(missed), scenario)}. Along the links' "
        f"directions no path leads {paths}{'; and so on' * bool(worst[_SHOWN:])}. Add links that "
        f"lead there, such as {link}."
    )
