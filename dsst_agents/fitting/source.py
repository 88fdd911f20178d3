"""Read and check the log that a fit starts from, with the loader that will later replay it."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.design import cost
from dsst_agents.errors import InputError
from dsst_agents.fitting.choices import Reading
from dsst_agents.fitting.columns import FEWEST_SAMPLES, is_constant
from dsst_agents.fitting.identification import MOST_STATES
from dsst_agents.fitting.model import Rows
from dsst_agents.formats import limits, units
from dsst_agents.formats.clocks import UNITS
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import InputProblem, at, counted, listing
from dsst_agents.scenario import Scenario, ScenarioLike, as_scenario, load_scenario
from dsst_agents.scenario.export import as_written, described
from dsst_agents.scenario.fields import choice
from dsst_agents.scenario.timing import Timed, on_ticks, unit_at

FEWEST_ROWS = 150  # so that a third of them, less the filters' start, can judge an order
MOST_ROWS = 12_000  # only the newest are used; more would take minutes, and change little
_MOST_MISSING = 0.5  # with a larger share missing, the starting model would be mostly interpolation
_ON_GRID = 0.01  # a regular log's time stamps may be off by this share of a tick
_NEAR = 0.002  # an irregular log's dt may differ from its mean step by this share, to be round


class Source(NamedTuple):
    name: str  # what messages call the log
    document: JsonObject  # all of the scenario but what is fitted
    scenario: Scenario  # the same, loaded; without `model` its A and C are placeholders
    notes: list[str]


def read_source(
    log: object,
    s: int,
    dt: float | str | None,
    model: ScenarioLike | None,
    graph: object,
    states: int | None = None,
    **options: Any,
) -> Source:
    """`options` are the keys of `plant.log_format`, and `spikes`."""
    name, log = _absolute(log)
    try:
        with at("dt"):
            step = None if dt is None else units.positive(units.seconds(dt, None))
        known = None if model is None else as_scenario(model)
        reading, timed = _read(name, log, options, known, step, states)
    except InputProblem as problem:
        raise InputError(problem.describe()) from None
    notes = reading.notes
    if model is not None:
        document = _of_model(model, step, bool(reading.inputs))
    else:
        if step is None and timed.seconds is None:
            notes.append("The log has no times, so a tick was taken to be 1 s; dt sets another.")
        period = step or _period(timed.seconds, name)
        document = _of_sensors(len(reading.sensors), len(reading.inputs), period)
    plant = document["plant"]
    plant["log"], plant["log_format"] = reading.log, reading.format
    if timed.seconds is not None:
        try:
            unit = unit_at(timed, plant["dt"])
        except InputProblem as problem:
            raise InputError(_as_options(problem.describe(name))) from None
        if timed.origin.guess:
            plant["log_format"]["unit"] = unit
            notes.append(
                f"{timed.origin.clock} states no unit, and was read in {unit}; --unit sets it."
            )
        seconds = timed.seconds * (UNITS[unit] / UNITS[timed.origin.unit])
        timed = timed._replace(seconds=seconds, origin=replace(timed.origin, guess=None))
        if not _on_grid(seconds, plant["dt"]):
            plant["resample"] = True
    document["security"] = {**document.get("security", {}), "max_attacked": s}
    if graph is not None:
        document["network"] = {"graph": _absolute(graph)[1] if _is_file(graph) else graph}
        if model is not None:  # what else the model says of its network is about other links
            document["network"] |= _labels_of(model)
    scenario = _loaded(document, name)
    headings = [reading.keys[k] for k in reading.sensors]
    named = all(isinstance(heading, str) for heading in headings)
    if model is None and named and set(headings) != set(scenario.labels):
        document["network"]["labels"] = headings
        scenario = _loaded(document, name)
    elif model is None and named and tuple(headings) != scenario.labels:  # the graph's order counts
        plant["log_format"]["columns"] = list(scenario.labels)
        timed = timed._replace(values=timed.values[:, list(map(headings.index, scenario.labels))])
        scenario = _loaded(document, name)
    names = described(scenario, "B" in plant)
    rest = {key: value for key, value in plant.items() if key not in names}
    document["plant"] = {"dt": plant["dt"], **names, **rest}
    said = {note.partition(": ")[2] for note in scenario.notes}  # `check` will repeat these
    first = [note.partition(": ")[2] for note in reading.context.notes]
    notes[:0] = [f"{name}: {_as_options(note)}" for note in first if note not in said]
    samples = on_ticks(timed, plant["dt"], plant.get("resample", False))
    return Source(name, document, replace(scenario, log=np.ascontiguousarray(samples)), notes)


def _read(
    name: str,
    log: Any,
    options: Mapping[str, Any],
    model: Scenario | None,
    dt: float | None,
    states: int | None,
) -> tuple[Reading, Timed]:
    if isinstance(log, Mapping) and "file" in log:
        # Beside `transpose`, the key `columns` counts the file's columns, and so stays with it.
        own = ["file", "columns"] if log.get("transpose") and "columns" in log else ["file"]
        options = {k: v for k, v in log.items() if k not in own} | _stated(options)
        log = {**{key: log[key] for key in own}, "transpose": True} if own[1:] else log["file"]
    options = _stated(options)
    if isinstance(log, np.ndarray):
        log = _as_it_will_be_read(log, options)
    with at("spikes"):
        spikes = choice(options.pop("spikes", "drop"), ("drop", "keep"))
    try:
        reading = Reading(log, options, model, dt)
        rows, count = reading.y.shape
        if rows < FEWEST_ROWS:
            raise _too_short(name, rows, count)
        ticks = rows
        if dt and (seconds := reading.timed.seconds) is not None and not reading.timed.origin.guess:
            ticks = min(rows, int(np.ptp(seconds) / dt) + 1)
        _require_room(ticks, count, cost.states(model) if model else states)
        return reading, reading.decide(keep_spikes=spikes == "keep")
    except InputProblem as problem:
        file = log if isinstance(log, str) else name
        message = problem.message.replace(file, name, 1)
        if not (problem.path or name in message):
            message = f"{name}: {message}"
        raise InputProblem(_as_options(message), *problem.path) from None


def _as_it_will_be_read(log: Array, options: dict[str, Any]) -> Array:
    """Turn and order an array, since one with a column per sensor is always taken as it is."""
    log = np.transpose(log) if options.pop("transpose", False) else log
    wanted = as_list(options.get("columns", []))
    if np.ndim(log) == 2 and set(wanted) == set(range(1, np.shape(log)[1] + 1)):
        log, options["columns"] = np.take(log, np.subtract(wanted, 1), axis=1), sorted(wanted)
    return log


def _as_options(message: str) -> str:
    """Name a fit's options where a reader's message names the keys of `plant.log`."""
    message = re.sub(r"\{file: \.\.\., ([^{}]*)\}", r"\1", message)
    message = re.sub(r"\b(time|missing): false", r"--\1 none", message)
    message = re.sub(
        r"\b(dates|decimal|time|unit|zone): (?=\S+(?:$|[,;)]| or ))", r"--\1 ", message
    )
    message = message.replace("skip_rows: ..., columns: [...]", "--skip-rows or --columns")
    return message.replace("`dates`", "--dates").replace("skip_rows: ", "--skip-rows ")


def _stated(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given, as plain values that YAML can hold."""
    return {
        key: _stated(value) if isinstance(value, Mapping) else _plain(value)
        for key, value in options.items()
        if value is not None
    }


