"""Score estimators on one scenario by the truth, and not by what their nodes claim."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypedDict, cast, get_args

import numpy as np
from scipy.ndimage import maximum_filter1d

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.text import number
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.linkstats import merge
from dsst_agents.protocol.reports import WORKING, Status
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.analysis import SETTLED, live_nodes, outside_bounds
from dsst_agents.recording.measures import finite, median, norm, numbers
from dsst_agents.recording.names import Names
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation

WITHIN = 0.05  # an error below this share of the state's root mean square counts as converged
# A log's readings hold noise, so a prediction is accurate if it misses by less than this share.
_WITHIN_A_LOG = 0.5
# An estimate follows a spoof where its error is this many times the peak that the mere loss of the
# spoofed sensors would cause. A peak is about twice the typical error, so that is a factor of ten.
_MISLED = 5.0
# Without noise that error is next to nothing. A plain mean of p sensors gives way by 1/p of a lie,
# so an error below this share of that is not counted.
_GIVES_WAY = 0.1

# From worst to best. With `no truth` nothing was found wrong, but a log cannot show it right.
Result = Literal[
    "plant failed",
    "followed the spoof",
    "misled by a capture",
    "left its bound",
    "not tracking",
    "inaccurate",
    "no truth",
    "right",
]


class Scores(TypedDict):
    """The columns of `dsst compare`. None means that it never happened, or is not known."""

    error: float | None
    error_if_spoofed: float | None
    bound: float | None
    outside_bound: int | None
    ticks_to_converge: int | None
    slowest_recovery: int | None
    bytes_per_link_tick: float | None
    cpu_us_per_node_tick: float | None


NO_SCORES = cast(Scores, dict.fromkeys(Scores.__annotations__))


class Finding(NamedTuple):
    """Whether an estimator was right, and a sentence that says how it was not."""

    result: Result
    text: str = ""
    failed_at: int | None = None


class Trial(NamedTuple):
    run: Run
    scores: Scores


def trial(plan: Plan, within: float | None = None) -> Trial:
    simulation = Simulation(plan)
    began = time.process_time()
    chunks = list(simulation.chunks())
    seconds = time.process_time() - began
    run = Run(plan.meta("simulate"), chunks).honest
    running = live_nodes(run)
    live = running & ~run.captured
    error = _error(run, plan)
    late = np.arange(run.ticks)[:, None] >= run.ticks - max(1, run.ticks // 4)
    bounds = run.bound[late & (run.status_code == Status.TRACKING)]
    converged, recovery = None, None
    if run.meta["truth"] and run.ticks:
        near = (error <= (within or _accurate(run, plan))) | ~live | run.spoofed
        converged, recovery = _settling_times(run, np.asarray(near.all(axis=1)))
    outside = outside_bounds(run, Status.TRACKING, Status.COASTING)
    link_ticks = 2 * len(plan.scenario.edges) * run.ticks
    scores = Scores(
        error=_rms_error(error[late & live & ~run.spoofed]),
        error_if_spoofed=_rms_error(error[late & live & run.spoofed]),
        bound=median(bounds),
        outside_bound=int(outside.sum()) if np.isfinite(run.bound).any() else None,
        ticks_to_converge=converged,
        slowest_recovery=recovery,
        bytes_per_link_tick=merge(run.links.values())["bytes"] / link_ticks if link_ticks else None,
        cpu_us_per_node_tick=1e6 * seconds / max(1, int(running.sum())),
    )
    return Trial(run, scores)


def judge(plan: Plan, tried: Trial, within: float | None = None) -> Finding:
    """Judge a run by the truth. Only a run that may have followed a lie is simulated again."""
    run, summary = tried.run, tried.run.summary()
    for incident in summary["incidents"]:
        if incident["kind"] == "failure":
            return Finding("plant failed", incident["text"], incident["from"])
    limit = within or _accurate(run, plan)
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


def worst(findings: Sequence[Finding]) -> int:
    """Return the index of the first of the worst findings."""
    return int(np.argmin([get_args(Result).index(each.result) for each in findings]))


def _inaccuracy(scores: Scores, summary: Summary, limit: float, within: float | None) -> str:
    # A share of the state asks too much of a state that stays near 0, so a useful bound will do.
    if within is None and summary["rating"] == "good":
        return ""
    errors = [each for each in (scores["error"], scores["error_if_spoofed"]) if each is not None]
    if not errors:
        return "It gave too few estimates to be judged."
    if max(errors) <= limit:
        return ""
    return f"Its error is {number(max(errors))}, and up to {number(limit)} is accurate (--within)."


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
            lies = (_from_state(run.y, run, plan) - run.x @ scenario.C.T) / norm(scenario.C)
        else:
            lies = run.y - scenario.log[: run.ticks]
    return median(np.fmax.reduce(np.where(lying, np.abs(lies), np.nan), axis=1)) or np.inf


def _accurate(run: Run, plan: Plan) -> float:
    """Return the largest error that counts as accurate, unless the user gives one."""
    if plan.scenario.log is None:
        return WITHIN * float(rms(norm(run.x)))
    return _WITHIN_A_LOG * float(rms(_from_state(plan.scenario.log, run, plan).ravel()))


def _from_state(readings: Array, run: Run, plan: Plan) -> Array:
    """Return the part of the readings that comes from the state."""
    scenario = plan.scenario
    readings = readings[: run.ticks] - (0 if scenario.offset is None else scenario.offset)
    return readings - run.u @ scenario.D.T if scenario.D is not None and run.u.size else readings


def _claimed_error(run: Run, plan: Plan) -> Array:
    """Return `_error`, with NaN where a node does not stand by its estimate."""
    claimed = np.isin(run.status_code, (*WORKING, Status.COASTING))
    return np.where(claimed, _error(run, plan), np.nan)


def _error(run: Run, plan: Plan) -> Array:
    """Return T x p errors. For a log: the root mean square of its readings less the predicted."""
    scenario = plan.scenario
    if scenario.log is None:
        return run.error
    readings = _from_state(scenario.log, run, plan)
    error = np.full(run.bound.shape, np.nan)
    for node in range(scenario.nodes):
        known = np.isfinite(run.estimate[:, node]).all(axis=1)
        with np.errstate(all="ignore"):
            error[known, node] = rms((readings - run.estimate[:, node] @ scenario.C.T)[known].T)
    return error


def _rms_error(errors: Array) -> float | None:
    """Return the root mean square of the finite errors, or None unless most are finite."""
    known = errors[np.isfinite(errors)]
    return finite(float(rms(known))) if 2 * len(known) > len(errors) else None


def _settling_times(run: Run, good: Array) -> tuple[int | None, int | None]:
    """Return the ticks to converge, and the longest time to recover from a later event."""
    span = min(SETTLED, run.ticks)
    settled = np.flatnonzero(np.convolve(good, np.ones(span, int), "valid") == span)
    if not len(settled):
        return None, None
    converged = int(settled[0])
    starts = sorted({event["at"] for event in run.events if converged < event["at"] < run.ticks})
    slowest = 0
    for at, until in pairwise([*starts, run.ticks]):
        if len(bad := at + np.flatnonzero(~good[at:until])):
            # An error that is still too large at the next event counts until it ends.
            later = np.flatnonzero(good[bad[-1] :])
            if not len(later):
                return converged, None
            slowest = max(slowest, int(bad[-1] + later[0]) - at)
    return converged, slowest


def combined(scores: Sequence[Scores]) -> Scores:
    """Return the median over seeds, where None counts as the worst. Broken bounds are summed."""
    result = NO_SCORES.copy()
    for key in NO_SCORES:
        values = [dict(each)[key] for each in scores]
        known = sorted(value for value in values if isinstance(value, int | float))
        if key == "outside_bound" and known:
            result["outside_bound"] = int(sum(known))
        elif len(known) > len(values) // 2:
            result[key] = known[len(values) // 2]  # type: ignore[literal-required]
    return result
