"""The problems and notes that `check` reports for any estimator, each with its cure."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from dsst_agents.core.arrays import Array
from dsst_agents.core.modes import describe
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import DELAY_KEYS, describe_unlikely, is_unlikely, percent
from dsst_agents.core.tolerances import HUGE
from dsst_agents.design.appraisal import Appraisal, Forecast, Odds
from dsst_agents.design.detectability import Weakness
from dsst_agents.design.topology import Topology
from dsst_agents.formats.problems import listing
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.nodes import only_readings

_NAMED = 12  # the most nodes or modes in one message, which keeps it readable
_FROM_THE_START = 0.01  # a bound above this share of x0_limit probably still stems from that limit
_ROUNDING = 1e-9  # a smaller share of A, or of a unit eigenvector, counts as zero
_LONGEST = 100  # the longest delay, in ticks, at which the closed loop's stability is tested
_LARGEST = 300  # states of the loop with its delay; the eigenvalues of more take too long


def problems(
    scenario: Scenario, network: Topology, unstable: Sequence[Weakness], weakest: Weakness | None
) -> list[str]:
    """Say why no estimator could track. `weakest` is the unstable mode that fewest sensors see."""
    s = scenario.max_attacked
    problems = []
    if weakest and weakest.count <= 2 * s:
        others = [each for each in unstable if each.count <= 2 * s and each is not weakest]
        modes = ", ".join(describe(each.mode.eigenvalue) for each in others[:_NAMED])
        too = f" Too few also see the modes at {modes}." if others else ""
        problems.append(_undetectable(weakest, s, scenario) + too)
    if len(network.components) > 1 and not scenario.absent_directions:
        apart = [node for part in network.components[1:] for node in part]
        problems.append(
            f"The graph is not connected: no path leads from {name_nodes(apart, scenario)} to "
            f"{name_nodes(network.components[0][:1], scenario)}. Add links that join its "
            f"{len(network.components)} parts."
        )
    return problems


def name_nodes(nodes: Sequence[int], scenario: Scenario, noun: str = "node") -> str:
    readings = only_readings(scenario.sensors, scenario.names)
    labels = [scenario.labels[node] or readings[node] for node in nodes]
    names = [
        f"{n + 1} ({label})" if label else n + 1 for n, label in zip(nodes, labels, strict=True)
    ]
    return f"{noun}{'s' * (len(nodes) != 1)} {listing(names, _NAMED)}"


def _undetectable(weak: Weakness, s: int, scenario: Scenario) -> str:
    mode = f"the mode at eigenvalue {describe(weak.mode.eigenvalue)}"
    if weak.mode.eigenvectors.shape[1] > 1:
        mode = f"one direction of {mode}"
    if states := _moved_states(weak.mode.eigenvalue, scenario):
        mode = f"{mode} (in {listing(states, _NAMED)})"
    if not weak.nodes:
        return (
            f"The plant is not detectable: no sensor sees {mode}, which does not decay. "
            f"Add {2 * s + 1} sensors that see it, or one trusted one."
        )
    count = len(weak.nodes)
    return (
        f"The plant is not {2 * s}-sparse detectable: {mode} does not decay and is seen only by "
        f"{name_nodes(weak.nodes, scenario, 'sensor')}, while s = {s} needs {2 * s + 1}. "
        f"Have {2 * s + 1 - count} more see it, list {'one of these' if count > 1 else 'this one'} "
        f"under security.trusted, or lower security.max_attacked to {(count - 1) // 2}."
    )


def _moved_states(eigenvalue: complex, scenario: Scenario) -> list[str]:
    """Return the names of the states in a mode's eigenvectors, if those leave any state out."""
    A, names = scenario.A, scenario.names.get("states", ())
    if not any(names) or scenario.unknown_input:
        return []
    vectors = null_space(A - eigenvalue * np.eye(len(A)), rcond=_ROUNDING)
    moved = np.flatnonzero((abs(vectors) > _ROUNDING).any(axis=1))
    return [names[k] or f"x{k + 1}" for k in moved] if len(moved) < len(A) else []


def assumption_6(rate: float, eigenvalue: complex, shift: float) -> str:
    """Say that the paper's Assumption 6 fails, given the three results of `paper_rate`."""
    return (
        "The paper's tracker diverges: the plant moves faster than its averaging over this graph "
        f"can follow. The paper's Assumption 6 fails: for the plant's eigenvalue a = "
        f"{describe(eigenvalue)} and the graph Laplacian's (lambda/lambda_max)^2 = {shift:.4g}, "
        f"|a - {shift:.4g}| = {rate:.6g} is not below 1. Use the tracker consensus, which does not "
        "need it; or sample faster, or connect the graph better."
    )


