"""Is a scenario solvable, and how well? When it is not: the mode, the sensors and the cure."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dsst_agents.design.build import SAMPLED_ATTACKS, Study
from dsst_agents.design.detectability import Weakness
from dsst_agents.design.modes import describe
from dsst_agents.design.network import paper_rate
from dsst_agents.scenario.model import Scenario
from dsst_agents.ssr.problem import HUGE

_NOISY = 1e4  # a noise gain worth a warning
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

    def __bool__(self) -> bool:
        return self.solvable

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def assess(scenario: Scenario, study: Study, message_bytes: int) -> Check:
    design, network, s = study.design, study.network, scenario.max_attacked
    untrusted = int(((design.row >= 0) & ~design.trusted).sum())
    unstable = [each for each in study.weaknesses if not each.mode.stable]
    weakest = min(unstable, key=lambda each: each.count, default=None)
    if weakest and weakest.nodes is None:
        weakest = None
    index = int(weakest.count) - 1 if weakest else untrusted
    eigenvalues = [
        each.mode.eigenvalue for each in study.weaknesses if each.mode not in study.hidden
    ]
    rate, eigenvalue, shift = paper_rate(np.array(eigenvalues), network.spectrum)
    radius = abs(study.weaknesses[0].mode.eigenvalue)

    problems = []
    if weakest and weakest.count <= 2 * s:
        others = [each for each in unstable if each.count <= 2 * s and each is not weakest]
        modes = ", ".join(describe(each.mode.eigenvalue) for each in others[:_NAMED])
        too = f" Too few also see the modes at {modes}." if others else ""
        problems.append(_undetectable(weakest, s, scenario) + too)
    if not problems and math.isinf(study.gain):
        problems.append(_uncertifiable(scenario, study))
    if len(network.components) > 1:
        apart = [node for part in network.components[1:] for node in part]
        problems.append(
            f"The graph is not connected: no path leads from {_nodes(apart, scenario)} to "
            f"{_nodes(network.components[0][:1], scenario)}. Add links that join its "
            f"{len(network.components)} parts."
        )
    if scenario.tracker == "paper" and rate >= 1:
        problems.append(
            f"Assumption 6 fails: for the eigenvalue a = {describe(eigenvalue)} and "
            f"(lambda/lambda_max)^2 = {shift:.4g}, |a - {shift:.4g}| = {rate:.6g} is not below 1, "
            "so the paper's tracker diverges. Use the tracker consensus, which does not need it; "
            "or sample faster, or connect the graph better."
        )
    if scenario.tracker != "consensus" and scenario.input and radius > 1 + 1e-9:
        problems.append(
            f"The tracker {scenario.tracker} cannot follow an unstable plant with an input for "
            "ever: it subtracts the input's whole response, which grows until rounding swamps the "
            "state. Use the tracker consensus."
        )

    ticks: int | None = network.depth if scenario.tracker == "consensus" else None
    if scenario.tracker == "paper" and rate < 1:
        ticks = math.ceil(math.log(1e-6) / math.log(max(rate, 1e-6)))
    sampled = [each for each in unstable if each.sampled and each.proven <= index]
    return Check(
        name=scenario.name,
        solvable=not problems,
        problems=problems,
        notes=[*scenario.notes, *_notes(scenario, study, sampled, radius)],
        proven=study.proven or any(each.count <= 2 * s for each in unstable),
        nodes=design.p,
        edges=len(design.edges),
        connected=len(network.components) == 1,
        diameter=network.diameter,
        states=design.n,
        max_attacked=s,
        max_attacked_possible=index // 2 if weakest else untrusted,
        sparse_detectability=index,
        sparse_detectability_with_D=study.rows_index,
        weakest_mode=describe(weakest.mode.eigenvalue) if weakest else None,
        weakest_sensors=[node + 1 for node in weakest.nodes or ()] if weakest else [],
        hidden_modes=[describe(mode.eigenvalue) for mode in study.hidden],
        tracker=scenario.tracker,
        assumption_6=rate < 1,
        paper_rate=rate,
        rows=design.v,
        window=design.window,
        bytes_per_message=message_bytes,
        ticks_to_converge=None if problems else ticks,
        noise_gain=study.gain if math.isfinite(study.gain) else None,
        fingerprint=design.fingerprint.hex(),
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


def _uncertifiable(scenario: Scenario, study: Study) -> str:
    design, s = study.design, scenario.max_attacked
    if design.v < (design.row >= 0).sum():
        return (
            f"With estimator.rows = {design.v}, no D was found that keeps the plant "
            f"{2 * s}-sparse detectable; it takes at least 2s + 1 = {2 * s + 1} rows, and more "
            "for repeated or rarely seen modes. Raise estimator.rows, or set it to auto."
        )
    return (
        f"Every mode is seen by enough sensors, but no error bound can be certified with a window "
        f"of {design.window} samples: with {2 * s} sensors left out, the rest do not determine the "
        "state in float64, or the ways to leave them out are too many to go through. Lengthen "
        "estimator.window, add sensors, or lower security.max_attacked."
    )


def _notes(scenario: Scenario, study: Study, sampled: list[Weakness], radius: float) -> list[str]:
    notes = [
        f"The sparse detectability is not exact: for the mode at {describe(each.mode.eigenvalue)}, "
        f"{each.sampled} sets of sensors were sampled. It is at least {each.proven - 1:.0f} and at "
        f"most {each.count - 1:.0f} there."
        for each in sampled[:3]
    ]
    if not study.proven and math.isfinite(study.gain):
        notes.append(
            f"Not proven: there are too many sets of 2s sensors to check, so {SAMPLED_ATTACKS} "
            "attacks were sampled. Nodes certify each estimate, and say lost where they cannot."
        )
    if _NOISY < study.gain < math.inf and scenario.measurement_noise.any():
        notes.append(
            f"Noise is amplified up to {study.gain:.2g} times, so errors and bounds will be large. "
            "A longer window, more rows or more sensors on the weakest modes would lower that."
        )
    if study.hidden:
        modes = ", ".join(describe(mode.eigenvalue) for mode in study.hidden[:_NAMED])
        notes.append(
            "Stable modes that too few sensors see well enough are predicted, not measured: "
            f"{modes}. Bounds allow for them, from |x0| <= {scenario.x0_limit:g} (plant.x0_limit)."
        )
    if radius > 1 + 1e-9 and scenario.log is None and not scenario.live:
        lasts = int(math.log(HUGE) / math.log(radius))
        if scenario.ticks is None or scenario.ticks > lasts:
            notes.append(
                f"The plant is unstable. Unless an input holds it, its readings pass {HUGE:g} "
                f"after about {lasts} ticks, and from then on nodes say lost."
            )
    return notes
