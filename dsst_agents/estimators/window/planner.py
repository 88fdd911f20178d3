"""The window method's design step, and its part of `check`."""

import math
from dataclasses import replace

import numpy as np

from dsst_agents.core.inputs import KEPT
from dsst_agents.core.modes import describe
from dsst_agents.core.plugins import load_plugin
from dsst_agents.core.progress import announce
from dsst_agents.design.appraisal import Appraisal, Forecast, Odds, declared_imperfections
from dsst_agents.design.cost import Cost, require_affordable
from dsst_agents.design.detectability import fewest_seeing
from dsst_agents.design.topology import Topology
from dsst_agents.estimators.window.averaging import Averaging, exchanges_of
from dsst_agents.estimators.window.build import SAMPLED_ATTACKS, Study, study
from dsst_agents.estimators.window.constants import RiskAllocation
from dsst_agents.estimators.window.decoder import proposer
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.drive import forgets
from dsst_agents.estimators.window.forecast import forecast
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.papercheck import appraise_paper
from dsst_agents.estimators.window.sensorbudget import SensorBudget
from dsst_agents.scenario.loaded import Scenario

_NOISY = 1e4  # a noise gain worth a warning
_AS_ASKED = 0.99  # of a chance that was asked for; what is nearer differs by rounding
_NAMED = 12  # modes listed in a message
# Per sample and state of a large window: its 16 read-outs, in 8 arrays that are held at once.
_FLOATS = 128
_OPERATIONS = 400  # per sample and n^2: the SVDs of the signals, and the fit of F
_PER_READING = 6  # per sample and n^2: a row of T, made for the metric and for the forecast


def plan(scenario: Scenario, network: Topology) -> tuple[Design, Appraisal]:
    require_affordable(scenario, _cost(scenario))
    found = study(scenario, network)
    design = found.design
    _try_plugins(design)
    certifiable = math.isfinite(found.gain)
    problems = _beyond_the_model(scenario)
    if found.detectable and not certifiable and scenario.witness:
        problems.append(_uncertifiable(scenario, found))
    if not found.hidden_bounded and scenario.witness:
        problems.append(_unbounded(found))
    ticks: int | None = network.depth // scenario.exchanges
    if scenario.tracker != "consensus":
        ticks = None
        problems += _averaging(scenario, found)
    expected = Forecast.unknown(design.p)
    if certifiable and found.hidden_bounded and not problems:
        announce("forecasting the error and the bound")
        expected = forecast(scenario, network, design, found.x0)
    notes = _notes(scenario, found) + _late_starts(scenario, design)
    notes += _too_short(scenario, found) + _epsilon(design)
    odds = _odds(design)
    notes += _held_by_the_risk(scenario, odds)
    sensors_used = len(found.hidden) < len(found.weaknesses)
    measured = None
    if not sensors_used:
        measured = _largest_measured(scenario, network, found)
        notes.insert(0, _no_sensor(scenario, found, measured))
    kalman_is_narrower = found.hidden or scenario.process_noise.any()
    appraisal = Appraisal(
        weaknesses=found.weaknesses,
        hidden=found.hidden,
        problems=problems,
        notes=notes,
        forecast=expected,
        proven=found.proven,
        rows=design.v,
        window=design.window,
        ticks_to_converge=ticks,
        sparse_detectability_with_D=found.detectability_with_D,
        noise_gain=found.gain if certifiable and sensors_used else None,
        sensors_used=sensors_used,
        max_attacked_measured=measured,
        odds=odds,
        needs_assumption_6=scenario.tracker == "paper",
        narrower=("use the tracker kalman",) if kalman_is_narrower else (),
    )
    return design, appraise_paper(design, appraisal) if scenario.tracker == "paper" else appraisal


def _odds(design: Design) -> Odds | None:
    if not design.witness:
        return None
    sigmas = design.bound_sigmas, design.naming_sigmas
    if not (design.measurement_noise.any() or design.process_noise.any()):
        return Odds(0.0, 0.0, *sigmas)
    radii = RiskAllocation.of(design.p, design.n, len(design.clean), design.depth)
    return Odds(*radii.chances(*sigmas), *sigmas)