def diverging_gains(rate: float, eigenvalue: complex, own_rate: float) -> str:
    """Say that the user's gains diverge. `own_rate` is the rate with the paper's own gains."""
    cure = f"Remove them: with the paper's own it contracts by {own_rate:.6g}."
    if own_rate >= 1:
        cure = "So it does with the paper's own; use the tracker consensus, or sample faster."
    return (
        "With these estimator.gains the paper's tracker diverges: for the eigenvalue "
        f"a = {describe(eigenvalue)} its error grows by a factor of {rate:.6g} a tick. {cure}"
    )


def wide_bound(scenario: Scenario, appraisal: Appraisal, bound: float, size: float) -> str:
    signal = "the state in mid-run" if scenario.log is None else "the state that the log implies"
    return (
        f"The expected bound, {bound:.2g}, is larger than {signal}, {size:.2g}, so `tracking` "
        f"will say little. {_to_narrow(scenario, appraisal, bound)}"
    )


def above_alert_limit(scenario: Scenario, appraisal: Appraisal, forecast: Forecast) -> list[str]:
    """Warn if the bound is expected to exceed the alert limit on most ticks."""
    limit, share, bound = scenario.alert_limit, forecast.under_alert_limit, forecast.bound
    if limit is None or share is None or bound is None or share >= 0.5:
        return []
    cure = _to_narrow(scenario, appraisal, bound)
    if bound <= limit:
        cure = "It is under the limit for only a part of the run, or the run is too short."
    return [
        f"On {percent(1 - share)} of the ticks, expect no bound within security.alert_limit, "
        f"{limit:g}. The typical bound is {bound:.2g}. {cure}"
    ]


def without_effect(scenario: Scenario, odds: Odds | None) -> list[str]:
    given = {"security.risk": scenario.risk, "security.false_alarms": scenario.false_alarms}
    keys = [key for key, value in given.items() if value is not None]
    if not keys or (odds and odds.risk):
        return []
    why = f"the tracker {scenario.tracker} has no thresholds that follow from a chance"
    why = "the scenario declares no noise" if odds else why
    return [f"{' and '.join(keys)} {'have' if keys[1:] else 'has'} no effect: {why}."]


def perhaps_continuous(scenario: Scenario) -> list[str]:
    """Warn of an A that does not decay and looks like that of dx/dt = A x.

    The eigenvalues of a sampled plant lie near 1, so its trace is near n. That of a continuous-time
    plant which loses or keeps its energy is at most 0.
    """
    A = scenario.A
    if A.trace() > 0 or (radius := np.abs(np.linalg.eigvals(A)).max()) < 1 - _ROUNDING:
        return []
    return [
        "plant.A looks like a continuous-time matrix. It is read as x[t+1] = A x[t], which has a "
        f"mode of size {radius:.3g} that does not decay, and a trace of {A.trace():.3g} where a "
        f"finely sampled plant has about {len(A)}. If you mean dx/dt = A x, set plant.continuous "
        "to true."
    ]


def _to_narrow(scenario: Scenario, appraisal: Appraisal, bound: float) -> str:
    cures = list(appraisal.narrower)
    if appraisal.hidden or bound > _FROM_THE_START * scenario.x0_limit:
        cures.append(f"lower plant.x0_limit from {scenario.x0_limit:g} to what x0 can be")
    if scenario.max_attacked:
        cures.append("lower security.max_attacked")
    cures.append("add sensors, or better ones")
    return f"To narrow it: {'; '.join(cures)}."


def _unlikely_delays(scenario: Scenario) -> list[str]:
    """Warn of the first latency, jitter and delay that seem to be in the wrong unit."""
    found: dict[str, str] = {}
    for event in (*scenario.conditions, *scenario.events):
        settings: JsonObject = {**event.get("links", {}), **event.get("samples", {})}
        for key in DELAY_KEYS:
            if is_unlikely(settings.get(key, 0), scenario.dt):
                found.setdefault(key, describe_unlikely(key, settings[key], scenario.dt))
    return list(found.values())


