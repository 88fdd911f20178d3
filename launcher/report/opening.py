"""The first lines of a run's report: its mark, what went wrong, and its verdict."""

from typing import NamedTuple

from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.summary import Incident
from dsst_agents.recording.rating import is_unverified
from launcher.display import ranking
from launcher.report.subject import Subject

_INCIDENTS = 5  # at the top, so that a phone's first screen still holds the verdict


class Opening(NamedTuple):
    rating: str
    title: str
    finding: str  # how `dsst compare` found the estimator wrong
    incidents: list[Incident]  # the most urgent of the others
    more: int
    verdict: str  # less the sentences that are shown above it

    @property
    def mark(self) -> str:
        return ranking.MARKS[self.rating]


def opening(subject: Subject, compared: JsonObject | None = None) -> Opening:
    """Word the opening. `compared` is a row of `dsst compare`, which can only lower the rating."""
    summary = subject.summary
    failures = [each["text"] for each in subject.incidents if each["kind"] == "failure"]
    others = [each for each in subject.incidents if each["kind"] != "failure"]
    verdict = summary["verdict"]
    for text in (*failures, *(each["text"] for each in others[:_INCIDENTS])):
        verdict = verdict.replace(f"{text} ", "").removesuffix(f" {text}")
    rating: str = summary["rating"]
    title, finding = " ".join(failures) or _title(subject), ""
    if compared and compared["result"] != "right" and not failures:
        finding = compared["finding"]
        if ranking.rating(compared) == "bad" or rating == "good":
            rating, title = ranking.rating(compared), compared["result"].capitalize()
    more = max(0, len(others) - _INCIDENTS)
    return Opening(rating, title, finding, others[:_INCIDENTS], more, verdict)


def _title(subject: Subject) -> str:
    summary = subject.summary
    if summary["promises_broken"]:
        return "Promise broken"
    if summary["rating"] == "bad":
        return "Outside the bound" if summary["ok"] else "Not tracking"
    if is_unverified(summary):
        return "Unverified"
    return "Tracking" if summary["rating"] == "good" else "Tracking, with doubts"