def _held_by_the_risk(scenario: Scenario, odds: Odds | None) -> list[str]:
    asked = scenario.false_alarms
    if asked is None or odds is None or not 0 < odds.false_alarms < _AS_ASKED * asked:
        return []
    cure = "set" if scenario.risk is None else "raise"
    return [
        f"False alarms are rarer than security.false_alarms allows, {odds.false_alarms:.2g} for "
        f"{asked:.2g}: the bound of {scenario.tracker} rests on honest sensors passing their "
        f"tests, so the risk limits them too. To name smaller lies, {cure} security.risk."
    ]


def _beyond_the_model(scenario: Scenario) -> list[str]:
    return [
        f"The tracker {scenario.tracker} does not allow for {key}, so its bound would not hold. "
        "Use the tracker kalman; auto chooses it unless window, rows or decoder is set."
        for key in declared_imperfections(scenario)
    ]


def _averaging(scenario: Scenario, study: Study) -> list[str]:
    """List the problems that only `paper` and plug-in trackers have."""
    radius = abs(study.weaknesses[0].mode.eigenvalue)
    problems = []
    if scenario.input_at_nodes and radius > 1 + 1e-9:
        problems.append(
            f"The tracker {scenario.tracker} cannot follow an unstable plant with an input for "
            "ever: it subtracts the input's whole response, which grows until rounding swamps the "
            "state. Use the tracker consensus."
        )
    if scenario.exchanges > 1:
        problems.append(
            f"The tracker {scenario.tracker} sets its own exchanges per tick. Remove "
            "network.exchanges, or use the tracker consensus or kalman."
        )
    return problems


def _uncertifiable(scenario: Scenario, study: Study) -> str:
    design = study.design
    s = scenario.max_attacked
    if design.v < (design.row >= 0).sum():
        return (
            f"With estimator.rows = {design.v}, no D was found, that is, no way to pool the "
            f"sensors into so many sums that any {2 * s} can be left out and the plant is still "
            f"detectable; it takes at least 2s + 1 = {2 * s + 1} rows, and more "
            "for repeated or rarely seen modes. Raise estimator.rows, or set it to auto."
        )
    return (
        f"Every mode is seen by enough sensors, but no error bound can be certified with a window "
        f"of {design.window} samples: with {2 * s} sensors left out, the rest do not determine the "
        "state in float64, or the ways to leave them out are too many to go through. Lengthen "
        "estimator.window, add sensors, or lower security.max_attacked."
    )


def _unbounded(study: Study) -> str:
    return (
        "No error bound can be trusted for the stable modes that too few sensors see well enough: "
        f"{_hidden_modes(study)}. A is so far from normal there, as in a long chain of lags with "
        "gains above 1, that a state grows by many orders of magnitude before it decays, and "
        "float64 cannot prove that it does decay. Scale the states so that each has about the same "
        "size, leave those that no sensor sees out of the model, or add sensors along the chain."
    )


def _hidden_modes(study: Study) -> str:
    modes = ", ".join(describe(mode.eigenvalue) for mode in study.hidden[:_NAMED])
    return modes + (f" and {len(study.hidden) - _NAMED} more" if study.hidden[_NAMED:] else "")


