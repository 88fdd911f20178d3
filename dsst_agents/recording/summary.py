"""The verdict on a run and the figures behind it, as data that strict JSON can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsst_agents.protocol.linkstats import describe, merge
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.measures import (
    STATUS_NAMES,
    disagreement,
    finite,
    median,
    norm,
    numbers,
    reason_text,
)
from dsst_agents.recording.outages import outages
from dsst_agents.recording.recovery import all_tracking, judged_nodes, live_nodes, recoveries
from dsst_agents.recording.run import Run

Summary = dict[str, Any]

_NAMED = 8  # a verdict lists at most this many nodes


def summarize(run: Run) -> Summary:
    """Judge a run. docs/recordings.md describes every key."""
    meta = run.meta
    tracking = run.status_code == Status.TRACKING
    judged = judged_nodes(run)
    together = np.flatnonzero(all_tracking(run, judged))
    nodes = _final_nodes(run) if run.ticks else []
    live = [node for node in nodes if node["live"]]
    checked = tracking & np.isfinite(run.x).all(axis=1, keepdims=True)
    violations = (checked & ~run.within_bounds()).sum(axis=1)
    beyond = run.spoofed.sum(axis=1) > meta["max_attacked"]
    summary = {
        "ok": bool(live) and all(node["status"] == "tracking" for node in live),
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
        "tracking_share": _share(tracking.sum(), judged.sum()),
        "first_all_tracking": int(together[0]) if len(together) else None,
        "median_error": median(run.error[checked]),
        "median_bound": median(run.bound[tracking]),
        "max_error": _largest(nodes, "error"),
        "disagreement": _largest(nodes, "disagreement"),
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
        "notes": list(run.notes),
    }
    summary["verdict"] = _verdict(run, summary)
    return summary


def _final_nodes(run: Run) -> list[dict[str, Any]]:
    last = run.ticks - 1
    status, error, live = run.status_code[last], run.error[last], live_nodes(run)[last]
    suspected = run.suspected_at(last)
    apart = disagreement(run.estimate[last], status == Status.TRACKING)
    with np.errstate(all="ignore"):
        relative = error / norm(run.x[last:])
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
            "bound": finite(run.bound[last, j]),
            "suspects": numbers(suspected[j]),
            "spoofed": bool(run.spoofed[last, j]),
        }
        for j in range(run.meta["p"])
    ]


def _share(part: int | np.integer[Any], whole: int | np.integer[Any]) -> float | None:
    return float(part / whole) if whole else None


def _largest(nodes: list[dict[str, Any]], key: str) -> float | None:
    """Over the nodes that end tracking."""
    values = [node[key] for node in nodes if node["status"] == "tracking"]
    return None if None in values else max(values, default=None)


def _traffic(stats: dict[str, Any], ticks: int) -> dict[str, Any]:
    return {**describe(stats), "bytes_per_tick": _share(stats["bytes"], ticks)}


def _verdict(run: Run, summary: Summary) -> str:
    if not run.ticks:
        return "No tick was recorded."
    last = run.ticks - 1
    live = [node for node in summary["nodes"] if node["live"]]
    dead = [node["id"] for node in summary["nodes"] if not node["live"]]
    monitor = next((o for o in outages(run.events) if o.who == "monitor" and o.stop is None), None)
    if monitor and not run.status_code[last].any():
        parts = [f"The monitor was {monitor.cause} at tick {monitor.start}, so the end is unknown"]
    else:
        parts = _success(summary, live) if summary["ok"] else _failure(live, last)
        if dead and live:
            parts.append(f"{_named(dead)} killed or paused")
        if monitor:
            parts.append(f"the monitor was {monitor.cause} at tick {monitor.start}")
        elif not run.ended:
            parts.append("the recording stops there: the run is still going, or the monitor died")
    if len(summary["spoofed"]) > summary["max_attacked"]:
        parts.append(
            f"{len(summary['spoofed'])} are spoofed, more than s = {summary['max_attacked']}"
        )
    if violations := summary["bound_violations"] + summary["bound_violations_beyond_s"]:
        text = f"tracking estimates outside their bound: {violations}"
        if beyond := summary["bound_violations_beyond_s"]:
            text += f" ({beyond} with more than s spoofed)"
        parts.append(text)
    return "; ".join(parts) + "."


def _success(summary: Summary, live: list[dict[str, Any]]) -> list[str]:
    kind = "node" if len(live) == len(summary["nodes"]) else "live node"
    subject = f"All {len(live)} {kind}s are" if len(live) > 1 else f"The one {kind} is"
    parts = [f"{subject} tracking at tick {summary['ticks'] - 1}"]
    if summary["max_error"] is not None:
        parts.append(f"largest error {summary['max_error']:.2g}")
    elif summary["disagreement"] is not None:
        parts.append(f"largest disagreement {summary['disagreement']:.2g}")
    spoofed = summary["spoofed"]
    suspects = sorted({suspect for node in live for suspect in node["suspects"]})
    if spoofed and all(node["suspects"] == spoofed for node in live):
        parts.append(f"each suspects exactly the spoofed sensors ({_listed(spoofed)})")
    elif spoofed:
        parts.append(f"spoofed: {_listed(spoofed)}; suspected: {_listed(suspects) or 'none'}")
    elif suspects:
        parts.append(f"suspected: {_listed(suspects)}")
    return parts


def _failure(live: list[dict[str, Any]], last: int) -> list[str]:
    if not live:
        return [f"No node is live at tick {last}"]
    groups: dict[str, list[int]] = {}
    for node in live:
        if node["status"] != "tracking":
            state = node["status"] + (f" ({node['reason']})" if node["reason"] else "")
            groups.setdefault(state, []).append(node["id"])
    count = sum(map(len, groups.values()))
    head = f"Not tracking at tick {last}: {count} of {len(live)} live nodes"
    return [head, *(f"{_named(ids)} {state}" for state, ids in groups.items())]


def _named(ids: Sequence[int]) -> str:
    return f"node {ids[0]} is" if len(ids) == 1 else f"nodes {_listed(ids)} are"


def _listed(ids: Sequence[int]) -> str:
    more = f" and {len(ids) - _NAMED} more" if len(ids) > _NAMED else ""
    return ", ".join(map(str, ids[:_NAMED])) + more
