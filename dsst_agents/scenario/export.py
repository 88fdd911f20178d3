"""Writing a `Scenario` back out as one document that refers to no other file."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from dsst_agents.core.arrays import Array
from dsst_agents.core.graphs import arcs
from dsst_agents.core.packing import JsonObject
from dsst_agents.scenario.loaded import ControllerSettings, Scenario, SensorSource, UnknownInput
from dsst_agents.scenario.schema import VERSION


def scenario_to_dict(scenario: Scenario) -> JsonObject:
    """Return plain data that `load_scenario` turns into the same scenario, to the last bit.

    It is strict JSON: a missing sample is None, and an attack's size may be "inf" or "nan".
    """
    network: JsonObject = {"graph": [[i + 1, j + 1] for i, j in scenario.edges]}
    if scenario.edge_weights is not None:
        for link, weight in zip(network["graph"], scenario.edge_weights.tolist(), strict=True):
            link.append(weight)
    if scenario.absent_directions:
        links = [[i + 1, j + 1] for i, j in arcs(scenario.edges, scenario.absent_directions)]
        network["graph"] = {"edges": links, "directed": True}
    if any(scenario.labels):
        network["labels"] = list(scenario.labels)
    for key in ("links", "samples"):
        if events := [_plain(event) for event in scenario.conditions if key in event]:
            network[key] = [event.pop(key) | event for event in events]
    if scenario.exchanges != 1:
        network["exchanges"] = scenario.exchanges
    security = {
        "max_attacked": scenario.max_attacked,
        "trusted": [node + 1 for node in scenario.trusted] or None,
        "signed": scenario.signed or None,
        "risk": scenario.risk,
        "false_alarms": scenario.false_alarms,
        "alert_limit": scenario.alert_limit,
    }
    estimator = {
        "tracker": scenario.tracker,
        "decoder": scenario.decoder,
        "window": scenario.window or "auto",
        "rows": scenario.rows or "auto",
        "epsilon": scenario.epsilon,
        "compression": _plain(scenario.compression),
        "gains": scenario.gains and _present(scenario.gains._asdict()),
        "weights": scenario.edge_weights is not None or None,
        "witness": None if scenario.witness else False,
        "record": list(scenario.record) or None,
        "options": scenario.options,
        "detector": _plain(scenario.detector),
    }
    document = {
        "version": VERSION,
        "name": scenario.name,
        "description": scenario.description or None,
        "seed": scenario.seed,
        "ticks": scenario.ticks,
        "plant": _plant(scenario),
        "network": network,
        "security": _present(security),
        "estimator": _present(estimator),
        "controller": _controller(scenario.controller) if scenario.controller else None,
        "events": _plain(scenario.events),
        "output": scenario.output and _present(scenario.output._asdict()),
        "plugin_path": list(scenario.plugin_path) if scenario.plugins else None,
    }
    return _present(document)


def as_written(scenario: Scenario) -> JsonObject:
    """Return data to change and load again, in which a table or log still sets the run's length."""
    document = scenario_to_dict(scenario)
    plant = document["plant"]
    if scenario.idle_channels:
        plant["B"], plant["D"] = map(_plain, scenario.idle_channels)
        plant |= described(scenario, inputs=True)
    if length := scenario.length:
        if scenario.ticks == length.rows:
            del document["ticks"]
        if length.key != "plant.log":
            known = length.key == "plant.input"
            del (plant["input"] if known else plant["unknown_input"]["actual"])["after"]
    return document


def described(scenario: Scenario, inputs: bool) -> JsonObject:
    """Return those of the plant's keys `names`, `units` and `limits` that say anything."""
    keys: JsonObject = {
        key: {
            group: list(each)
            for group, each in texts.items()
            if any(each) and (inputs or group != "inputs")
        }
        for key, texts in (("names", scenario.names), ("units", scenario.units))
    }
    keys["limits"] = any(scenario.limits) and list(scenario.limits)
    return {key: value for key, value in keys.items() if value}


