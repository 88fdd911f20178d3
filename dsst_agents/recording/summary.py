"""Summarise a run as data that strict JSON can hold."""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.causes import Evidence, diagnose
from dsst_agents.diagnosis.declared import Declared, declared
from dsst_agents.protocol.chunks import has_source
from dsst_agents.protocol.linkstats import Stats, describe, merge
from dsst_agents.protocol.reports import BOUNDED, WORKING, Status
from dsst_agents.protocol.summary import Diagnosis, FinalNode, Summary, TotalTraffic
from dsst_agents.recording import analysis
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import beyond_promise
from dsst_agents.recording.excess import beyond_model, has_actual
from dsst_agents.recording.findings import find
from dsst_agents.recording.flapping import join_repeats
from dsst_agents.recording.incidents import failed_at, incidents
from dsst_agents.recording.loop import control_figures
from dsst_agents.recording.measures import (
    RECENT,
    STATUS_NAMES,
    WORKING_NAMES,
    alert_limit,
    disagreement,
    finite,
    has_deadlines,
    median,
    norm,
    numbers,
    outages,
    premise_name,
    reason_text,
    sufficient_speed,
)
from dsst_agents.recording.pace import run_speed
from dsst_agents.recording.rating import rating
from dsst_agents.recording.readings import best_estimates
from dsst_agents.recording.sensing import sensor_use
from dsst_agents.recording.verdict import verdict


def summarize(run: RunArrays) -> Summary:
    """Return the verdict and the figures of a run. docs/recordings.md describes every key."""
    recorded, run, meta = run, run.honest, run.meta
    if model := declared(meta):
        model = model.under(0, run.u)
    tracking = run.status_code == Status.TRACKING
    missing = analysis.gaps(run)
    judged = analysis.judged_nodes(run) & ~analysis.unobserved(run, missing)
    together = np.flatnonzero(analysis.all_are(run, judged, Status.TRACKING))
    nodes = _final_nodes(recorded, model) if run.ticks else []
    live = [node for node in nodes if node["live"] and not node["captured"]]
    checked = np.isin(run.status_code, WORKING) & np.isfinite(run.x).all(axis=1, keepdims=True)
    violations = analysis.outside_bounds(run, Status.TRACKING).sum(axis=1)
    beyond = beyond_promise(meta, run.spoofed, run.captured)
    final = [node for node in live if node["status"] in WORKING_NAMES]
    broken = int(analysis.broken_promises(run, model).sum())
    limit = alert_limit(meta)
    found = join_repeats(incidents(find(run, model), meta, model, run.ticks), meta, run.events)
    working = bool(live) and all(node["status"] in WORKING_NAMES for node in live)
    summary: Summary = {
        "ok": working and not (broken or run.failures) and failed_at(found) is None,
        "rating": "bad",
        "verdict": "",
        "incidents": found,
        "failed_at": failed_at(found),
        "name": meta["name"],
        "clock": meta["clock"],
        "tracker": meta["tracker"],
        "ticks": run.ticks,
        "dt": meta["dt"],
        "ended": run.ended,
        "truth": bool(meta["truth"]),
        "max_attacked": meta["max_attacked"],
        "signed": meta.get("signed", False),
        "spoofed": numbers(run.spoofed[-1]) if run.ticks else [],
        "captured": numbers(run.captured[-1]) if run.ticks else [],
        "nodes": nodes,
        "bound_violations": int(violations[~beyond].sum()),
        "bound_violations_beyond_s": int(violations[beyond].sum()),
        "promises_broken": broken,
        "diagnosis": _diagnosis(run, model) if model and run.ticks else None,
        "tracking_share": _share(tracking.sum(), judged.sum()),
        "alert_limit": limit,
        "availability": None if limit is None else _availability(run, judged, limit),
        "first_all_tracking": int(together[0]) if len(together) else None,
        "median_error": median(run.error[checked]),
        "median_bound": median(run.bound[tracking]),
        "median_size": _median_size(run, tracking),
        "max_error": _largest([node["error"] for node in final]),
        "disagreement": _largest([node["disagreement"] for node in final]),
        "events": analysis.recoveries(run, judged),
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
        "speed": run_speed(run),
        "auto_speed": meta.get("auto_speed", False),
        "sufficient_speed": _sufficient_speed(run),
        "late_samples": int(run.late_samples.sum()),
        "payloads": None if run.payloads is None else int(run.payloads.sum()),
        "payload_bytes": None if run.payload_bytes is None else int(run.payload_bytes.sum()),
        "gaps": missing,
        "notes": list(run.notes),
    }
    if control := control_figures(run, summary["failed_at"]):
        summary["control"] = control
    if has_actual(meta):
        summary["beyond_model"] = beyond_model(run)
    if has_source(meta):
        summary["sensors"] = sensor_use(run)
    summary["rating"], summary["verdict"] = rating(run, summary), verdict(run, summary)
    return summary


