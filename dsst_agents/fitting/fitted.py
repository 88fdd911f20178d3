"""Fit a scenario to a log, from reading the log to writing the file."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.core.packing import JsonObject
from dsst_agents.design.appraisal import Appraisal
from dsst_agents.design.detectability import fewest_seeing
from dsst_agents.errors import InputError, Unsolvable
from dsst_agents.fitting.document import commented, document_of, relative
from dsst_agents.fitting.identification import (
    Identified,
    NotEnoughData,
    fit_noise,
    held_out_from,
    identify,
)
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.source import Source, read_source, usable_rows
from dsst_agents.fitting.validation import (
    Figures,
    calibrate,
    eigenvalues,
    prediction_errors,
    sensor_fits,
    warnings_about,
)
from dsst_agents.planning import check
from dsst_agents.recording.export import write_whole
from dsst_agents.recording.run import Run
from dsst_agents.scenario import Scenario, ScenarioLike, load_scenario, scenario_to_dict
from dsst_agents.simulation import simulate

_MOST_ROWS = 12_000  # only the newest are used; more would take minutes, and change little
_TRIAL_NODE_TICKS = 30_000  # in one trial of the estimator, which then takes seconds
_FEWEST_TRIAL_TICKS = 400  # these cover the estimator's longest span
_HELD_OUT_TICKS = 2000  # at most, in a trial on held-out rows, which is repeated most often


@dataclass(frozen=True)
class Fitted:
    """The result of a fit: the scenario, its figures, and the mapping to write to a file."""

    scenario: Scenario
    figures: Figures
    document: JsonObject  # with absolute paths
    own_states: bool  # True if the user gave the model

    def write(self, path: Path, force: bool) -> None:
        figures, document = self.figures, dict(self.document)
        log, clock = document["plant"]["log"], {}
        if not (isinstance(log, str) or (isinstance(log, dict) and "file" in log)):
            inline = scenario_to_dict(self.scenario)["plant"]
            log = inline["log"]  # bare numbers, so their times are written beside them
            clock = {key: inline[key] for key in ("start", "clock_shifts") if key in inline}
        graph = document["network"]["graph"]
        if not isinstance(graph, str | dict):
            graph = scenario_to_dict(self.scenario)["network"]["graph"]
        document["plant"] = {**document["plant"], **clock, "log": relative(log, path.parent)}
        document["network"] = {**document["network"], "graph": relative(graph, path.parent)}
        heading = [
            f"Fitted by `dsst fit` to {figures['ticks']} ticks of {Path(figures['log']).name}.",
            f"On the last {figures['held_out']}, held out, the other sensors explained "
            f"{figures['explained']:.1%} of a typical sensor's variance, and an honest sensor was "
            f"suspected on {figures['suspected_share']:.1%} of the ticks.",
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
    fitted = fit_log(log, max_attacked, dt, states, model, graph)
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
) -> Fitted:
    if states is not None and model is not None:
        raise InputError("the model has its own order; give states or model, not both")
    if states is not None and not (isinstance(states, int | np.integer) and states >= 1):
        raise InputError(f"states is {states!r}; give a whole number from 1")
    source = read_source(log, s, dt, model, graph)
    base, notes = source.scenario, list(source.notes)
    s, sensing = base.max_attacked, sum(map(bool, base.sensors))
    if sensing < max(2, 2 * s + 1) and not base.trusted:
        raise Unsolvable(
            f"{source.name}: s = {s} takes {max(2, 2 * s + 1)} nodes with sensors, to outvote the "
            f"liars, and there are {sensing}; the largest s is {(sensing - 1) // 2}"
        )
    rows = _rows(source)
    if len(rows.y) > _MOST_ROWS:
        notes.append(f"Only the last {_MOST_ROWS:,} of {len(rows.y):,} ticks were used.")
        rows = rows.part(-_MOST_ROWS)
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
        errors, lambda each: _trial(document(found.trained, each), base, held_out, _HELD_OUT_TICKS)
    )
    # The held-out rows may be calmer than the others, which are just as honest.
    with np.errstate(all="ignore"):
        all_errors = prediction_errors(found.final, rows).filtered
    more, _ = calibrate(
        all_errors,
        lambda each: _trial(document(found.final, np.maximum(least, each)), base, rows, _MOST_ROWS),
    )
    final = document(found.final, np.maximum(least, more))
    scenario = replace(load_scenario(final), source=source.name)
    verdict = check(scenario)
    sensors = sensor_fits(scenario, rows, errors, verdict.smallest_named)
    shares = [each["miss"] / each["spread"] for each in sensors if each["miss"] is not None]
    largest = ((fewest_seeing(Appraisal.of_plant(scenario).weaknesses) or 1) - 1) // 2
    checked = [note for note in verdict.notes if not note.startswith("the run ends")]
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
        "suspected_share": trial.suspected,
        "max_attacked": s,
        "max_attacked_possible": largest,
        "sensors": sensors,
        "notes": [*notes, *warnings_about(sensors, trial.alarmed), *checked],
    }
    return Fitted(scenario, figures, final, own_states=model is not None)


def _rows(source: Source) -> Rows:
    scenario = source.scenario
    assert scenario.log is not None
    y, drive = scenario.log, None
    if signal := signal_of(scenario.input, scenario.dt):
        u = signal.between(0, len(y))
        unknown_inputs = len(scenario.unknown_input.step) if scenario.unknown_input else 0
        drive = np.pad(u @ scenario.B.T, ((0, 0), (0, unknown_inputs)))
        y = y if scenario.D is None else y - u @ scenario.D.T
    return usable_rows(source, y, drive)


def _fit_noise(scenario: Scenario, rows: Rows) -> Identified:
    """Fit the noise of the user's model. Each unknown input becomes a state with a random walk."""
    A, C, n = scenario.A, scenario.C, len(scenario.A)
    if unknown := scenario.unknown_input:
        A, C = block_diag(A, np.eye(len(unknown.step))), np.hstack([C, unknown.D])
        A[:n, n:] = unknown.B
    offset = np.zeros(len(C)) if scenario.offset is None else scenario.offset
    return fit_noise(Model(A, C, offset, 0 * A, 0 * offset), rows, unknown_inputs=len(A) - n)


def _too_little(source: Source, states: int | None, largest: int) -> InputError:
    if states and largest:
        return InputError(
            f"{source.name}: it carries at most {largest} states; ask for fewer, or record more"
        )
    return InputError(
        f"{source.name}: it is too short for its sensors, or its gaps leave no stretch that is "
        "long enough to fit a model and try it; record more, or choose a longer dt"
    )


def _trial(document: JsonObject, base: Scenario, rows: Rows, most: int) -> Run:
    """Run the estimator, with perfect links, on the end of the longest stretch of `rows`."""
    assert base.log is not None
    longest = max(np.split(rows.ticks, np.flatnonzero(~rows.follows)[1:]), key=len)
    ticks = longest[-int(np.clip(_TRIAL_NODE_TICKS // base.nodes, _FEWEST_TRIAL_TICKS, most)) :]
    plant = {**document["plant"], "log": base.log[ticks]}
    if signal := signal_of(base.input, base.dt):
        plant["input"] = {"kind": "table", "values": signal.between(ticks[0], ticks[-1] + 1)}
    network = {"graph": [[i + 1, j + 1] for i, j in base.edges]}
    return simulate({**document, "plant": plant, "network": network}, force=True, progress=False)
