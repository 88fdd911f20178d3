"""The design step of `kalman`, and its part of `check`."""

from dataclasses import replace
from math import comb, inf, log

import numpy as np

from dsst_agents.core.inputs import Input
from dsst_agents.core.modes import Mode, describe
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.design.appraisal import Appraisal, Forecast, Odds
from dsst_agents.design.cost import Cost, require_affordable, states
from dsst_agents.design.detectability import fewest_seeing
from dsst_agents.design.topology import Topology
from dsst_agents.errors import InputError
from dsst_agents.estimators.kalman import detector
from dsst_agents.estimators.kalman.build import MOST_FILTERS, affordable, group_count, study
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.forecast import Outlook, outlook
from dsst_agents.estimators.kalman.thresholds import Thresholds
from dsst_agents.scenario.loaded import Scenario

_NAMED = 6  # modes listed in a message
_LOOKED_AT = 100_000  # ticks of an unknown input that are searched for jumps
# For each filter, with N states and m readings. The factors are measured.
_SQUARES = 24  # N x N arrays held at once, in the doubling of Riccati's equation
_STRIPS = 12  # m x N arrays, in an update and in the responses to a bias
_CORRELATED = 8  # m x m arrays, to whiten a correlated noise
_DOUBLING = 400  # operations over N^3
_RESPONSES = 1000  # operations over m N^2
_FEEDS_ITSELF = (
    "Some state is seen too weakly for the sensors to correct it, and within plant.noise.model it "
    "could grow. Give that key as a matrix, with smaller errors for that state, or add sensors."
)
_TOO_FAST = (
    "The plant moves too far in a tick for readings whose time is so uncertain. Shorten plant.dt, "
    "or lower jitter and skew under plant.source."
)
_LATE_START = (
    "Under plant.noise.model, a node that starts late has only the model to limit what the modes "
    "that do not decay have done to the others. If they act on a mode that too few sensors see, "
    "its bound can start very wide."
)


def plan(scenario: Scenario, network: Topology) -> tuple[Design, Appraisal]:
    require_affordable(scenario, _cost(scenario, _usual_filters(scenario)))
    design, weaknesses, covered = study(scenario, network)
    require_affordable(scenario, _cost(scenario, len(design.subsets)))  # it may need more
    s = scenario.max_attacked
    detectable = all(each.mode.stable or each.count > 2 * s for each in weaknesses)
    hidden = [each.mode for each in weaknesses if each.mode.stable and each.count <= s]
    problems = []
    if detectable and not covered:
        problems.append(
            f"The tracker kalman would need more than {MOST_FILTERS:,} filters: with fewer, some "
            "filter misses a mode that does not decay. Add sensors on the weakest mode, lower "
            "security.max_attacked, or use the tracker consensus."
        )
    notes = _start_notes(scenario, hidden) + _input_notes(scenario, detectable)
    if hidden and scenario.model_error is not None and design.lasting_ends.size:
        notes.append(_LATE_START)
    sensors_used = bool(design.C.any())
    measured = None
    if len(hidden) == len(weaknesses):
        fewest = fewest_seeing(weaknesses)
        measured = None if fewest is None else fewest - 1
        notes.insert(0, _unmeasured(s, sensors_used, measured))
    solvable = detectable and covered
    limits = Thresholds.of(design)
    announce("forecasting the error and the bound")
    expected = Outlook(Forecast.unknown(design.p))
    if solvable:
        expected = outlook(scenario, network, design)
    if expected.growth == inf:
        problems.append(f"The declared error makes the bound overflow. {_feedback(scenario)}")
    elif solvable:
        notes += _unmodelled_notes(scenario, network, design, expected)
        notes += _timing_notes(scenario, network, expected)
        if expected.growth > 1:
            notes.append(
                f"The bound grows without limit: it doubles about every "
                f"{log(2, expected.growth):,.0f} ticks. {_feedback(scenario)}"
            )
    predicted = expected.forecast
    if design.detector:
        predicted = predicted._replace(smallest_named=detector.smallest_named(design))
        notes.append(detector.NOTE)
    return design, Appraisal(
        weaknesses=weaknesses,
        hidden=hidden,
        problems=problems,
        notes=notes,
        forecast=predicted,
        proven=covered and not any(each.sampled and each.proven <= 2 * s for each in weaknesses),
        rows=len(design.trusted),
        window=1,
        ticks_to_converge=network.diameter // scenario.exchanges + expected.warm_up - 1,
        filters=len(design.subsets),
        sensors_used=sensors_used,
        max_attacked_measured=measured,
        odds=Odds(
            risk=scenario.risk or limits.risk(design),
            false_alarms=limits.false_alarms(design),
            bound_sigmas=limits.entry,
            naming_sigmas=limits.name,
        ),
        narrower=(
            *(f"lower {key}, if the plant allows it" for key in _unmodelled_keys(scenario)),
            *["lower plant.source's jitter and skew, if the sensors allow it"]
            * bool(design.timing),
        ),
    )


def _unmeasured(s: int, sensors_used: bool, measured: int | None) -> str:
    """Explain that no mode has more than s sensors, so that some filter must do without them."""
    if not sensors_used:
        return "No sensor is used, since plant.C is zero: the estimates come from the model alone."
    cure = "Add sensors."
    if measured is not None:
        cure = f"The modes are measured up to s = {measured} (security.max_attacked)."
    return (
        "The estimates use the sensors, but their bound rests on the model: no mode is seen in "
        f"full by more than s = {s} sensors, so nothing can check them. {cure}"
    )