def _timing(scenario: Scenario) -> list[str]:
    """State the conditions on the clocks of nodes that read their own sensors."""
    if not (source := scenario.sensor_source):
        return []
    clocks = f"differ by up to {source.skew:.3g} s" if source.skew else "agree"
    taken = f"within {source.jitter:.3g} s of" if source.jitter else "exactly at"
    notes = [
        f"The bound holds while the clocks of neighbours {clocks} (plant.source.skew), and each "
        f"reading is taken {taken} its tick (plant.source.jitter)."
    ]
    if scenario.input and scenario.input["kind"] != "constant" and not scenario.start:
        notes.append(
            "plant.input counts from tick 0, which is whenever the nodes are deployed. Give "
            "plant.start, so that they take it to begin when the real one does."
        )
    return notes


def _failed_from_the_start(scenario: Scenario) -> list[str]:
    if not scenario.simulated:
        return []
    controller = scenario.controller
    distances = abs(scenario.x0 - controller.reference) if controller else abs(scenario.x0)
    for k, limit in enumerate(scenario.limits):
        if limit is not None and distances[k] >= limit:
            name, unit = scenario.names["states"][k] or f"x{k + 1}", scenario.units["states"][k]
            distance = f"{distances[k]:.3g} {unit}".rstrip()
            return [
                f"The plant has failed at tick 0: {name} starts {distance} from "
                f"{'the reference' if controller else 'zero'}, and its limit is {limit:g}. "
                "Change plant.x0 or plant.limits."
            ]
    return []


def notes(
    scenario: Scenario, appraisal: Appraisal, sampled: list[Weakness], radius: float
) -> list[str]:
    notes = [
        f"The sparse detectability is not exact: for the mode at {describe(each.mode.eigenvalue)}, "
        f"{each.sampled} sets of sensors were sampled. It is at least {each.proven - 1:.0f} and at "
        f"most {each.count - 1:.0f} there."
        for each in sampled[:3]
    ]
    notes += _failed_from_the_start(scenario)
    notes += [*_unlikely_delays(scenario), *_timing(scenario)]
    notes += [*appraisal.notes, *appraisal.forecast.notes]
    if radius > 1 + 1e-9 and scenario.simulated:
        lasts = int(math.log(HUGE) / math.log(radius))
        if scenario.ticks is None or scenario.ticks > lasts:
            notes.append(
                f"The plant is unstable. Unless an input holds it, its readings pass {HUGE:g} "
                f"after about {lasts} ticks, and from then on nodes say lost."
            )
    return notes


def delayed_radius(A: Array, B: Array, K: Array, delay: int) -> float:
    """Return the spectral radius of x[t+1] = A x[t] + B u[t], u[t] = -K x[t - delay].

    The state is [x[t]; u[t]; ...; u[t + delay - 1]], since those inputs are already on their way.
    """
    n, q = B.shape
    loop = A - B @ K
    if delay:
        loop = np.eye(n + q * delay, k=q)
        loop[:n] = np.hstack([A, B, np.zeros((n, q * (delay - 1)))])
        loop[-q:, :n] = -K
    return float(np.abs(np.linalg.eigvals(loop)).max())


def loop_notes(scenario: Scenario) -> list[str]:
    """Say whether the loop with a gain K is stable, and how much delay it tolerates."""
    controller = scenario.controller
    if controller is None or controller.gain is None:
        return []
    A, B, K = scenario.A, scenario.B, controller.gain
    if (radius := delayed_radius(A, B, K, 0)) >= 1:
        return [
            f"The controller does not make every mode decay: A - B K has an eigenvalue of size "
            f"{radius:.4g}. K is for u = -K (estimate - reference), and for the sampled plant."
        ]
    tried = min(_LONGEST, (_LARGEST - len(A)) // B.shape[1])
    unstable = next((d for d in range(1, tried + 1) if delayed_radius(A, B, K, d) >= 1), None)
    if unstable is None:
        return []
    sender = "each controlling node" if controller.others else f"node {controller.node + 1}"
    note = (
        f"With exact estimates, the loop stands a delay of up to {unstable - 1} ticks "
        f"({(unstable - 1) * scenario.dt:g} s) between {sender} and the actuator."
    )
    delay = math.ceil(controller.link.get("latency", 0.0) / scenario.dt - 1e-9)
    delay = max(delay, scenario.D is not None)
    return [f"{note} Here it is {delay}, so expect it to be lost." if delay >= unstable else note]
