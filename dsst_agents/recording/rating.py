"""Decide the colour in which every view shows a run: green only if nothing casts doubt on it."""

from dsst_agents.protocol.status import RunStatus
from dsst_agents.protocol.summary import Rating, Summary

_WRONG = {"promise", "outside-bound"}
_DOUBTFUL = {"unexplained", "split"}  # while these go on, a status may not mean what it says


def rating(summary: Summary) -> Rating:
    """Rate a whole run."""
    ongoing = {each["kind"] for each in summary["incidents"] if each["ongoing"]}
    if not summary["ok"] or ongoing & _WRONG:
        return "bad"
    doubts = (
        ongoing & _DOUBTFUL,
        any(each["kind"] in _WRONG for each in summary["incidents"]),
        any(node["status"] == "unverified" for node in summary["nodes"]),
        len(summary["spoofed"]) > summary["max_attacked"],
        summary["diagnosis"],
        summary["gaps"],
        not summary["ended"],
        bound_says_little(summary),
        "control" in summary and summary["control"]["outcome"] != "holds",
    )
    return "caution" if any(doubts) else "good"


def present_rating(status: RunStatus) -> Rating:
    """Rate the present moment of a live run. Nodes that were killed or paused do not count."""
    ongoing = {each["kind"] for each in status["incidents"] if each["ongoing"]}
    live = [node for node in status["nodes"] if node["reason"] not in ("killed", "paused")]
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
        len(status["spoofed"]) > status["max_attacked"],
        status["diagnosis"],
    )
    return "caution" if any(doubts) else "good"


def bound_says_little(summary: Summary) -> bool:
    bound, size = summary["median_bound"], summary["median_size"]
    return bound is not None and size is not None and bound > size
