"""Decide the colour in which every view shows a run: green only if nothing casts doubt on it."""

from dsst_agents.protocol.status import RunStatus
from dsst_agents.protocol.summary import Rating, Summary
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import surplus, uncovered, uncovered_now

_WRONG = {"promise", "outside-bound"}
# While these go on, a status may not mean what it says.
_DOUBTFUL = {"unconfirmed", "unexplained", "split"}


def rating(run: RunArrays, summary: Summary) -> Rating:
    """Rate a whole run."""
    ongoing = {each["kind"] for each in summary["incidents"] if each["ongoing"]}
    if not summary["ok"] or ongoing & _WRONG:
        return "bad"
    doubts = (
        ongoing & _DOUBTFUL,
        any(each["kind"] in _WRONG for each in summary["incidents"]),
        is_unverified(summary),
        surplus(summary["max_attacked"], summary["spoofed"], summary["captured"]),
        uncovered(run.meta, run.captured).any(),
        summary.get("beyond_model"),
        summary["diagnosis"],
        summary["gaps"],
        not summary["ended"],
        bound_says_little(summary),
        "control" in summary and summary["control"]["outcome"] != "holds",
    )
    return "caution" if any(doubts) else "good"


def present_rating(status: RunStatus) -> Rating:
    """Rate the present moment of a live run. Killed, paused or captured nodes do not count."""
    ongoing = {each["kind"] for each in status["incidents"] if each["ongoing"]}
    honest = [node for node in status["nodes"] if not node["captured"]]
    live = [node for node in honest if node["reason"] not in ("killed", "paused")]
    statuses = {node["status"] for node in live}
    if (
        status["failed_at"] is not None
        or ongoing & _WRONG
        or not live
        or statuses & {"lost", "down"}
    ):
        return "bad"
    doubts = (
        ongoing & _DOUBTFUL,
        statuses != {"tracking"},
        any(each["kind"] == "beyond-model" for each in status["incidents"]),
        surplus(status["max_attacked"], status["spoofed"], status["captured"]),
        uncovered_now(status, status["captured"]),
        status["diagnosis"],
    )
    return "caution" if any(doubts) else "good"


def is_unverified(summary: Summary) -> bool:
    return any(node["status"] == "unverified" and not node["captured"] for node in summary["nodes"])


def bound_says_little(summary: Summary) -> bool:
    bound, size = summary["median_bound"], summary["median_size"]
    return bound is not None and size is not None and bound > size