def _diagnosis(run: RunArrays, model: Declared) -> Diagnosis | None:
    evidence = Evidence.of(0, run.y, run.status_code, run.reason, run.suspected_by_any())
    return diagnose(model, run.meta, evidence)


def _availability(run: RunArrays, judged: Array, limit: float) -> float | None:
    return _share((np.isin(run.status_code, BOUNDED) & (run.bound <= limit)).sum(), judged.sum())


def _sufficient_speed(run: RunArrays) -> float | None:
    if not has_deadlines(run.meta) or not run.ticks:
        return None
    stalled = run.plant_stalled / (run.ticks * run.meta["dt"])
    speed = run_speed(run) or 1.0
    return sufficient_speed(
        speed, 0, run.missed, run.status_code, analysis.live_nodes(run), stalled
    )


def _median_size(run: RunArrays, tracking: Array) -> float | None:
    """Return the state's median norm while a node tracks. Without a truth, use its estimate."""
    ticks = np.flatnonzero(tracking.any(axis=1))
    if run.meta["truth"]:
        return median(norm(run.x[ticks]))
    if run.meta.get("signed"):  # any one node may be captured
        return median(norm(best_estimates(run).state[ticks]))
    return median(norm(run.estimate[ticks, tracking[ticks].argmax(axis=1)]))


def _final_nodes(recorded: RunArrays, model: Declared | None) -> list[FinalNode]:
    """Describe each node at the last tick. Of a captured one's report, only the status is shown."""
    run, last = recorded.honest, recorded.ticks - 1
    status, live = recorded.status_code[last], analysis.live_nodes(recorded)[last]
    error, suspected, one_of = run.error[last], run.suspected_at(last), run.one_of_at(last)
    forgers, two_faced = run.remarked_at("forgers", last), run.remarked_at("two_faced", last)
    apart = disagreement(run.estimate[last], np.isin(status, WORKING))
    with np.errstate(all="ignore"):
        relative = error / norm(run.x[last:])
    residuals: list[float | None] = [None] * run.meta["p"]
    if model and not run.meta["truth"]:
        recent = range(max(0, run.ticks - RECENT), run.ticks)
        residuals = model.by_node(analysis.sensor_residuals(run, model, recent), run.meta["p"])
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
                else reason_text(recorded.reason[last, j])
            ),
            "error": finite(error[j]),
            "relative_error": finite(relative[j]),
            "disagreement": finite(apart[j]),
            "sensor_residual": residuals[j],
            "bound": finite(run.bound[last, j]),
            "suspects": numbers(suspected[j]),
            "one_of": numbers(one_of[j]),
            "forgers": numbers(forgers[j]),
            "two_faced": numbers(two_faced[j]),
            "premise": premise_name(run.premise[last, j]),
            "spoofed": bool(run.spoofed[last, j]),
            "captured": bool(run.captured[last, j]),
        }
        for j in range(run.meta["p"])
    ]


def _share(part: int | np.integer[Any], whole: int | np.integer[Any]) -> float | None:
    return float(part / whole) if whole else None


def _largest(values: list[float | None]) -> float | None:
    """Return the maximum, or None if any value is unknown."""
    known = [value for value in values if value is not None]
    return max(known, default=None) if len(known) == len(values) else None


def _traffic(stats: Stats, ticks: int) -> TotalTraffic:
    return {**describe(stats), "bytes_per_tick": _share(stats["bytes"], ticks)}
