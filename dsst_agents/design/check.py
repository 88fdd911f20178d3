"""Is a scenario solvable, and how well? When it is not: the mode, the sensors and the cure."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dsst_agents.core.modes import describe
from dsst_agents.core.tolerances import HUGE
from dsst_agents.design.appraisal import Appraisal, Forecast
from dsst_agents.design.detectability import Weakness
from dsst_agents.design.topology import Topology, paper_rate
from dsst_agents.protocol.estimator import Design
from dsst_agents.scenario.loaded import Scenario

_NAMED = 12  # nodes listed in a message


@dataclass(frozen=True)
class Check:
    """The answer of `dsst check`. It is true when solvable; ``check["rows"]`` works too."""

    name: str
    solvable: bool
    problems: list[str]  # why not, each with its cure
    notes: list[str]
    proven: bool  # False if the answer rests on a sample; `notes` then says of what
    nodes: int
    edges: int
    connected: bool
    diameter: int
    states: int
    max_attacked: int
    max_attacked_possible: int  # -1 if the plant is not even detectable
    sparse_detectability: int
    sparse_detectability_with_D: int | None
    weakest_mode: str | None
    weakest_sensors: list[int]
    hidden_modes: list[str]
    tracker: str
    assumption_6: bool
    paper_rate: float  # the contraction per tick of the paper's recursion
    rows: int
    window: int
    bytes_per_message: int  # at most, with no fault and no attack
    ticks_to_converge: int | None  # after the first full window; for `paper`, to 1e-6
    noise_gain: float | None
    fingerprint: str
    expected_error: float | None = None  # at a typical node, in the middle of the run
    expected_bound: float | None = None
    smallest_named: list[float | None] = field(default_factory=list)  # a bias, for each node
    exchanges: int = 1
    filters: int | None = None  # at each node, for `kalman`

    def __bool__(self) -> bool:
        return self.solvable

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def assess(
    scenario: Scenario, network: Topology, design: Design, appraisal: Appraisal, message_bytes: int
) -> Check:
    """What holds for any estimator, joined with the chosen one's appraisal."""
    s = scenario.max_attacked
    untrusted = sum(
        bool(rows) and j not in scenario.trusted for j, rows in enumerate(scenario.sensors)
    )
    unstable = [each for each in appraisal.weaknesses if not each.mode.stable]
    weakest = min(unstable, key=lambda each: each.count, default=None)
    if weakest and weakest.nodes is None:
        weakest = None
    index = int(weakest.count) - 1 if weakest else untrusted
    tracked = [
        each.mode.eigenvalue for each in appraisal.weaknesses if each.mode not in appraisal.hidden
    ]
    rate, *_ = paper_rate(np.array(tracked), network.spectrum)
    radius = abs(appraisal.weaknesses[0].mode.eigenvalue)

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
    problems += appraisal.problems

    sampled = [each for each in unstable if each.sampled and each.proven <= index]
    forecast = Forecast.unknown(design.p) if problems else appraisal.forecast
    return Check(
        name=scenario.name,
        solvable=not problems,
        problems=problems,
        notes=[*scenario.notes, *_notes(scenario, appraisal, sampled, radius)],
        proven=appraisal.proven or any(each.count <= 2 * s for each in unstable),
        nodes=design.p,
        edges=len(design.edges),
        connected=len(network.components) == 1,
        diameter=network.diameter,
        states=design.n,
        max_attacked=s,
        max_attacked_possible=index // 2 if weakest else untrusted,
        sparse_detectability=index,
        sparse_detectability_with_D=appraisal.sparse_detectability_with_D,
        weakest_mode=describe(weakest.mode.eigenvalue) if weakest else None,
        weakest_sensors=[node + 1 for node in weakest.nodes or ()] if weakest else [],
        hidden_modes=[describe(mode.eigenvalue) for mode in appraisal.hidden],
        tracker=scenario.tracker,
        assumption_6=rate < 1,
        paper_rate=rate,
        rows=appraisal.rows,
        window=appraisal.window,
        bytes_per_message=message_bytes,
        ticks_to_converge=None if problems else appraisal.ticks_to_converge,
        noise_gain=appraisal.noise_gain,
        fingerprint=design.fingerprint.hex(),
        expected_error=forecast.error,
        expected_bound=forecast.bound,
        smallest_named=forecast.smallest_named,
        exchanges=scenario.exchanges,
        filters=appraisal.filters,
    )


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


def _notes(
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
