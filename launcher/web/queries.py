"""Build the answers of the JSON API. docs/dashboard.md describes them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import has_source
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.presets import LINK_KEYS, LINK_PRESETS, preset_name
from dsst_agents.protocol.status import RunStatus
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.live import Live
from dsst_agents.recording.measures import alert_limit, controlling_nodes, strict
from dsst_agents.recording.names import Names, Quantity
from dsst_agents.runtime.monitor import Monitor
from launcher.display.plots import as_readings, layout, network_curves
from launcher.display.wording import caution, describe_event

MOST_STATES = 8  # per request, which bounds the size of an answer
_BLOCK = 128  # ticks copied at a time, so that the monitor never waits long for the lock
_SETTINGS = (
    *("name", "clock", "tracker", "n", "p", "dt", "ticks", "window", "rows", "max_attacked"),
    *("truth", "labels", "edges", "check"),
)


def describe(monitor: Monitor, supervised: bool) -> JsonObject:
    """Return the facts that do not change during a run."""
    meta, names = monitor.meta, Names(monitor.meta)
    scenario = meta.get("scenario", {})
    controller = scenario.get("controller", {})
    unknown = [Quantity(f"d{k + 1}", "") for k in range(meta.get("unknown_inputs", 0))]
    return {
        **strict({key: value for key, value in meta.items() if key in _SETTINGS}),
        "absent_directions": meta.get("absent_directions", []),
        "inputs": meta.get("inputs", 0),
        "unknown_inputs": meta.get("unknown_inputs", 0),
        "certifies": meta.get("certifies", True),
        "recorded": meta["internals"]["names"] if "internals" in meta else [],
        "id": meta["run"],
        "sensors": [[row + 1 for row in rows] for rows in meta["sensors"]],
        "positions": layout(meta["p"], meta["edges"]).round(4).tolist(),
        "history": monitor.live.history.depth,
        "supervised": supervised,
        "commands": monitor.role.settings.get("commands", {}),
        "names": {
            "states": _named(names.states),
            "readings": _named(names.readings),
            "inputs": _named(names.inputs),
            "unknown_inputs": _named(unknown),
            "nodes": [names.label(node + 1) for node in range(meta["p"])],
        },
        "has_clock": names.start is not None or has_source(meta),
        "own_sensors": has_source(meta),
        "limits": scenario.get("plant", {}).get("limits") or [None] * meta["n"],
        "reference": controller.get("reference", [0.0] * meta["n"]),
        "controller": next(iter(controlling_nodes(meta)), None),
        "controllers": controlling_nodes(meta),
        "signed": meta.get("signed", False),
        "alert_limit": alert_limit(meta),
        "presets": LINK_PRESETS,
    }


def _named(quantities: list[Quantity]) -> list[JsonObject]:
    return [{**each._asdict(), "heading": each.heading} for each in quantities]


def trim_status(status: RunStatus, live: Live, query: Mapping[str, str]) -> JsonObject:
    """If the query names a `node`, drop the others' long `alive` lists and add the page's needs."""
    _only(query, "node")
    if "node" not in query:
        return {**status}
    chosen, names = _whole("node", query["node"], 1, len(status["nodes"])), Names(live.meta)
    for node in status["nodes"]:
        if node["id"] != chosen:
            del node["alive"]

    def time(tick: int | None) -> str | None:
        return names.when(tick or 0) if names.start else None

    return {
        **status,
        "time": time(status["tick"]),
        "events": [
            {**event, "text": describe_event(event), "time": time(event["at"])}
            for event in status["events"]
        ],
        "incidents": by_urgency(status["incidents"]),
        "caution": caution(status, live.meta["max_attacked"]),
        "link_models": link_models(status, live),
    }


def incidents(status: RunStatus, query: Mapping[str, str]) -> JsonObject:
    _only(query)
    found = by_urgency(status["incidents"])
    return {"tick": status["tick"], "failed_at": status["failed_at"], "incidents": found}


def link_models(status: RunStatus, live: Live) -> JsonObject:
    """Return the model of most links, each other model with its links, and the controller's."""
    models = live.link_models()
    groups: dict[tuple[float | None, ...], list[tuple[int, int]]] = defaultdict(list)
    for link, settings in sorted(models.items()):
        groups[tuple(settings[key] for key in LINK_KEYS)].append(link)
    ordered = sorted(groups.values(), key=len, reverse=True)
    return {
        "usual": _model(models[ordered[0][0]]) if ordered else None,
        "others": [{**_model(models[links[0]]), "links": links} for links in ordered[1:]],
        "controller": _model(status["controller_link"]) if "controller_link" in status else None,
    }


