"""Say whether an estimator was right in a run, and if not, how it was wrong."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.ndimage import maximum_filter1d

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import number
from dsst_agents.errors import InputError
from dsst_agents.experiments.scores import Scores, Trial, accurate, errors, from_state
from dsst_agents.planning import Plan
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.reports import WORKING, Status
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.analysis import SETTLED
from dsst_agents.recording.measures import median, norm, numbers
from dsst_agents.recording.names import Names
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation

# An estimate follows a spoof where its error is this many times the peak that the mere loss of the
# spoofed sensors would cause. A peak is about twice the typical error, so that is a factor of ten.
_MISLED = 5.0
# Without noise that error is next to nothing. A plain mean of p sensors gives way by 1/p of a lie,
# so an error below this share of that is not counted.
_GIVES_WAY = 0.1

# From worst to best. A run that `failed` did not get to its end.
# With `no truth` nothing was found wrong, but a log cannot show it right.
Result = Literal[
    "failed",
    "plant failed",
    "followed the spoof",
    "misled by a capture",
    "left its bound",
    "not tracking",
    "inaccurate",
    "no truth",
    "right",
]


class Finding(NamedTuple):
    """Whether an estimator was right, and a sentence that says how it was not."""

    result: Result
    text: str = ""
    failed_at: int | None = None


def judge(plan: Plan, tried: Trial, within: float | None = None) -> Finding:
    """Judge a run by the truth. Only a run that may have followed a lie is simulated again."""
    run, summary = tried.run, tried.summary
    for incident in summary["incidents"]:
        if incident["kind"] == "failure":
            return Finding("plant failed", incident["text"], incident["from"])
    limit = within or accurate(run, plan)
    if text := _following(run, plan, limit):
        return Finding("misled by a capture" if run.captured.any() else "followed the spoof", text)
    outside = tried.scores["outside_bound"] or 0
    allowed = 0.0 if summary["rating"] == "bad" else (plan.check.risk or 0.0) * run.status_code.size
    if outside > allowed:
        return Finding("left its bound", f"{outside} estimates left their bound.")
    if not summary["ok"]:
        node = "honest node" if summary["captured"] else "live node"
        return Finding("not tracking", f"Some {node} was not tracking at the end.")
    if text := _inaccuracy(tried.scores, summary, limit, within):
        return Finding("inaccurate", text)
    return Finding("right" if run.meta["truth"] else "no truth")


def worst(results: Iterable[Result]) -> Result:
    return min(results, key=get_args(Result).index)


def _inaccuracy(scores: Scores, summary: Summary, limit: float, within: float | None) -> str:
    # A share of the state asks too much of a state that stays near 0, so a useful bound will do.
    if within is None and summary["rating"] == "good":
        return ""
    known = [each for each in (scores["error"], scores["error_if_spoofed"]) if each is not None]
    if not known:
        return "It gave too few estimates to be judged."
    if max(known) <= limit:
        return ""
    return f"Its error is {number(max(known))}, and up to {number(limit)} is accurate (--within)."


def _following(run: Run, plan: Plan, limit: float) -> str:
    """Say where the estimates followed a spoof or a captured node, or return "" if not."""
    spoofing = (run.spoofed | run.captured).any(axis=1)
    if not spoofing.any():
        return ""
    fewest = min(SETTLED, spoofing.sum() / 2)  # a few ticks are the time to notice a lie
    error = _claimed_error(run, plan)
    followed = error > min(limit, _GIVES_WAY * _lie(run, plan) / run.meta["p"])
    followed[: spoofing.argmax()] = False
    if followed.any(axis=1).sum() >= fewest:
        followed &= error > _MISLED * _unspoofed_error(run, plan)
    ticks = np.flatnonzero(followed.any(axis=1))
    if len(ticks) < fewest:
        return ""
    names, nodes = Names(run.meta), numbers(np.asarray(followed.any(axis=0)))
    who = "Every node" if len(nodes) == run.meta["p"] else "N" + names.nodes(nodes)[1:]
    if run.captured.any() and nodes == numbers(np.asarray(~run.captured[ticks].all(axis=0))):
        who = "Every honest node"
    period = names.period(int(ticks[0]), int(ticks[-1]))
    largest = number(float(error[followed].max()))
    lie = "the lies" if run.captured.any() else "the spoof"
    return f"{who} followed {lie} {period}, with an error of up to {largest}."


def _unspoofed_error(run: Run, plan: Plan) -> Array:
    """Return the error to expect, T x p, from a run in which the liars are silent instead."""
    events = tuple(map(_silenced, plan.scenario.events))
    silent = plan._replace(scenario=replace(plan.scenario, events=events))
    try:
        error = _claimed_error(Run(run.meta, Simulation(silent).chunks()), silent)
    except InputError:  # a plug-in that cannot take a missing reading
        error = _claimed_error(run, plan)
        error[(run.spoofed | run.captured).any(axis=1).argmax() :] = np.nan
    known = np.where(np.isfinite(error), error, median(error) or 0.0)
    # A node that depends on its own sensor is no yardstick for itself.
    if (honest := ~(run.spoofed | run.captured).any(axis=0)).any():
        known[:, ~honest] = np.minimum(known[:, ~honest], known[:, honest].max(1, keepdims=True))
    return np.asarray(maximum_filter1d(known, SETTLED, axis=0))


def _silenced(event: Event) -> Event:
    """Let a spoofed sensor read nothing, and let a captured node be dead until its release."""
    if "capture" in event:
        return {"at": event["at"], "kill": [*event["capture"]]}
    if "release" in event:
        return {"at": event["at"], "restart": [*event["release"]]}
    return {**event, "attack": "nan"} if "spoof" in event else event


def _lie(run: Run, plan: Plan) -> float:
    """Return the typical size of the largest lie, in the unit of the error; infinite if unknown."""
    scenario = plan.scenario
    lying = np.zeros(run.y.shape, bool)
    for node, rows in enumerate(scenario.sensors):
        lying[:, list(rows)] = run.spoofed[:, [node]]
    with np.errstate(all="ignore"):
        if scenario.log is None:  # the smallest change of the state that would explain a reading
            lies = (from_state(run.y, run, plan) - run.x @ scenario.C.T) / norm(scenario.C)
        else:
            lies = run.y - scenario.log[: run.ticks]
    return median(np.fmax.reduce(np.where(lying, np.abs(lies), np.nan), axis=1)) or np.inf


def _claimed_error(run: Run, plan: Plan) -> Array:
    """Return `errors`, with NaN where a node does not stand by its estimate."""
    claimed = np.isin(run.status_code, (*WORKING, Status.COASTING))
    return np.where(claimed, errors(run, plan), np.nan)
