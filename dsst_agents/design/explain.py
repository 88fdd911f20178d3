"""What `check` says in words for any estimator: the mode, the sensors and the cure."""

import math
from collections.abc import Sequence

from dsst_agents.core.modes import describe
from dsst_agents.core.tolerances import HUGE
from dsst_agents.design.appraisal import Appraisal
from dsst_agents.design.detectability import Weakness
from dsst_agents.design.topology import Topology
from dsst_agents.scenario.loaded import Scenario

_NAMED = 12  # nodes or modes listed in a message


def problems(
    scenario: Scenario, network: Topology, unstable: Sequence[Weakness], weakest: Weakness | None
) -> list[str]:
    """Why no estimator could track. `weakest` is the one of `unstable` that fewest sensors see."""
    s = scenario.max_attacked
    problems = []
    if weakest and weakest.count <= 2 * s:
        others = [each for each in unstable if each.count <= 2 * s and each is not weakest]
        modes = ", ".join(describe(each.mode.eigenvalue) for each in others[:_NAMED])
        too = f" Too few also see the modes at {modes}." if others else ""
        problems.append(_undetectable(weakest, s, scenario) + too)
    if len(network.components) > 1:
        apart = [node for part in network.components[1:] for node in part]
        problems.append(
            f"The graph is not connected: no path leads from {_nodes(apart, scenario)} to "
            f"{_nodes(network.components[0][:1], scenario)}. Add links that join its "
            f"{len(network.components)} parts."
        )
    return problems


def _nodes(nodes: Sequence[int], scenario: Scenario, noun: str = "node") -> str:
    names = [
        f"{node + 1} ({scenario.labels[node]})" if scenario.labels[node] else str(node + 1)
        for node in nodes[:_NAMED]
    ]
    more = f" and {len(nodes) - _NAMED} more" if len(nodes) > _NAMED else ""
    return f"{noun}{'s' * (len(nodes) != 1)} {', '.join(names)}{more}"


def _undetectable(weak: Weakness, s: int, scenario: Scenario) -> str:
    mode = f"the mode at eigenvalue {describe(weak.mode.eigenvalue)}"
    if weak.mode.eigenvectors.shape[1] > 1:
        mode = f"one direction of {mode}"
    if not weak.nodes:
        return (
            f"The plant is not detectable: no sensor sees {mode}, which does not decay. "
            f"Add {2 * s + 1} sensors that see it, or one trusted one."
        )
    count = len(weak.nodes)
    return (
        f"The plant is not {2 * s}-sparse detectable: {mode} does not decay and is seen only by "
        f"{_nodes(weak.nodes, scenario, 'sensor')}, while s = {s} needs {2 * s + 1}. "
        f"Have {2 * s + 1 - count} more see it, list {'one of these' if count > 1 else 'this one'} "
        f"under security.trusted, or lower security.max_attacked to {(count - 1) // 2}."
    )


def notes(
    scenario: Scenario, appraisal: Appraisal, sampled: list[Weakness], radius: float
) -> list[str]:
    notes = [
        f"The sparse detectability is not exact: for the mode at {describe(each.mode.eigenvalue)}, "
        f"{each.sampled} sets of sensors were sampled. It is at least {each.proven - 1:.0f} and at "
        f"most {each.count - 1:.0f} there."
        for each in sampled[:3]
    ]
    notes += [*appraisal.notes, *appraisal.forecast.notes]
    if radius > 1 + 1e-9 and scenario.log is None and not scenario.live:
        lasts = int(math.log(HUGE) / math.log(radius))
        if scenario.ticks is None or scenario.ticks > lasts:
            notes.append(
                f"The plant is unstable. Unless an input holds it, its readings pass {HUGE:g} "
                f"after about {lasts} ticks, and from then on nodes say lost."
            )
    return notes