def _model(settings: LinkSettings) -> JsonObject:
    return {"preset": preset_name(settings), "settings": {key: settings[key] for key in LINK_KEYS}}


def history(live: Live, query: Mapping[str, str]) -> JsonObject:
    """Return each series from tick `since` on, as far back as the monitor remembers."""
    meta = live.meta
    _only(query, "since", "node", "states", "inputs", "applied")
    since = _whole("since", query.get("since", "0"), 0, 2**62)
    node = _whole("node", query.get("node", "1"), 1, meta["p"])
    states = _several("states", query.get("states", "1"), meta["n"])
    inputs = _inputs(query, "inputs", meta.get("unknown_inputs", 0), "unknown inputs")
    applied = _inputs(query, "applied", meta.get("inputs", 0), "known inputs")
    chosen = [np.array(each, int) - 1 for each in (states, inputs, applied)]
    oldest, stop = live.span()
    start = min(max(since, oldest), stop)
    blocks = [
        _block(live, np.arange(first, min(first + _BLOCK, stop)), node - 1, *chosen)
        for first in range(start, max(stop, start + 1), _BLOCK)
    ]
    names = Names(meta)
    series = {key: _plain(np.concatenate([b[key] for b in blocks]).T) for key in blocks[0]}
    return {
        "start": start,
        "stop": stop,
        "node": node,
        "states": states,
        "inputs": inputs,
        **({"applied": applied} if applied else {}),
        **({"time": [names.when(tick) for tick in range(start, stop)]} if names.start else {}),
        **series,
    }


def _inputs(query: Mapping[str, str], name: str, count: int, kind: str) -> list[int]:
    if name not in query:
        return list(range(1, min(count, MOST_STATES) + 1))
    if not count:
        raise InputError(f"{name}: this run has no {kind}; leave the parameter out")
    return _several(name, query[name], count)


def _block(
    live: Live, ticks: Array, node: int, states: Array, inputs: Array, applied: Array
) -> dict[str, Array]:
    with live.lock:
        records, x, y = live.history.window(ticks)
        state_bound, input_estimate, d = live.history.details_at(node, ticks)
        u = live.history.applied_at(ticks)
    first = int(ticks[0]) if len(ticks) else 0
    residuals = live.diagnoser.residuals(range(first, first + len(ticks)))
    corrected, corrected_bound = live.corrected(range(first, first + len(ticks)))
    rows = live.meta["sensors"][node]
    estimate, truth = records["estimate"], live.meta["truth"]
    curves = network_curves(records["status"], estimate, records["bound"], x if truth else None)
    return {
        **_internals(live, node, ticks),
        "error" if truth else "disagreement": curves.error,
        "bound": curves.bound,
        "tracking": curves.tracking,
        "reporting": curves.reporting,
        "x": x[:, states],
        "lowest": np.fmin.reduce(estimate[:, :, states], axis=1),
        "highest": np.fmax.reduce(estimate[:, :, states], axis=1),
        "estimate": estimate[:, node, states],
        "state_bound": state_bound[:, states],
        **({"u": u[:, applied]} if len(applied) else {}),
        "d": d[:, inputs],
        "input_estimate": input_estimate[:, inputs],
        "y": y[:, rows],
        "sensor_residual": residuals[:, rows],
        "corrected": corrected[:, rows],
        "corrected_bound": corrected_bound[:, rows],
        "residual": records["residual"][:, node],
    }


def _internals(live: Live, node: int, ticks: Array) -> dict[str, Array]:
    if not (about := live.meta.get("internals")):
        return {}
    with live.lock:
        flat = live.history.internals_at(node, ticks)
    apart = flat.reshape(len(ticks), len(about["names"]), *about["shape"])
    shown = as_readings(apart, np.array(about["window_basis"][-1:]))
    return {name: shown[:, k] for k, name in enumerate(about["names"])}


def _plain(values: Array) -> list[Any]:
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def _only(query: Mapping[str, str], *known: str) -> None:
    if unknown := [key for key in query if key not in known]:
        cure = f"use {', '.join(known)}" if known else "this path takes none"
        raise InputError(f"unknown parameter {unknown[0]!r}; {cure}")


def _several(name: str, text: str, high: int) -> list[int]:
    chosen = [_whole(name, word, 1, high) for word in text.split(",")]
    if len(chosen) > MOST_STATES:
        raise InputError(f"{name}: ask for at most {MOST_STATES} at a time")
    return chosen


def _whole(name: str, text: str, low: int, high: int) -> int:
    if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
        raise InputError(f"{name}: {text!r} is not a whole number from {low} to {high}")
    return int(text)