def _plant(scenario: Scenario) -> JsonObject:
    one_each = scenario.sensors == tuple((row,) for row in range(len(scenario.C)))
    log = scenario.log
    plant = {
        "dt": scenario.dt,
        **described(scenario, inputs=bool(scenario.B.size)),
        "start": scenario.start and scenario.start.isoformat(),
        "clock_shifts": _plain(scenario.clock_shifts) or None,
        "A": scenario.A.tolist(),
        "B": scenario.B.tolist() if scenario.B.size else None,
        "C": scenario.C.tolist(),
        "D": _plain(scenario.D),
        "offset": _plain(scenario.offset),
        "x0": scenario.x0.tolist(),
        "x0_limit": scenario.x0_limit,
        "input": _plain(scenario.input),
        "unknown_input": _unknown_input(scenario.unknown_input),
        "noise": _noise(scenario),
        "sensors": None if one_each else [[r + 1 for r in rows] for rows in scenario.sensors],
        "log": None if log is None else np.where(np.isnan(log), None, log).tolist(),  # type: ignore[call-overload]
        "log_format": scenario.log_format,
        "live": scenario.live or None,
        "source": scenario.sensor_source and _source(scenario.sensor_source),
    }
    if scenario.actual:
        if scenario.idle_channels:  # they give the size of the true plant's input
            plant["B"], plant["D"] = map(_plain, scenario.idle_channels)
        plant["actual"] = _present(_plain(vars(scenario.actual)))
    return _present(plant)


def _source(source: SensorSource) -> JsonObject:
    stdin = not (source.plugin or source.mqtt) or None
    return _present({"stdin": stdin, **source._asdict(), "timing": None})


def _controller(controller: ControllerSettings) -> JsonObject:
    section = {
        "node": [k + 1 for k in controller.nodes] if controller.others else controller.node + 1,
        "gain": _plain(controller.gain),
        "law": controller.law,
        "reference": controller.reference.tolist(),
        "link": dict(controller.link) or None,
        "hold": "forever" if controller.hold is None else controller.hold,
        "limit": _plain(controller.limit),
        "cost": {"Q": controller.Q.tolist(), "R": controller.R.tolist()},
    }
    return _present(section)


def _unknown_input(unknown: UnknownInput | None) -> JsonObject | None:
    if unknown is None:
        return None
    section = {
        "B": unknown.B.tolist(),
        "D": unknown.D.tolist() if unknown.D.any() else None,
        "step": _one_or_all(unknown.step),
        "actual": _plain(unknown.actual),
    }
    return _present(section)


def _noise(scenario: Scenario) -> JsonObject:
    noise = {}
    for key, deviations, covariance in (
        ("measurement", scenario.measurement_noise, scenario.measurement_covariance),
        ("process", scenario.process_noise, scenario.process_covariance),
    ):
        if covariance is None:
            noise[key] = _one_or_all(deviations)
        else:
            noise[f"{key}_covariance"] = covariance.tolist()
    for key, largest in (("calibration", scenario.calibration), ("gain", scenario.gain_error)):
        if largest is not None:
            noise[key] = _one_or_all(largest)
    if scenario.model_error is not None:
        noise["model"] = scenario.model_error.tolist()
    if scenario.disturbance is not None:
        noise["disturbance"] = _one_or_all(scenario.disturbance)
    if scenario.drift != 1:
        noise["drift"] = scenario.drift
    return noise


def _present(mapping: JsonObject) -> JsonObject:
    return {key: value for key, value in mapping.items() if value is not None}


def _one_or_all(values: Array) -> Any:
    return float(values[0]) if (values == values[0]).all() else values.tolist()


def _plain(value: Any, key: str = "") -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {k: _plain(item, "" if key == "options" else k) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    unbounded = key == "size" and isinstance(value, float) and not math.isfinite(value)
    return str(value) if unbounded else value


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """A YAML writer that quotes text such as 1e3, which our reader would take for a number."""


class _OneLine(JsonObject):
    """A mapping that is written in braces."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(
        r"^(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?\.inf|\.nan|true|false|null)$", re.I
    ),
    list("-+.0123456789tTfFnN"),
)
_Dumper.add_representer(
    _OneLine, lambda dumper, value: dumper.represent_mapping("tag:yaml.org,2002:map", value, True)
)


def dump_scenario(mapping: JsonObject) -> str:
    """Write the result of `scenario_to_dict` as YAML, with one matrix row or event on a line."""
    document = _plain(mapping)
    if "events" in document:
        document["events"] = [_OneLine(event) for event in document["events"]]
    return yaml.dump(
        document,
        Dumper=_Dumper,
        default_flow_style=None,
        sort_keys=False,
        allow_unicode=True,
        width=100,
    )
