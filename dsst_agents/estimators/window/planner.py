"""The window method's design step, and its part of `check`."""

import math

import numpy as np

from dsst_agents.core.modes import describe
from dsst_agents.design.appraisal import Appraisal, Forecast
from dsst_agents.design.topology import Topology, paper_rate
from dsst_agents.estimators.window.build import SAMPLED_ATTACKS, Study, study
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.forecast import forecast
from dsst_agents.scenario.loaded import Scenario

_NOISY = 1e4  # a noise gain worth a warning
_NAMED = 12  # modes listed in a message


def plan(scenario: Scenario, network: Topology) -> tuple[Design, Appraisal]:
    found = study(scenario, network)
    design = found.design
    certifiable = math.isfinite(found.gain)
    problems = _beyond_the_model(scenario)
    if found.detectable and not certifiable:
        problems.append(_uncertifiable(scenario, found))
    ticks: int | None = network.depth // scenario.exchanges
    if scenario.tracker != "consensus":
        ticks, more = _averaging(scenario, network, found)
        problems += more
    expected = Forecast.unknown(design.p)
    if certifiable and not problems:
        expected = forecast(scenario, network, design, found.x0)
    return design, Appraisal(
        weaknesses=found.weaknesses,
        hidden=found.hidden,
        problems=problems,
        notes=_notes(scenario, found),
        forecast=expected,
        proven=found.proven,
        rows=design.v,
        window=design.window,
        ticks_to_converge=ticks,
        sparse_detectability_with_D=found.detectability_with_D,
        noise_gain=found.gain if certifiable else None,
    )


def _beyond_the_model(scenario: Scenario) -> list[str]:
    given = {
        "plant.noise.calibration": scenario.calibration,
        "plant.noise.gain": scenario.gain_error,
        "plant.unknown_input": scenario.unknown_input,
    }
    return [
        f"The tracker {scenario.tracker} does not allow for {key}, so its bound would not hold. "
        "Use the tracker kalman; auto chooses it unless window, rows or decoder is set."
        for key, value in given.items()
        if value is not None
    ]


def _averaging(scenario: Scenario, network: Topology, study: Study) -> tuple[int | None, list[str]]:
    """For `paper` and plug-in trackers: the ticks to contract a millionfold, and the problems."""
    tracked = [each.mode.eigenvalue for each in study.weaknesses if each.mode not in study.hidden]
    rate, eigenvalue, shift = paper_rate(np.array(tracked), network.spectrum)
    radius = abs(study.weaknesses[0].mode.eigenvalue)
    problems = []
    if scenario.tracker == "paper" and rate >= 1:
        problems.append(
            f"Assumption 6 fails: for the eigenvalue a = {describe(eigenvalue)} and "
            f"(lambda/lambda_max)^2 = {shift:.4g}, |a - {shift:.4g}| = {rate:.6g} is not below 1, "
            "so the paper's tracker diverges. Use the tracker consensus, which does not need it; "
            "or sample faster, or connect the graph better."
        )
    if scenario.input and radius > 1 + 1e-9:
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
    if scenario.tracker == "paper" and rate < 1:
        return math.ceil(math.log(1e-6) / math.log(max(rate, 1e-6))), problems
    return None, problems


def _uncertifiable(scenario: Scenario, study: Study) -> str:
    design = study.design
    s = scenario.max_attacked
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
    if study.hidden:
        modes = ", ".join(describe(mode.eigenvalue) for mode in study.hidden[:_NAMED])
        notes.append(
            "Stable modes that too few sensors see well enough are predicted, not measured: "
            f"{modes}. Bounds allow for them, from |x0| <= {scenario.x0_limit:g} (plant.x0_limit)."
        )
    return notes
