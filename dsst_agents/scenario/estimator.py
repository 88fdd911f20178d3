"""Reading the `estimator` section: which estimator runs, and with which settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsst_agents.catalogue import bundled_factories, settings_of
from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.formats import limits, units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, counted, show
from dsst_agents.scenario import schema
from dsst_agents.scenario.detector import read_detector
from dsst_agents.scenario.events import name_or_plugin, plain_options
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.graphs import Graph
from dsst_agents.scenario.loaded import INTERNALS, Gains
from dsst_agents.scenario.matrices import read_matrix, shape_of

# Only `kalman` uses these fields and process noise, so `tracker: auto` chooses it if one is set.
_FOR_KALMAN = (
    "measurement_covariance",
    "process_covariance",
    "calibration",
    "gain_error",
    "unknown_input",
    "model_error",
    "disturbance",
    "source",
)
# `kalman` has none of these, so they imply `consensus`
_OF_A_WINDOW = ("window", "rows", "decoder")


def read_estimator(
    raw: object,
    plant: Mapping[str, Any],
    graph: Graph,
    folders: tuple[str, ...],
    context: Context,
    signed: bool,
) -> dict[str, Any]:
    """Return the estimator's fields of a `Scenario`. A setting that it does not use gets a note."""
    given = validate(schema.Estimator, {} if raw is None else raw)
    nodes = len(plant["sensors"])
    with at("tracker"):
        tracker = name_or_plugin(given.tracker, schema.TRACKERS, folders)
    values: dict[str, Any] = {
        "window": _count(given.window, "window", limits.WINDOW),
        "rows": _count(given.rows, "rows", max(len(plant["C"]), nodes)),
        "decoder": given.read("decoder", name_or_plugin, (), folders, ("T", "w", "max_attacked")),
        "epsilon": given.epsilon,
    }
    if tracker == "auto":
        noisy = plant["process_noise"].any() or any(plant[key] is not None for key in _FOR_KALMAN)
        tuned = any(values[key] is not None for key in _OF_A_WINDOW)
        tracker = (
            "kalman" if signed or graph.absent_directions or (noisy and not tuned) else "consensus"
        )
    values["compression"] = given.read("compression", _compression, nodes, context)
    values["gains"] = given.read("gains", lambda raw: Gains(**dict(validate(schema.Gains, raw))))
    values["record"] = given.read("record", _record)
    values["options"] = given.read("options", _options, tracker)
    values["detector"] = given.read("detector", read_detector, plant, context)
    values |= {"weights": given.weights or None, "witness": None if given.witness else False}

    used = settings_of(tracker, folders)
    for key, value in values.items():
        if value is not None and key not in used:
            context.note(f"estimator.{key} is not used, because the tracker is {tracker}")
    fields = {key: value for key, value in values.items() if value is not None and key in used}
    fields |= {key: values[key] for key in _OF_A_WINDOW}
    if fields.pop("weights", False):
        with at("weights"):
            fields["edge_weights"] = graph.weights()
    elif graph.is_weighted:
        context.note(
            "the graph's edge weights are not used; only the tracker paper uses them, "
            "with estimator.weights: true"
        )
    return fields | {"tracker": tracker}


def _count(value: object, key: str, most: int) -> int | None:
    if isinstance(value, str) and value.lower() == "auto":
        return None
    try:
        return units.whole(value, 1, most)
    except InputProblem as problem:
        cure = f"write auto, or a number from 1 to {most:,}"
        raise InputProblem(f"{problem.message}; {cure}", key) from None


def _compression(raw: object, nodes: int, context: Context) -> Array:
    D = np.atleast_2d(read_matrix(raw, context, "compression"))
    if D.shape[1] != nodes:
        turn = "transpose it, or " if len(D) == nodes else ""
        raise InputProblem(
            f"is {shape_of(D)}, but the network has {counted(nodes, 'node')}; "
            f"{turn}give it a column for each"
        )
    if not D.any():
        raise InputProblem("is all zeros, so nothing would be measured; give it other entries")
    return D


def _record(raw: object) -> tuple[str, ...] | None:
    names = as_list(raw) if is_list(raw) else [raw]
    for name in names:
        if not (isinstance(name, str) and name in INTERNALS):
            raise InputProblem(f"{show(name)} cannot be recorded; list W, b or eta")
    return tuple(name for name in INTERNALS if name in names) or None


def _options(raw: object, tracker: str) -> JsonObject | None:
    """Merge the common options with those under this tracker's name. One file can tune several."""
    options = plain_options(raw)
    named = [key for key in options if key in bundled_factories() or ":" in key]
    for key in named:
        if not isinstance(options[key], dict):
            raise InputProblem("expected that tracker's options, as in {gamma: 100}", key)
    common = {key: value for key, value in options.items() if key not in named}
    return (common | options.get(tracker, {})) or None
