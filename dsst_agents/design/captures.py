"""What `check` says about captured nodes: whether they are covered, and how many are stood."""

from itertools import groupby
from typing import NamedTuple

from dsst_agents.design.connectivity import links_to_add, smallest_cut
from dsst_agents.design.explain import name_nodes
from dsst_agents.scenario.loaded import Scenario

# Cuts are sought up to s + 1 nodes, or this many if that is more. The work grows with the cube of
# the number, and few networks have more links than this at every node.
_LARGEST_CUT = 8
_SHOWN = 20  # links in a note; more are not worth pasting by hand


class Resilience(NamedTuple):
    """The fields of `Check` that say how many captured nodes the graph stands."""

    max_captured: int | None
    exact: bool
    cut: list[int]  # nodes, from 0
    links: list[list[int]]  # as the user writes them, from 1


def resilience(scenario: Scenario, connected: bool) -> Resilience:
    """Examine a connected, undirected graph, if the scenario is signed or has a capture."""
    at_issue = scenario.signed or _has_captures(scenario)
    if scenario.absent_directions or not (connected and at_issue):
        return Resilience(None, False, [], [])
    p, s, edges, trusted = scenario.nodes, scenario.max_attacked, scenario.edges, scenario.trusted
    possible = max(0, min(p - 2, p - len(trusted)))  # a cut leaves at least two nodes
    if len(edges) == p * (p - 1) // 2:
        return Resilience(possible, True, [], [])
    sought = min(possible, max(s + 1, _LARGEST_CUT))
    if (cut := smallest_cut(p, edges, trusted, sought)) is None:
        return Resilience(sought, sought == possible, [], [])
    links = links_to_add(p, edges, trusted, s) if len(cut.nodes) <= s else []
    return Resilience(len(cut.nodes) - 1, True, cut.nodes, [[i + 1, j + 1] for i, j in links])


def controllers_stood(scenario: Scenario, covered: bool, graph: Resilience) -> tuple[int, int]:
    """Return how many controlling nodes may be killed, and how many of those may be captured.

    The others must outvote them. A captured node can also mislead them, or cut them off.
    """
    assert scenario.controller
    minority = (len(scenario.controller.nodes) - 1) // 2
    return minority, min(minority, scenario.max_attacked, graph.max_captured or 0) * covered


def notes(scenario: Scenario, covered: bool, graph: Resilience) -> list[str]:
    """`covered` says that the estimator signs its samples."""
    if covered:
        found = [_can_be_cut(scenario, graph), _too_many(scenario)]
    else:
        found = [_not_covered(scenario)]
    return [note for note in (*found, _controllers(scenario, covered, graph)) if note]


def _has_captures(scenario: Scenario) -> bool:
    return any("capture" in event for event in scenario.events)


def _not_covered(scenario: Scenario) -> str:
    if not (scenario.signed or _has_captures(scenario)):
        return ""
    why = "the nodes do not sign their samples"
    cures = [] if scenario.signed else ["security.signed to true"]
    if scenario.tracker != "kalman":
        why = f"the tracker {scenario.tracker} does not sign its samples"
        cures.append("estimator.tracker to kalman")
    cure = f"Set {' and '.join(cures)}."
    if scenario.absent_directions:
        cure = "Signatures need kalman on an undirected graph."
    return (
        f"Captured nodes are not covered: {why}, so what honest nodes report is not guaranteed "
        f"once a node is captured. {cure}"
    )


def _can_be_cut(scenario: Scenario, graph: Resilience) -> str:
    if not graph.links:
        return ""
    links = f"{graph.links} to network.extra_links"
    if len(graph.links) > _SHOWN:
        links = (
            f"the {len(graph.links):,} links that `dsst check --json` lists as links_to_add to "
            "network.extra_links"
        )
    s = scenario.max_attacked
    return (
        f"Capturing {name_nodes(graph.cut, scenario)} would cut the graph. The bound still holds "
        "then, but nodes that are cut off have fewer samples and may stop tracking. To stay "
        f"connected whichever are captured within s = {s}, add {links}."
    )


def _too_many(scenario: Scenario) -> str:
    """Warn of the first tick at which more than s nodes are spoofed or captured."""
    spoofed: set[int] = set()
    captured: set[int] = set()
    for tick, events in groupby(scenario.events, lambda event: event["at"]):
        if scenario.ticks is not None and tick >= scenario.ticks:
            break
        for event in events:
            spoofed = spoofed.union(event.get("spoof", ())).difference(event.get("clear", ()))
            captured = captured.union(event.get("capture", ())).difference(event.get("release", ()))
        if len(attacked := sorted(k - 1 for k in spoofed | captured)) > scenario.max_attacked:
            return (
                f"At tick {tick} the events leave {name_nodes(attacked, scenario)} spoofed or "
                f"captured. That is more than s = {scenario.max_attacked}, which counts both, so "
                "nodes may go lost, or track a lie. Clear or release some first, or raise "
                "security.max_attacked."
            )
    return ""


def _controllers(scenario: Scenario, covered: bool, graph: Resilience) -> str:
    """Say what the loop stands. A lone controller gets a note only where captures are at issue."""
    if not (controller := scenario.controller):
        return ""
    count = len(controller.nodes)
    if count == 1 and not (scenario.signed or _has_captures(scenario)):
        return ""
    nodes = name_nodes(controller.nodes, scenario)
    killed, captured = controllers_stood(scenario, covered, graph)
    if count == 1:
        risk = "" if controller.node in scenario.trusted else ", and is the adversary's if captured"
        return (
            f"Only {nodes} controls the plant. The loop opens if that node is killed{risk}. "
            "List three under controller.node to stand the loss of one."
        )
    if count == 2:
        return (
            f"The actuator needs a command from both of {nodes}, so the loop opens if either is "
            "killed or captured. List three under controller.node to stand the loss of one."
        )
    stands = f"{killed} of them killed or captured"
    if captured < killed:
        limit = "the graph stands no more"
        if not covered:
            limit = "that needs kalman with security.signed"
        elif captured == scenario.max_attacked:
            limit = f"s is {captured}"
        stands = f"{killed} of them killed, but {f'only {captured}' if captured else 'none'} "
        stands += f"captured, since {limit}"
    even = f" That is no more than with {count - 1}." if count % 2 == 0 else ""
    return (
        f"The actuator applies the median of the commands of {nodes}. While the others keep "
        f"tracking, the loop stands {stands}.{even}"
    )
