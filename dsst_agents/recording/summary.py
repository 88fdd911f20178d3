"""The figures of a run, as data that strict JSON can hold."""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.declared import Declared, declared
from dsst_agents.protocol.linkstats import Stats, describe, merge
from dsst_agents.protocol.reports import BOUNDED, WORKING, Status
from dsst_agents.protocol.summary import FinalNode, Summary, TotalTraffic
from dsst_agents.recording.gaps import gaps, unobserved
from dsst_agents.recording.loop import control_figures, control_sentence
from dsst_agents.recording.measures import (
    RECENT,
    STATUS_NAMES,
    WORKING_NAMES,
    alert_limit,
    disagreement,
    finite,
    median,
    norm,
    numbers,
    premise_name,
    reason_text,
)
from dsst_agents.recording.misfit import diagnose_run, sensor_residuals
from dsst_agents.recording.outages import outages
from dsst_agents.recording.pace import is_fed, shortage, sufficient_speed
from dsst_agents.recording.promise import broken_promises, outside_bounds
from dsst_agents.recording.recovery import all_are, judged_nodes, live_nodes, recoveries
from dsst_agents.recording.run import Run
from dsst_agents.recording.verdict import verdict


def summarize(run: Run) -> Summary:
    """Judge a run. docs/recordings.md describes every key."""
    meta = run.meta
    if model := declared(meta):
        model = model.under(0, run.u)
    tracking = run.status_code == Status.TRACKING
    missing = gaps(run)
    judged = judged_nodes(run) & ~unobserved(run, missing)
    together = np.flatnonzero(all_are(run, judged, Status.TRACKING))
    nodes = _final_nodes(run, model) if run.ticks else []
    live = [node for node in nodes if node["live"]]
    checked = np.isin(run.status_code, WORKING) & np.isfinite(run.x).all(axis=1, keepdims=True)
    violations = outside_bounds(run, Status.TRACKING).sum(axis=1)
    beyond = run.spoofed.sum(axis=1) > meta["max_attacked"]
    final = [node for node in nodes if node["status"] in WORKING_NAMES]
    broken = broken_promises(run, model)
    limit = alert_limit(meta)
    summary: Summary = {
        "ok": bool(live) and all(node["status"] in WORKING_NAMES for node in live) and not broken,
        "verdict": "",
        "name": meta["name"],
        "clock": meta["clock"],
        "tracker": meta["tracker"],
        "ticks": run.ticks,
        "dt": meta["dt"],
        "ended": run.ended,
        "truth": bool(meta["truth"]),
        "max_attacked": meta["max_attacked"],
        "spoofed": numbers(run.spoofed[-1]) if run.ticks else [],
        "nodes": nodes,
        "bound_violations": int(violations[~beyond].sum()),
        "bound_violations_beyond_s": int(violations[beyond].sum()),
        "promises_broken": broken,
        "diagnosis": diagnose_run(run, model) if model and run.ticks else None,
        "tracking_share": _share(tracking.sum(), judged.sum()),
        "alert_limit": limit,
        "availability": None if limit is None else _availability(run, judged, limit),
        "first_all_tracking": int(together[0]) if len(together) else None,
        "median_error": median(run.error[checked]),
        "median_bound": median(run.bound[tracking]),
        "median_size": _median_size(run, tracking),
        "max_error": _largest([node["error"] for node in final]),
        "disagreement": _largest([node["disagreement"] for node in final]),
        "events": recoveries(run, judged),
        "links": [
            {"from": sender, "to": receiver, **_traffic(run.links[sender, receiver], run.ticks)}
            for sender, receiver in sorted(run.links, key=lambda link: (link[0] or 0, link[1]))
        ],
        "totals": _traffic(merge(run.links.values()), run.ticks),
        "missed_deadlines": {
            "count": int(run.missed.sum()),
            "share": _share(run.missed.sum(), np.count_nonzero(run.status_code | run.missed)),
            "plant": run.plant_missed,
        },
        "sufficient_speed": _sufficient_speed(run),
        "gaps": missing,
        "notes": list(run.notes),
    }
    summary["verdict"] = verdict(run, summary)
    if speed := summary["sufficient_speed"]:
        summary["verdict"] += f" {shortage(speed)}"
    if control := control_figures(run):
        summary["control"] = control
        summary["verdict"] += f" {control_sentence(control)}"
    return summary


def _availability(run: Run, judged: Array, limit: float) -> float | None:
    return _share((np.isin(run.status_code, BOUNDED) & (run.bound <= limit)).sum(), judged.sum())


def _sufficient_speed(run: Run) -> float | None:
    if run.meta["clock"] != "realtime" or is_fed(run.meta) or not run.ticks:
        return None
    stalled = run.plant_stalled / (run.ticks * run.meta["dt"])
    speed = run.meta.get("speed", 1.0)
    return sufficient_speed(speed, 0, run.missed, run.status_code, live_nodes(run), stalled)


def _median_size(run: Run, tracking: Array) -> float | None:
    """Of the state, while some node tracks. Without a truth, such a node's estimate stands in."""
    ticks = np.flatnonzero(tracking.any(axis=1))
    if run.meta["truth"]:
        return median(norm(run.x[ticks]))
    return median(norm(run.estimate[ticks, tracking[ticks].argmax(axis=1)]))


def _final_nodes(run: Run, model: Declared | None) -> list[FinalNode]:
    last = run.ticks - 1
    status, error, live = run.status_code[last], run.error[last], live_nodes(run)[last]
    suspected, one_of = run.suspected_at(last), run.one_of_at(last)
    apart = disagreement(run.estimate[last], np.isin(status, WORKING))
    with np.errstate(all="ignore"):
        relative = error / norm(run.x[last:])
    residuals: list[float | None] = [None] * run.meta["p"]
    if model and not run.meta["truth"]:
        recent = range(max(0, run.ticks - RECENT), run.ticks)
        residuals = model.by_node(sensor_residuals(run, model, recent), run.meta["p"])
    causes = {outage.who: outage.cause for outage in outages(run.events) if outage.covers(last)}
    return [
        {
            "id": j + 1,
            "label": run.meta["labels"][j],
            "live": bool(live[j]),
            "status": STATUS_NAMES[status[j]],
            "reason": (
                causes.get(j + 1, "no report")
                if status[j] == Status.DOWN
                else reason_text(run.reason[last, j])
            ),
            "error": finite(error[j]),
            "relative_error": finite(relative[j]),
            "disagreement": finite(apart[j]),
            "sensor_residual": residuals[j],
            "bound": finite(run.bound[last, j]),
            "suspects": numbers(suspected[j]),
            "one_of": numbers(one_of[j]),
            "premise": premise_name(run.premise[last, j]),
            "spoofed": bool(run.spoofed[last, j]),
        }
        for j in range(run.meta["p"])
    ]


def _share(part: int | np.integer[Any], whole: int | np.integer[Any]) -> float | None:
    return float(part / whole) if whole else None


def _largest(values: list[float | None]) -> float | None:
    """None unless all are known."""
    known = [value for value in values if value is not None]
    return max(known, default=None) if len(known) == len(values) else None


def _traffic(stats: Stats, ticks: int) -> TotalTraffic:
    return {**describe(stats), "bytes_per_tick": _share(stats["bytes"], ticks)}
