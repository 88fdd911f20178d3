"""Build the answers of the JSON API and of /metrics. docs/dashboard.md describes them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.linkstats import DROPS, RANKS
from dsst_agents.protocol.status import RunStatus
from dsst_agents.recording.live import Live
from dsst_agents.recording.measures import STATUS_NAMES, strict
from dsst_agents.runtime.monitor import Monitor
from launcher.display.plots import as_readings, layout, network_curves
from launcher.display.wording import caution, describe_event

MOST_STATES = 8  # per request, which bounds the size of an answer
_BLOCK = 128  # ticks copied at a time, so that the monitor never waits long for the lock
_SETTINGS = (
    *("name", "clock", "tracker", "n", "p", "dt", "ticks", "window", "rows", "max_attacked"),
    *("truth", "labels", "edges", "check"),
)

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_NODE_GAUGES = {
    "error": "The 2-norm of the node's error; absent without the truth.",
    "disagreement": "The distance from the median estimate of the tracking nodes.",
    "bound": "The node's bound on its error.",
    "residual": "The sanity check's residual over its tolerance.",
    "spoofed": "1 while the node's sensors are spoofed.",
    "suspected_by": "How many nodes suspect this one.",
    "peers_alive": "How many nodes this one believes alive, itself included.",
}
_LINK_COUNTERS = {
    "messages": "Frames that arrived.",
    "bytes": "Bytes that arrived.",
    "late": "Frames too late for the tick after the one in which they were sent.",
    "lost": "Frames lost on the link.",
    "dropped": "Frames that the receiver refused.",
}


def describe(monitor: Monitor, supervised: bool) -> JsonObject:
    """Return the facts that do not change during a run."""
    meta = monitor.meta
    return {
        **strict({key: value for key, value in meta.items() if key in _SETTINGS}),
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
    }


def trim_status(status: RunStatus, s: int, query: Mapping[str, str]) -> JsonObject:
    """If the query names a `node`, drop the others' long `alive` lists and add the page's texts."""
    _only(query, "node")
    if "node" in query:
        chosen = _whole("node", query["node"], 1, len(status["nodes"]))
        for node in status["nodes"]:
            if node["id"] != chosen:
                del node["alive"]
        for event in status["events"]:
            event["text"] = describe_event(event)
        return {**status, "caution": caution(status, s)}
    return {**status}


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
    series = {key: _plain(np.concatenate([b[key] for b in blocks]).T) for key in blocks[0]}
    return {
        "start": start,
        "stop": stop,
        "node": node,
        "states": states,
        "inputs": inputs,
        **({"applied": applied} if applied else {}),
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
        "y": y[:, live.meta["sensors"][node]],
        "sensor_residual": residuals[:, live.meta["sensors"][node]],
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
        raise InputError(f"unknown parameter {unknown[0]!r}; use {', '.join(known)}")


def _several(name: str, text: str, high: int) -> list[int]:
    chosen = [_whole(name, word, 1, high) for word in text.split(",")]
    if len(chosen) > MOST_STATES:
        raise InputError(f"{name}: ask for at most {MOST_STATES} at a time")
    return chosen


def _whole(name: str, text: str, low: int, high: int) -> int:
    if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
        raise InputError(f"{name}: {text!r} is not a whole number from {low} to {high}")
    return int(text)


def metrics(status: RunStatus, live: Live) -> bytes:
    """Return the state of the run in Prometheus's text format."""
    families = [
        *_run_metrics(status, live),
        *_node_metrics(status, live),
        *_link_metrics(status, live),
    ]
    return generate_latest(_Snapshot(families))


class _Snapshot(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


def _run_metrics(status: RunStatus, live: Live) -> Iterator[Metric]:
    about = live.meta["name"], live.meta["clock"], live.meta["tracker"]
    labels = ["name", "clock", "tracker"]
    info = GaugeMetricFamily("dsst_run_info", "The run's settings.", labels=labels)
    info.add_metric([_label(value) for value in about], 1)
    yield info
    yield GaugeMetricFamily("dsst_tick", "The newest tick.", status["tick"] or 0)
    yield GaugeMetricFamily("dsst_max_attacked", "The design's s.", live.meta["max_attacked"])
    failed = bool(status["recording_error"])
    yield GaugeMetricFamily("dsst_recording_failed", "1 if recording has stopped.", failed)
    counts = GaugeMetricFamily("dsst_nodes", "Nodes by status.", labels=["status"])
    for name in STATUS_NAMES:
        counts.add_metric([name], sum(node["status"] == name for node in status["nodes"]))
    yield counts


def _node_metrics(status: RunStatus, live: Live) -> Iterator[Metric]:
    suspecting = [0] * len(status["nodes"])
    for node in status["nodes"]:
        for suspect in node["suspects"]:
            suspecting[suspect - 1] += 1
    info = GaugeMetricFamily("dsst_node_info", "The node's label.", labels=["node", "label"])
    state = GaugeMetricFamily("dsst_node_status", "1 for its status.", labels=["node", "status"])
    missed = CounterMetricFamily(
        "dsst_node_missed_deadlines", "Ticks finished after the next was due.", labels=["node"]
    )
    gauges = {
        key: GaugeMetricFamily(f"dsst_node_{key}", text, labels=["node"])
        for key, text in _NODE_GAUGES.items()
    }
    for node, count, late in zip(status["nodes"], suspecting, live.history.missed, strict=True):
        number = str(node["id"])
        info.add_metric([number, _label(node["label"])], 1)
        missed.add_metric([number], late)
        for name in STATUS_NAMES:
            state.add_metric([number, name], node["status"] == name)
        values: JsonObject = {**node, "suspected_by": count, "peers_alive": len(node["alive"])}
        for key, family in gauges.items():
            if (value := values[key]) is not None:
                family.add_metric([number], value)
    yield from (info, state, missed, *gauges.values())


def _link_metrics(status: RunStatus, live: Live) -> Iterator[Metric]:
    ends, totals = ["from", "to"], live.link_totals()
    health = GaugeMetricFamily("dsst_link_health", "1, with its health.", labels=[*ends, "health"])
    latency = GaugeMetricFamily(
        "dsst_link_latency_seconds", "Over the last three seconds.", labels=[*ends, "percentile"]
    )
    counters = {
        key: CounterMetricFamily(f"dsst_link_{key}", text, labels=ends)
        for key, text in _LINK_COUNTERS.items()
    }
    for link in status["links"]:
        pair = [str(link["from"]), str(link["to"])]
        health.add_metric([*pair, link["health"]], 1)
        for rank in RANKS:
            if (seconds := link["latency"][rank]) is not None:
                latency.add_metric([*pair, rank[1:]], seconds)
        total = totals.get((link["from"], link["to"]), {})
        total["dropped"] = sum(total.get(kind, 0) for kind in DROPS)
        for key, family in counters.items():
            family.add_metric(pair, total.get(key, 0))
    yield from (health, latency, *counters.values())


def _label(value: str) -> str:
    """Blank out control characters. The format can escape a line feed, but no other."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in value)
