"""Fit a scenario to a log, from reading the log to writing the file."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.core.packing import JsonObject
from dsst_agents.design.appraisal import Appraisal
from dsst_agents.design.detectability import fewest_seeing
from dsst_agents.errors import InputError, Unsolvable
from dsst_agents.estimators.kalman.build import reading_order
from dsst_agents.estimators.kalman.detector import NOTE
from dsst_agents.fitting.alarms import fit_detector
from dsst_agents.fitting.calibration import calibrate
from dsst_agents.fitting.document import commented, document_of, relative, with_detector
from dsst_agents.fitting.identification import (
    Identified,
    NotEnoughData,
    fit_noise,
    held_out_from,
    identify,
)
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.redundancy import groups
from dsst_agents.fitting.source import MOST_ROWS, Source, read_source, usable_rows
from dsst_agents.fitting.validation import (
    Figures,
    eigenvalues,
    prediction_errors,
    sensor_fits,
    warnings_about,
)
from dsst_agents.formats import units
from dsst_agents.formats.problems import InputProblem, at
from dsst_agents.planning import check
from dsst_agents.recording.export import write_whole
from dsst_agents.scenario import Scenario, ScenarioLike, load_scenario, scenario_to_dict

FALSE_ALARMS = 0.01  # by default; a log of a few thousand rows can just show so small a share
_HELD_OUT_TICKS = 2000  # at most, in a trial of the decoder on held-out rows
_TRIAL_SAMPLES = 30_000  # at most, in one trial, which then takes seconds
_FEWEST_TRIAL_TICKS = 400  # these cover the estimator's longest span


@dataclass(frozen=True)
class Fitted:
    """The result of a fit: the scenario, its figures, and the mapping to write to a file."""

    scenario: Scenario
    figures: Figures
    document: JsonObject  # with absolute paths
    own_states: bool  # True if the user gave the model

    def write(self, path: Path, force: bool) -> None:
        figures, document = self.figures, dict(self.document)
        log, beside = document["plant"]["log"], {}
        if not (isinstance(log, str) or (isinstance(log, dict) and "file" in log)):
            inline = scenario_to_dict(self.scenario)["plant"]
            log = inline["log"]  # bare numbers, so their times and inputs are written beside them
            beside = {k: inline[k] for k in ("start", "clock_shifts", "input") if k in inline}
        graph = document["network"]["graph"]
        if not isinstance(graph, str | dict):
            graph = scenario_to_dict(self.scenario)["network"]["graph"]
        document["plant"] = {**document["plant"], **beside, "log": relative(log, path.parent)}
        document["network"] = {**document["network"], "graph": relative(graph, path.parent)}
        heading = [
            f"Fitted by `dsst fit` to {figures['ticks']} ticks of {Path(figures['log']).name}.",
            f"On the last {figures['held_out']}, held out, the other sensors explained "
            f"{figures['explained']:.1%} of a typical sensor's variance. The detector raised an "
            f"alarm on {figures['alarm_share']:.1%} of the ticks that it was not fitted to.",
        ]
        spoof = None
        if named := [each for each in figures["sensors"] if each["smallest_named"]]:
            size = 2 * (named[0]["smallest_named"] or 0)
            spoof = {"at": figures["ticks"] // 2, "node": named[0]["node"], "size": size}
        content = commented(document, heading, self.own_states, spoof)
        write_whole(path, lambda file: file.write(content.encode()), force)


def fit(
    log: object,
    max_attacked: int,
    *,
    dt: float | str | None = None,
    states: int | None = None,
    model: ScenarioLike | None = None,
    graph: object = None,
    out: str | os.PathLike[str] | None = None,
    false_alarms: float | str | None = None,
    inputs: object = None,
    **reading: Any,
) -> Scenario:
    """Identify a plant from a log in which no sensor is spoofed, as ``dsst fit`` does.

    Parameters
    ----------
    log : path, array or data frame
        The readings, in any form that ``plant.log`` takes.
    max_attacked : int
        The number s of sensors that may be spoofed.
    dt : float or str, optional
        Seconds per tick. The default is the log's own step.
    states : int, optional
        The order. By default it is chosen on held-out rows.
    model : scenario, optional
        A scenario whose A, B, C and D are kept. Only offsets and noise are then fitted.
    graph : optional
        The network, in any form that ``network.graph`` takes.
    out : path, optional
        A new file to which the commented scenario is written.
    false_alarms : float or str, optional
        The share of clean ticks that may have an alarm, as 0.01 or "1%", which is the default.
    inputs : list, optional
        The log's columns that are known inputs, by heading, by pattern or by number from 1.
    **reading
        How to read the log: any key of ``plant.log``, such as ``columns`` or ``missing``, and
        ``spikes="keep"``.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 0.1, (200, 3))
    >>> log = np.sin(np.arange(200) / 9)[:, None] + noise
    >>> fit(log, max_attacked=1, states=1).C.shape
    (3, 1)
    """
    fitted = fit_log(
        log, max_attacked, dt, states, model, graph, false_alarms, inputs=inputs, **reading
    )
    if out is not None:
        fitted.write(Path(out).expanduser(), force=False)
    return fitted.scenario


def fit_log(
    log: object,
    s: int,
    dt: float | str | None,
    states: int | None,
    model: ScenarioLike | None,
    graph: object,
    false_alarms: float | str | None = None,
    **reading: Any,
) -> Fitted:
    if states is not None and model is not None:
        raise InputError("the model has its own order; give states or model, not both")
    if states is not None and not (isinstance(states, int | np.integer) and states >= 1):
        raise InputError(f"states is {states!r}; give a whole number from 1")
    share = _share(false_alarms)
    source = read_source(log, s, dt, model, graph, states, **reading)
    base, notes = source.scenario, list(source.notes)
    s, sensing = base.max_attacked, sum(map(bool, base.sensors))
    if sensing < max(2, 2 * s + 1) and not base.trusted:
        raise Unsolvable(
            f"{source.name}: s = {s} takes {max(2, 2 * s + 1)} nodes with sensors, to outvote the "
            f"liars, and there are {sensing}; the largest s is {(sensing - 1) // 2}"
        )
    rows = _rows(source)
    if len(rows.y) > MOST_ROWS:
        notes.append(f"Only the last {MOST_ROWS:,} of {len(rows.y):,} ticks were used.")
        rows = rows.part(-MOST_ROWS)
    held_out = rows.part(held_out_from(rows))
    try:
        with np.errstate(all="ignore"):
            found = identify(rows, states) if model is None else _fit_noise(base, rows)
            errors = prediction_errors(found.trained, held_out).filtered
        if not np.isfinite(errors).any():
            raise NotEnoughData(0)
    except NotEnoughData as little:
        raise _too_little(source, states, little.args[0]) from None
    except np.linalg.LinAlgError:
        raise InputError(
            f"{source.name}: no noise makes the model fit it; check the model's dt and units, and "
            "the order of the log's columns"
        ) from None

    def document(fitted: Model, calibration: Array) -> JsonObject:
        return document_of(source, fitted, calibration, rows, own_states=model is not None)

    verdict = check(document(found.final, 0 * found.final.offset))
    if not verdict.solvable:
        raise Unsolvable(f"{source.name}: with the fitted model: " + " ".join(verdict.problems))
    least, trial = calibrate(
        errors, lambda each: _trial(document(found.trained, each), held_out, _HELD_OUT_TICKS)
    )
    # The held-out rows may be calmer than the others, which are just as honest.
    with np.errstate(all="ignore"):
        all_errors = prediction_errors(found.final, rows).filtered
    more, _ = calibrate(
        all_errors,
        lambda each: _trial(document(found.final, np.maximum(least, each)), rows, MOST_ROWS),
    )
    detector = fit_detector(rows, found.final, base, share)
    if share * len(rows.y) < 1:
        notes.append(
            f"The log is too short to show false alarms at {100 * share:g}% of the ticks, so the "
            "thresholds are extrapolated, and there may be more."
        )
    final = with_detector(document(found.final, np.maximum(least, more)), detector.parameters)
    scenario = replace(load_scenario(final), source=source.name)
    verdict = check(scenario)
    order = reading_order(scenario)
    scatter = detector.parameters["level_scatter"][np.ix_(order, order)]
    sensors = sensor_fits(scenario, rows, errors, verdict.smallest_named, scatter)
    shares = [each["miss"] / each["spread"] for each in sensors if each["miss"] is not None]
    largest = ((fewest_seeing(Appraisal.of_plant(scenario).weaknesses) or 1) - 1) // 2
    checked = [note for note in verdict.notes if not note.startswith(("the run ends", NOTE))]
    figures: Figures = {
        "log": source.name,
        "ticks": len(rows.y),
        "held_out": len(held_out.y),
        "dt": scenario.dt,
        "states": len(scenario.A),
        "eigenvalues": eigenvalues(scenario.A),
        "miss_by_order": found.scores,
        "explained": 1 - float(np.median(shares)) ** 2,
        "tracking_share": trial.tracking,
        "suspected_share": detector.suspected,
        "alarm_share": detector.alarmed,
        "false_alarms": share,
        "inputs": [name or f"u{k + 1}" for k, name in enumerate(scenario.names["inputs"])],
        "max_attacked": s,
        "max_attacked_possible": largest,
        "sensors": sensors,
        "groups": [[k + 1 for k in group] for group in groups(scatter)],
        "notes": [*notes, *warnings_about(sensors, trial.rejected), *checked],
    }
    return Fitted(scenario, figures, final, own_states=model is not None)


def _rows(source: Source) -> Rows:
    scenario = source.scenario
    assert scenario.log is not None
    signal = signal_of(scenario.input, scenario.dt)
    u = signal.between(0, len(scenario.log)) if signal else None
    return usable_rows(source, scenario.log, u)


def _fit_noise(scenario: Scenario, rows: Rows) -> Identified:
    """Fit the noise of the user's model. Each unknown input becomes a state with a random walk."""
    A, C, n = scenario.A, scenario.C, len(scenario.A)
    if unknown := scenario.unknown_input:
        A, C = block_diag(A, np.eye(len(unknown.step))), np.hstack([C, unknown.D])
        A[:n, n:] = unknown.B
    offset = np.zeros(len(C)) if scenario.offset is None else scenario.offset
    B = np.pad(scenario.B, ((0, len(A) - n), (0, 0)))
    D = np.zeros((len(C), B.shape[1])) if scenario.D is None else scenario.D
    return fit_noise(Model(A, B, C, D, offset, 0 * A, 0 * offset), rows, unknown_inputs=len(A) - n)


def _too_little(source: Source, states: int | None, largest: int) -> InputError:
    if states and largest:
        return InputError(
            f"{source.name}: it carries at most {largest} states; ask for fewer, or record more"
        )
    return InputError(
        f"{source.name}: it is too short for its sensors, or its gaps leave no stretch that is "
        "long enough to fit a model and try it; record more, or choose a longer dt"
    )


def _trial(document: JsonObject, rows: Rows, most: int) -> Scenario:
    """Return the scenario with the end of the longest stretch of `rows` as its log."""
    count = int(np.clip(_TRIAL_SAMPLES // rows.y.shape[1], _FEWEST_TRIAL_TICKS, most))
    y, u = (max(rows.stretches(each), key=len)[-count:] for each in (rows.y, rows.u))
    plant = {key: value for key, value in document["plant"].items() if key != "log_format"}
    plant |= {"log": y} | ({"input": {"kind": "table", "values": u}} if u.size else {})
    return load_scenario({**document, "plant": plant})


def _share(false_alarms: float | str | None) -> float:
    try:
        with at("false_alarms"):
            return FALSE_ALARMS if false_alarms is None else units.chance(false_alarms)
    except InputProblem as problem:
        raise InputError(problem.describe()) from None
