"""The state of a run for Prometheus. docs/dashboard.md lists the metrics."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.linkstats import DROPS, RANKS
from dsst_agents.protocol.status import RunStatus
from dsst_agents.protocol.summary import Kind
from dsst_agents.recording.live import Live
from dsst_agents.recording.measures import STATUS_NAMES, shown_status

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_STATUSES = (*STATUS_NAMES, "captured")
_NODE_GAUGES = {
    "error": "The 2-norm of the node's error; absent without the truth.",
    "disagreement": "The distance from the median estimate of the tracking nodes.",
    "bound": "The node's bound on its error.",
    "residual": "The sanity check's residual over its tolerance.",
    "spoofed": "1 while the node's sensors are spoofed.",
    "captured": "1 while the node is captured.",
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


def metrics(status: RunStatus, live: Live) -> bytes:
    """Return the state of the run in Prometheus's text format."""
    families = [
        *_run_metrics(status, live),
        *_incident_metrics(status),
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
    for name in _STATUSES:
        counts.add_metric([name], sum(shown_status(node) == name for node in status["nodes"]))
    yield counts


def _incident_metrics(status: RunStatus) -> Iterator[Metric]:
    failed = status["failed_at"] is not None
    yield GaugeMetricFamily("dsst_plant_failed", "1 once the plant has failed.", failed)
    ongoing = [each["kind"] for each in status["incidents"] if each["ongoing"]]
    counts = GaugeMetricFamily("dsst_incidents_ongoing", "Incidents by kind.", labels=["kind"])
    for kind in get_args(Kind):
        counts.add_metric([kind], ongoing.count(kind))
    yield counts
    yield GaugeMetricFamily("dsst_stale", "1 while no new tick arrives.", status["stale"])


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
        for name in _STATUSES:
            state.add_metric([number, name], shown_status(node) == name)
        peers = None if node["captured"] else len(node["alive"])
        values: JsonObject = {**node, "suspected_by": count, "peers_alive": peers}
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