def _start_notes(scenario: Scenario, hidden: list[Mode]) -> list[str]:
    notes = []
    limit = scenario.x0_limit
    if hidden:
        modes = ", ".join(describe(mode.eigenvalue) for mode in hidden[:_NAMED])
        more = f" and {len(hidden) - _NAMED} more" if hidden[_NAMED:] else ""
        notes.append(
            f"Some stable modes are seen by s sensors or fewer, and those could all lie: {modes}"
            f"{more}. Their bounds rest on the model, from |x0| <= {limit:g} (plant.x0_limit)."
        )
    if scenario.simulated and np.linalg.norm(scenario.x0) > limit:
        if hidden:
            raise InputError(
                f"{scenario.source}: plant.x0_limit: x0 is larger than {limit:g}, and the bound "
                "on the modes that too few sensors see rests on it; raise the limit"
            )
        notes.append(
            f"x0 is larger than {limit:g}, so the first bounds may not hold; raise plant.x0_limit."
        )
    return notes


def _unmodelled_keys(scenario: Scenario) -> list[str]:
    given = {"model": scenario.model_error, "disturbance": scenario.disturbance}
    return [f"plant.noise.{key}" for key, value in given.items() if value is not None]


def _unmodelled_notes(
    scenario: Scenario, network: Topology, design: Design, expected: Outlook
) -> list[str]:
    """Say what the declared errors of the model cost, beside the forecast for an exact one."""
    if not (keys := _unmodelled_keys(scenario)):
        return []
    exact = outlook(scenario, network, replace(design, model_error=None, disturbance=None)).forecast
    if not (cost := _cost_of_allowing(expected.forecast, exact)):
        return []
    note = f"To allow for {' and '.join(keys)}, {cost}."
    if scenario.readings_unknown and scenario.model_error is not None:
        note += " That is for a state near zero, and both grow with the state's size."
    return [note]


def _timing_notes(scenario: Scenario, network: Topology, expected: Outlook) -> list[str]:
    """Say what it costs that real sensors are not read exactly at their tick."""
    source = scenario.sensor_source
    if not (source and source.timing):
        return []
    punctual = replace(scenario, sensor_source=source._replace(timing=0.0))
    exact = outlook(punctual, network, study(punctual, network).design).forecast
    found = expected.forecast
    if scenario.detector:  # it does the naming
        found = found._replace(smallest_named=[None] * scenario.nodes)
    if not (cost := _cost_of_allowing(found, exact)):
        return []
    return [
        f"To allow for that timing, {cost}. That is for readings that change as fast as those of "
        "the simulated plant. If your timing is better than that, declare it."
    ]


def _cost_of_allowing(found: Forecast, exact: Forecast) -> str | None:
    if found.bound is None or exact.bound is None:
        return None
    cost = f"the bound is about {found.bound:.2g} in place of {exact.bound:.2g}"
    pairs = zip(found.smallest_named, exact.smallest_named, strict=True)
    if named := [(ours, theirs) for ours, theirs in pairs if ours and theirs]:
        ours, theirs = np.median(named, axis=0)
        cost += f", and a typical node's bias is named from {ours:.2g} in place of {theirs:.2g}"
    return cost


def _feedback(scenario: Scenario) -> str:
    """Say why a bound grows, which needs an error whose limit depends on the state."""
    causes = [_FEEDS_ITSELF] * (scenario.model_error is not None or not scenario.timing_error)
    return " ".join(causes + [_TOO_FAST] * bool(scenario.timing_error))


def _input_notes(scenario: Scenario, detectable: bool) -> list[str]:
    unknown = scenario.unknown_input
    if unknown is None:
        return []
    notes = []
    if not detectable:
        notes.append(
            "Each unknown input counts as a state with the eigenvalue 1, which sensors must see."
        )
    if unknown.actual and scenario.simulated:
        ticks = min(scenario.ticks or _LOOKED_AT, _LOOKED_AT)
        d = Input(unknown.actual, scenario.dt).between(0, ticks)
        start = np.append(scenario.x0, d[:1])  # the filters' state at tick 0
        if d[:1].any() and np.linalg.norm(start) > scenario.x0_limit:
            notes.append(
                "x0 and the unknown inputs' first values are together larger than "
                f"{scenario.x0_limit:g}, so the bounds may not hold; raise plant.x0_limit."
            )
        jumps = np.abs(np.diff(d, axis=0)) / unknown.step
        if jumps.size and jumps.max() > SIGMAS:
            tick, which = np.unravel_index(np.argmax(jumps), jumps.shape)
            notes.append(
                f"Unknown input {which + 1} jumps by {jumps.max():.3g} times its declared step at "
                f"tick {tick + 1}. Bounds allow for {SIGMAS:g} times, so they may not hold just "
                "then; raise plant.unknown_input.step."
            )
    return notes


def _usual_filters(scenario: Scenario) -> int:
    """Count the filters, with the all-sensor one, if detectability needs no extra groups."""
    sources = sum(
        bool(rows) and j not in scenario.trusted for j, rows in enumerate(scenario.sensors)
    )
    s = min(scenario.max_attacked, sources)
    most = affordable(states(scenario), len(scenario.C))
    return comb(group_count(sources, s, most), s) + (s > 0)


def _cost(scenario: Scenario, filters: int) -> Cost:
    """Estimate the memory and work of the design, nearly all of which go to the forecast."""
    m = len(scenario.C)
    N = states(scenario) + m * bool(scenario.timing_error)
    floats = _SQUARES * N**2 + _STRIPS * m * N
    operations = _DOUBLING * N**3 + _RESPONSES * m * N**2
    if scenario.measurement_covariance is not None:
        floats += _CORRELATED * m**2
        operations += _CORRELATED * m**3
    return Cost(
        floats=filters * floats,
        operations=filters * operations,
        cause=f"{filters:,} filters of {N:,} states and {m:,} sensors",
        cure="reduce the model, lower security.max_attacked, or use the tracker consensus",
    )