def _plain(value: Any) -> Any:
    if is_list(value) or hasattr(value, "to_list"):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _require_room(rows: int, sensors: int, states: int | None) -> None:
    """Refuse a fit that would run out of memory, before it starts."""
    rows, n = min(rows, MOST_ROWS), states or MOST_STATES
    # The factors were measured. The smoother holds blocks of n x n and of n x sensors for each
    # row, and the detector holds matrices of sensors x sensors.
    need = 8 * (rows * (10 * n**2 + (16 + 4 * n) * sensors) + 200 * sensors**2)
    if need > limits.DESIGN_BYTES:
        size = f"{states:,} states and " if states else ""
        raise InputProblem(
            f"a fit of {size}{sensors:,} columns to {rows:,} rows would take about "
            f"{need / 2**30:,.1f} GiB of memory, above the limit of {limits.DESIGN_BYTES // 2**30} "
            "GiB; give fewer rows or states, or choose fewer columns with --columns"
        )


def usable_rows(source: Source, y: Array, u: Array | None) -> Rows:
    """Return the rows to fit. Raise InputError if the log cannot support a model."""
    name, scenario = source.name, source.scenario
    sampled = int(np.isfinite(y).any(axis=1).sum())
    if sampled < FEWEST_ROWS:
        raise _too_short(name, sampled)
    rows = Rows.of(y, u)
    if (missing := np.isnan(rows.y).mean()) > _MOST_MISSING:
        raise InputError(
            f"{name}: it is full of gaps: {missing:.0%} of the samples are missing at ticks of "
            f"{scenario.dt:g} s, and a fit needs half; choose a longer dt, or other columns"
        )
    names = list(scenario.names["readings"])
    for node, own in enumerate(scenario.sensors):
        for row in own:
            label = len(own) == 1 and scenario.labels[node]
            names[row] = label or names[row] or f"column {row + 1}"
    early = [each[np.isfinite(each)] for each in rows.y[: 2 * len(rows.y) // 3].T]
    for fails, what in (
        (lambda each: len(each) < FEWEST_SAMPLES, f"have under {FEWEST_SAMPLES} samples"),
        (is_constant, "are constant"),
    ):
        if found := [names[k] for k, each in enumerate(early) if fails(each)]:
            raise InputError(
                f"{name}: these sensors {what} in the first two thirds of the log, to which the "
                f"model is fitted: {listing(found)}; leave their columns out, or record more"
            )
    return rows


def _too_short(name: str, rows: int, columns: int = 0) -> InputError:
    turn = ", or give --transpose if each row is a sensor" if columns >= FEWEST_ROWS else ""
    return InputError(
        f"{name}: it is too short: it has samples at {counted(rows, 'tick')}, and a fit needs "
        f"{FEWEST_ROWS}; record more{turn}"
    )


def _is_file(graph: object) -> bool:
    return isinstance(graph, str | os.PathLike) and (
        bool(Path(graph).suffix) or os.sep in str(graph)
    )


def _absolute(given: object) -> tuple[str, object]:
    """Return a name for messages, and `given` with any path in it made absolute."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given), os.path.abspath(os.path.expanduser(given))
    if isinstance(given, Mapping) and "file" in given:
        name, path = _absolute(given["file"])
        return name, {**given, "file": path}
    return "the log", given


def _loaded(document: JsonObject, name: str) -> Scenario:
    try:
        return load_scenario(document)
    except InputError as error:
        cause = re.sub(r"^scenario(: |, plant\.log: (.*?: )?)", "", str(error))
        raise InputError(f"{name}: {cause}") from None


def _of_sensors(m: int, inputs: int, dt: float) -> JsonObject:
    """Return a placeholder scenario for m sensors, on a ring that survives three dead nodes."""
    B = {"B": [[0] * inputs]} if inputs else {}
    return {
        "plant": {"dt": dt, "A": [[0]], **B, "C": [[1]] * m},
        "network": {"graph": {"kind": "ring", "degree": 4} if m > 5 else "complete"},
    }


def _labels_of(model: ScenarioLike) -> JsonObject:
    labels = as_scenario(model).labels
    return {"labels": list(labels)} if any(labels) else {}


def _of_model(model: ScenarioLike, dt: float | None, logged_input: bool) -> JsonObject:
    scenario = as_scenario(model)
    if dt is not None and not np.isclose(dt, scenario.dt, atol=0):
        raise InputError(
            f"dt is {dt:g} s, but the model {scenario.source} has {scenario.dt:g} s; leave dt out, "
            "or change the model's"
        )
    if scenario.tells_input and not (scenario.input or logged_input):
        raise InputError(
            f"{scenario.source}: its input comes from a controller or a feed; for a fit, give the "
            "input that was applied during the log as plant.input, or its columns with --inputs"
        )
    whole = as_written(scenario)
    kept = ["dt", "A", "B", "C", "D", "offset", "input", "unknown_input", "sensors"]
    kept += ["names", "units"]
    if not (scenario.controller and scenario.controller.reference.any()):
        kept.append("limits")  # the fitted scenario has no controller, so they count from zero
    plant = {key: value for key, value in whole["plant"].items() if key in kept}
    if logged_input:
        plant.pop("input", None)
        if scenario.idle_channels:
            plant["B"], plant["D"] = (each.tolist() for each in scenario.idle_channels)
    plant.get("unknown_input", {}).pop("actual", None)
    return {"plant": plant, "network": whole["network"], "security": whole["security"]}


def _on_grid(seconds: Array, dt: float) -> bool:
    ticks = seconds / dt
    whole = np.rint(ticks)
    steps = np.diff(whole)
    return bool(np.abs(ticks - whole).max() <= _ON_GRID and steps.min() == np.median(steps) == 1)


def _period(seconds: Array | None, name: str) -> float:
    """Return the mean step between consecutive rows, with no more digits than it needs."""
    if seconds is None:
        return 1.0
    steps = np.diff(np.unique(seconds))
    if not len(steps):
        raise InputError(f"{name}: all of its rows have the same time; choose another time column")
    median = np.quantile(steps, 0.5, method="lower")
    mean = steps[np.abs(steps / median - 1) < 0.5].mean()
    rounded = [float(f"{mean:.{digits}g}") for digits in range(1, 13)]
    near = [each for each in rounded if abs(each / mean - 1) <= _NEAR]
    return next((each for each in near if _on_grid(seconds, each)), near[0])