def _largest_measured(scenario: Scenario, network: Topology, found: Study) -> int | None:
    """Return the largest s at which every mode that some sensor sees is tracked, or None.

    That needs 2s + 1 sensors on each, and a trial design that tells the modes apart in float64.
    """
    fewest = fewest_seeing(found.weaknesses)
    if fewest is None or (s := (fewest - 1) // 2) >= scenario.max_attacked:
        return None
    lower = study(replace(scenario, max_attacked=s, rows=None), network)
    unseen = sum(each.count == 0 for each in lower.weaknesses)
    return s if len(lower.hidden) == unseen and math.isfinite(lower.gain) else None


def _no_sensor(scenario: Scenario, study: Study, measured: int | None) -> str:
    s = scenario.max_attacked
    if not any(each.count for each in study.weaknesses):
        why = "No sensor sees a whole mode; check plant.C, or add sensors."
    elif all(each.count <= 2 * s for each in study.weaknesses):
        why = f"At s = {s} a mode needs {2 * s + 1} sensors, or a trusted one, and none has them."
    else:
        why = "Enough sensors see some modes, but no window was found that tells those apart."
    cure = "The tracker kalman uses whatever the sensors show."
    if measured is not None:
        cure = f"The modes are measured up to s = {measured} (security.max_attacked). {cure}"
    return f"No sensor is used: the estimates come from the model alone. {why} {cure}"


def _too_short(scenario: Scenario, study: Study) -> list[str]:
    stops = [event["at"] for event in scenario.events if "stop" in event]
    lengths = [(ticks, "run") for ticks in (scenario.ticks, *stops) if ticks is not None]
    if scenario.log is not None:
        lengths.append((len(scenario.log), "log"))
    needed = len(study.design.clean)
    ticks, what = min(lengths, default=(needed, "run"))
    if needed <= ticks:
        return []
    return [
        f"The window is longer than the {what}, so no node can start: a node needs {needed} "
        f"samples, and the {what} has {ticks}. Lengthen the {what}, shorten estimator.window, or "
        "use the tracker kalman, which needs no window."
    ]


def _late_starts(scenario: Scenario, design: Design) -> list[str]:
    """An averaging tracker needs an input's whole effect, also on modes that do not decay."""
    if scenario.tracker == "consensus" or not scenario.tells_input or forgets(design.A):
        return []
    return [
        f"A node that starts after tick {KEPT:,} cannot track: it is told only that many past "
        "inputs, and this tracker needs older ones for the slowest modes. The trackers consensus "
        "and kalman do not."
    ]


def _epsilon(design: Design) -> list[str]:
    if design.epsilon is None:
        return []
    budget = Geometry(design).budget
    derived = max(
        SensorBudget(design, budget, node).noise / np.abs(weights[weights != 0]).min()
        for node, weights in enumerate(design.weights)
        if weights.any()
    )
    if design.epsilon < derived:
        return [
            f"estimator.epsilon is below what the noise may leave in a window, {derived:.2g}, so "
            "honest sensors may fail the sanity check, whatever security.false_alarms is."
        ]
    if design.tracker == "paper":
        return []
    return [
        "A lie that starts within estimator.epsilon goes unnoticed, and counts towards s until "
        "the nodes have forgotten it."
    ]


def _notes(scenario: Scenario, study: Study) -> list[str]:
    notes = []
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
    if study.hidden and study.hidden_bounded:
        modes = _hidden_modes(study)
        notes.append(
            "Stable modes that too few sensors see well enough are predicted, not measured: "
            f"{modes}. Bounds allow for them, from |x0| <= {scenario.x0_limit:g} (plant.x0_limit)."
        )
    return notes


def _cost(scenario: Scenario) -> Cost:
    """Bound the design's memory and work outside its searches. A large plant's window is 2n."""
    n, readings = len(scenario.A), len(scenario.C)
    N = scenario.window or 2 * n
    return Cost(
        floats=_FLOATS * (N + n) * n,
        operations=(_OPERATIONS + _PER_READING * readings) * (N + n) * n**2,
        cause=f"a window of {N:,} samples, with {n:,} states and {readings:,} sensors",
        cure="shorten estimator.window" if 2 * n < N else "reduce the model",
    )


def _try_plugins(design: Design) -> None:
    """Call a user's tracker and decoder once, so that a mistake raises PluginError before a run."""
    if ":" in design.tracker:
        _try_tracker(Geometry(design))
    if decoder := proposer(design):
        geometry = Geometry(design)
        T = geometry.blocks(geometry.sensors, 0).problem.T
        w = T @ np.random.default_rng(0).normal(size=T.shape[2])
        w[: design.s] *= 2  # those blocks lie
        if T.size:
            decoder(T.copy(), w, design.s)


def _try_tracker(geometry: Geometry) -> None:
    """Run node 1 for two ticks, with neighbours that send zeros."""
    design = geometry.design
    factory = load_plugin(design.tracker, design.plugin_path)
    exchanges = exchanges_of(factory, design.tracker)
    averaging, neighbours = Averaging(geometry, 0, factory), tuple(design.neighbours[0])
    for tick in range(2):
        for phase in range(exchanges):
            averaging.exchange(tick, phase, neighbours)
            for other in neighbours:
                averaging.receive(other, tick, phase, np.zeros(geometry.columns.shape))
    averaging.total(1)
