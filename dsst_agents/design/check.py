"""Decide whether a scenario is solvable, and how well. `explain` puts the findings into words."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dsst_agents.core.modes import describe
from dsst_agents.core.packing import JsonObject
from dsst_agents.design import captures, directions, explain
from dsst_agents.design.appraisal import Appraisal, Forecast
from dsst_agents.design.topology import Topology, paper_rate
from dsst_agents.protocol.estimator import Design
from dsst_agents.scenario.loaded import Scenario

_NEGLIGIBLE = 1e-6  # a bound below this share of |x0| is fine, even if the state is smaller still
_CONVERGED = 1e-6  # the contraction that `ticks_to_converge` counts to, for the paper's recursion


@dataclass(frozen=True)
class Check:
    """The result of `check`: whether every node can track the state, and how well.

    It is true if the scenario is solvable. It has all the fields of ``dsst check --json``, and
    ``check["rows"]`` works too.

    Attributes
    ----------
    problems, notes : list of str
        Why the scenario is not solvable, and what else to know before running it.
    max_attacked_possible : int
        The most sensors that may be spoofed with the plant still trackable.
    expected_error, expected_bound : float or None
        The 2-norm of a typical node's error in the middle of the run, and its bound on that.
    connected, unreached : bool, list of int
        Whether every sensor's samples reach every node, and in a directed graph those that they
        do not reach.
    captures_covered : bool
        Whether the promise covers captured nodes, as it does for `kalman` with `security.signed`.
    max_captured, cut_nodes, links_to_add
        The most captured nodes that leave the graph connected, the fewest that would cut it, and
        links with which no s nodes do. They need a scenario that is signed or has a capture.
    """

    name: str
    solvable: bool
    problems: list[str]  # why it is not solvable, each with its cure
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
    sensors_used: bool = True  # False if the estimates come from the model alone
    # If no mode is measured: the largest s at which every mode that a sensor sees would be measured
    max_attacked_measured: int | None = None
    # As in `Odds`; None for an estimator without such thresholds
    risk: float | None = None
    false_alarms: float | None = None
    bound_sigmas: float | None = None
    naming_sigmas: float | None = None
    alert_limit: float | None = None
    under_alert_limit: float | None = None  # the expected share of the run's ticks
    sensor_units: list[str] = field(
        default_factory=list
    )  # for each node; "" unless it has just one
    captures_covered: bool = False
    max_captured: int | None = None
    max_captured_exact: bool = False  # False if the graph may stand more
    cut_nodes: list[int] = field(default_factory=list)
    links_to_add: list[list[int]] = field(default_factory=list)
    # In a closed loop: the controlling nodes, and how many of them the loop can do without
    controllers: list[int] = field(default_factory=list)
    max_controllers_killed: int | None = None
    max_controllers_captured: int | None = None
    # In a directed graph: how many of the `edges` are one-way, and the nodes that some samples miss
    one_way_links: int = 0
    unreached: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return self.solvable

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __repr__(self) -> str:
        answer = "solvable" if self.solvable else f"not solvable: {self.problems[0]}"
        if self.expected_error is not None and self.expected_bound is not None:
            answer += f"; expect error {self.expected_error:.2g}, bound {self.expected_bound:.2g}"
        notes = f"; {len(self.notes)} in .notes" if self.notes else ""
        return f"<Check {self.name!r}, s = {self.max_attacked}, {self.tracker}: {answer}{notes}>"

    def to_dict(self) -> JsonObject:
        """Return the fields as a dict, as ``dsst check --json`` prints them."""
        return asdict(self)


def assess(
    scenario: Scenario,
    network: Topology,
    design: Design,
    appraisal: Appraisal,
    message_bytes: int,
    state_size: float | None,
) -> Check:
    """Combine the checks that hold for any estimator with the chosen estimator's appraisal."""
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
    rate, eigenvalue, shift = paper_rate(np.array(tracked), network.spectrum, scenario.gains)
    radius = abs(appraisal.weaknesses[0].mode.eigenvalue)

    problems = explain.problems(scenario, network, unstable, weakest)
    unreached = directions.unreached(scenario)
    problems += directions.problems(scenario, design, unreached)
    ticks = appraisal.ticks_to_converge
    if appraisal.needs_assumption_6 and rate >= 1 and scenario.gains:
        own_rate, *_ = paper_rate(np.array(tracked), network.spectrum)
        problems.append(explain.diverging_gains(rate, eigenvalue, own_rate))
    elif appraisal.needs_assumption_6 and rate >= 1:
        problems.append(explain.assumption_6(rate, eigenvalue, shift.real))
    elif appraisal.needs_assumption_6:
        ticks = math.ceil(math.log(_CONVERGED) / math.log(max(rate, _CONVERGED)))
    problems += appraisal.problems

    sampled = [each for each in unstable if each.sampled and each.proven <= index]
    forecast = Forecast.unknown(design.p) if problems else appraisal.forecast
    notes = [*scenario.notes, *explain.notes(scenario, appraisal, sampled, radius)]
    least = _NEGLIGIBLE * float(np.linalg.norm(scenario.x0)) if scenario.log is None else 0.0
    if forecast.bound is not None and state_size and forecast.bound > max(state_size, least):
        notes.append(explain.wide_bound(scenario, appraisal, forecast.bound, state_size))
    odds = appraisal.odds
    notes += explain.perhaps_continuous(scenario)
    notes += explain.without_effect(scenario, odds)
    notes += explain.above_alert_limit(scenario, appraisal, forecast)
    connected, controller = len(network.components) == 1 and not unreached, scenario.controller
    graph = captures.resilience(scenario, connected)
    notes += captures.notes(scenario, design.signed, graph)
    killed, captured = (
        captures.controllers_stood(scenario, design.signed, graph) if controller else (None, None)
    )
    return Check(
        name=scenario.name,
        solvable=not problems,
        problems=problems,
        notes=notes,
        proven=appraisal.proven or any(each.count <= 2 * s for each in unstable),
        nodes=design.p,
        edges=len(design.edges),
        connected=connected,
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
        ticks_to_converge=None if problems else ticks,
        noise_gain=appraisal.noise_gain,
        fingerprint=design.fingerprint.hex(),
        expected_error=forecast.error,
        expected_bound=forecast.bound,
        smallest_named=forecast.smallest_named,
        exchanges=appraisal.exchanges or scenario.exchanges,
        filters=appraisal.filters,
        sensors_used=appraisal.sensors_used,
        max_attacked_measured=appraisal.max_attacked_measured,
        risk=odds.risk if odds else None,
        false_alarms=odds.false_alarms if odds else None,
        bound_sigmas=odds.bound_sigmas if odds else None,
        naming_sigmas=odds.naming_sigmas if odds else None,
        alert_limit=scenario.alert_limit,
        under_alert_limit=forecast.under_alert_limit,
        sensor_units=_sensor_units(scenario),
        captures_covered=design.signed,
        max_captured=graph.max_captured,
        max_captured_exact=graph.exact,
        cut_nodes=[node + 1 for node in graph.cut],
        links_to_add=graph.links,
        controllers=[node + 1 for node in controller.nodes] if controller else [],
        max_controllers_killed=killed,
        max_controllers_captured=captured,
        one_way_links=len(scenario.absent_directions),
        unreached=[node + 1 for node in unreached],
    )


def _sensor_units(scenario: Scenario) -> list[str]:
    units = scenario.units.get("readings") or [""] * len(scenario.C)
    by_node = [{units[row] for row in rows} for rows in scenario.sensors]
    return [min(each) if len(each) == 1 else "" for each in by_node]
