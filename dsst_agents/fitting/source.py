"""Read and check the log that a fit starts from, with the loader that will later replay it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.fitting.model import Rows
from dsst_agents.formats import units
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing
from dsst_agents.scenario import Scenario, ScenarioLike, as_scenario, load_scenario
from dsst_agents.scenario.export import as_written, described
from dsst_agents.scenario.series import read_timed

FEWEST_ROWS = 150  # so that a third of them, less the filters' start, can judge an order
_FEWEST_SAMPLES = 30  # each sensor needs this many among the rows that are not held out
_MOST_MISSING = 0.5  # with a larger share missing, the starting model would be mostly interpolation
_ON_GRID = 0.01  # a regular log's time stamps may be off by this share of a tick
_NEAR = 0.002  # an irregular log's dt may differ from its mean step by this share, to be round


class Source(NamedTuple):
    name: str  # what messages call the log
    document: JsonObject  # all of the scenario but what is fitted
    scenario: Scenario  # the same, loaded; without `model` its A and C are placeholders
    notes: list[str]


def read_source(
    log: object, s: int, dt: float | str | None, model: ScenarioLike | None, graph: object
) -> Source:
    name, log = _absolute(log)
    context = Context(Path())
    try:
        timed = read_timed(log, context)
        with at("dt"):
            step = None if dt is None else units.positive(units.seconds(dt, None))
    except InputProblem as problem:
        raise InputError(problem.describe()) from None
    if len(timed.values) < FEWEST_ROWS:
        raise _too_short(name, len(timed.values))
    notes = []
    if model is not None:
        document = _of_model(model, step)
    else:
        if step is None and timed.seconds is None:
            notes.append("The log has no times, so a tick was taken to be 1 s; dt sets another.")
        document = _of_sensors(timed.values.shape[1], step or _period(timed.seconds, name))
    plant = document["plant"]
    plant["log"] = log
    if timed.seconds is not None and not _on_grid(timed.seconds, plant["dt"]):
        plant["resample"] = True
    document["security"] = {**document.get("security", {}), "max_attacked": s}
    if graph is not None:
        document["network"] = {"graph": _absolute(graph)[1] if _is_file(graph) else graph}
        if model is not None:  # what else the model says of its network is about other links
            document["network"] |= _labels_of(model)
    scenario = _loaded(document, name)
    headings = timed.headings or []
    named = all(headings) and len(set(headings)) == scenario.nodes
    if model is None and named and set(headings) != set(scenario.labels):
        document["network"]["labels"] = headings
        scenario = _loaded(document, name)
    names = described(scenario, "B" in plant)
    rest = {key: value for key, value in plant.items() if key not in names}
    document["plant"] = {"dt": plant["dt"], **names, **rest}
    return Source(name, document, scenario, notes)


def usable_rows(source: Source, y: Array, drive: Array | None) -> Rows:
    """Return the rows to fit. Raise InputError if the log cannot support a model."""
    name, scenario = source.name, source.scenario
    sampled = int(np.isfinite(y).any(axis=1).sum())
    if sampled < FEWEST_ROWS:
        raise _too_short(name, sampled)
    rows = Rows.of(y, drive)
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
        (lambda each: len(each) < _FEWEST_SAMPLES, f"have under {_FEWEST_SAMPLES} samples"),
        (lambda each: np.ptp(each) <= 1e-12 * np.abs(each).max(), "are constant"),  # to rounding
    ):
        if found := [names[k] for k, each in enumerate(early) if fails(each)]:
            raise InputError(
                f"{name}: these sensors {what} in the first two thirds of the log, to which the "
                f"model is fitted: {listing(found)}; leave their columns out, or record more"
            )
    return rows


def _too_short(name: str, rows: int) -> InputError:
    return InputError(
        f"{name}: it is too short: it has samples at {counted(rows, 'tick')}, and a fit needs "
        f"{FEWEST_ROWS}; record more"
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
        raise InputError(f"{name}: {str(error).removeprefix('scenario: ')}") from None


def _of_sensors(m: int, dt: float) -> JsonObject:
    """Return a placeholder scenario for m sensors, on a ring that survives three dead nodes."""
    return {
        "plant": {"dt": dt, "A": [[0]], "C": [[1]] * m},
        "network": {"graph": {"kind": "ring", "degree": 4} if m > 5 else "complete"},
    }


def _labels_of(model: ScenarioLike) -> JsonObject:
    labels = as_scenario(model).labels
    return {"labels": list(labels)} if any(labels) else {}


def _of_model(model: ScenarioLike, dt: float | None) -> JsonObject:
    scenario = as_scenario(model)
    if dt is not None and not np.isclose(dt, scenario.dt, atol=0):
        raise InputError(
            f"dt is {dt:g} s, but the model {scenario.source} has {scenario.dt:g} s; leave dt out, "
            "or change the model's"
        )
    if scenario.tells_input and not scenario.input:
        raise InputError(
            f"{scenario.source}: its input comes from a controller or a feed; for a fit, give the "
            "input that was applied during the log as plant.input"
        )
    whole = as_written(scenario)
    kept = ["dt", "A", "B", "C", "D", "offset", "input", "unknown_input", "sensors"]
    kept += ["names", "units"]
    if not (scenario.controller and scenario.controller.reference.any()):
        kept.append("limits")  # the fitted scenario has no controller, so they count from zero
    plant = {key: value for key, value in whole["plant"].items() if key in kept}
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
