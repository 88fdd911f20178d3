"""Analyse a run: its recovery after events, its gaps and its bounds."""

import math
from bisect import bisect_right

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.events import Who
from dsst_agents.protocol.reports import WORKING, Status
from dsst_agents.protocol.roles import MONITOR, PLANT
from dsst_agents.protocol.summary import Gap, Recovery
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import beyond_promise
from dsst_agents.recording.excess import has_actual
from dsst_agents.recording.measures import Outage, outages, report_lag, stretches, strict

SETTLED = 20  # ticks of tracking that separate one interruption from the next

_DETECTION_TIME = 8.0  # seconds; the plant's heartbeat finds a frozen node within 6


def memory(meta: Meta) -> int:
    """Return the ticks until a lie has left the estimator's window, and that news has spread."""
    return int(meta["window"] + meta["check"].get("diameter", 0) + SETTLED)


def live_nodes(run: RunArrays) -> Array:
    """Return T x p Booleans: the node reported, or no recorded event explains why it did not."""
    live = np.ones(run.status_code.shape, bool)
    for who, _, start, stop in outages(run.events):
        if isinstance(who, int):
            live[start:stop, who - 1] = False
    return live | (run.status_code != Status.DOWN)


def judged_nodes(run: RunArrays) -> Array:
    """Return `live_nodes`, less captured nodes and the reports lost when a process was stopped.

    A killed node loses its unsent batch, and a dead monitor records nothing. Neither means that
    tracking was interrupted.
    """
    judged, lag = live_nodes(run) & ~run.captured, report_lag(run.meta)
    reported = run.status_code != Status.DOWN
    for who, _, start, stop in outages(run.events):
        before = max(0, start - lag)
        if isinstance(who, int):
            judged[before:start, who - 1] &= reported[before:start, who - 1]
        elif who == "monitor":
            span = slice(before, None if stop is None else stop + lag)
            judged[span] &= reported[span]
            # A new monitor takes a while to start.
            after = slice(start if stop is None else stop, None)
            judged[after][np.logical_and.accumulate(~reported[after].any(axis=1))] = False
    return judged


def all_are(run: RunArrays, judged: Array, *statuses: Status) -> Array:
    """Return for each tick whether some node is judged, and all those have one of `statuses`."""
    others = judged & ~np.isin(run.status_code, statuses)
    return np.asarray(judged.any(axis=1) & ~others.any(axis=1))


def recoveries(run: RunArrays, judged: Array) -> list[Recovery]:
    """Return for each event the interruption of tracking that follows it, before the next event."""
    good = all_are(run, judged, *WORKING)
    events = [event for event in run.events if event["at"] < run.ticks]
    starts = [*(event["at"] for event in events), run.ticks]
    results: list[Recovery] = []
    for event in events:
        at = event["at"]
        until = starts[bisect_right(starts, at)]
        observed = at + np.flatnonzero(judged[at:until].any(axis=1))
        bad = observed[~good[observed]]
        began: int | None = None
        recovery = 0 if len(observed) else None
        if len(bad):
            breaks = np.flatnonzero(np.diff(bad) > SETTLED)
            began, last = int(bad[0]), int(bad[breaks[0] if len(breaks) else -1])
            recovery = None if last == observed[-1] else last + 1 - at
        results.append({**strict(event), "interrupted_at": began, "ticks_to_recover": recovery})
    return results


def gaps(run: RunArrays) -> list[Gap]:
    """Find, in order, the ticks for which a process's data is missing though no event stopped it.

    The cause may be a full backlog, a process that died with a backlog, or a damaged file. A node
    that stays silent to the end, with no event, counts as `down`, and not as a gap.
    """
    held: dict[Who, Array] = {PLANT: run.plant_reported}
    reported = (run.status_code != Status.DOWN) | run.missed  # a skipped tick is reported too
    reported |= run.captured  # nothing is expected of a captured node
    held |= {j + 1: reported[:, j] for j in range(run.meta["p"])}
    down: dict[Who, list[Outage]] = {}
    for outage in outages(run.events):
        down.setdefault(outage.who, []).append(outage)
    observed = {event["at"] for event in run.events if event.get("origin") == "observed"}
    lag, found = report_lag(run.meta), []
    for who, present in held.items():
        if present.all():
            continue
        expected = np.logical_or.accumulate(present[::-1])[::-1]
        expected[: max((outage.start for outage in down.get(who, ())), default=0)] = True
        missing = ~present & expected
        for _, _, start, stop in down.get(who, ()):
            # A stopped process loses its unsent batch, and its successor takes a while to start.
            # One that froze was silent until the plant noticed; without a monitor, so was any.
            unwatched = any(outage.covers(start - 1) for outage in down.get(MONITOR, ()))
            frozen = start in observed and not unwatched
            before = lag + frozen * math.ceil(_DETECTION_TIME / wall_tick(run.meta))
            after = present[run.ticks if stop is None else stop :]
            back = run.ticks - len(after) + (int(after.argmax()) if after.any() else 0)
            missing[max(0, start - before) : back] = False
        found += [Gap(who=who, start=start, stop=stop) for start, stop in stretches(missing)]
    return sorted(found, key=lambda gap: gap["start"])


def unobserved(run: RunArrays, found: list[Gap]) -> Array:
    """Mark each node's gaps, T x p. One at tick 0 is left out: the node may have started late."""
    hidden = np.zeros(run.status_code.shape, bool)
    for gap in found:
        if isinstance(gap["who"], int) and gap["start"]:
            hidden[gap["start"] : gap["stop"], gap["who"] - 1] = True
    return hidden


def outside_bounds(run: RunArrays, *statuses: Status) -> Array:
    """Return T x p Booleans: the node had one of `statuses`, and its error exceeded a bound."""
    known = np.isfinite(run.x).all(axis=1, keepdims=True)
    return np.isin(run.status_code, statuses) & known & ~run.within_bounds()


def broken_promises(run: RunArrays, model: Declared | None, first: int = 0) -> Array:
    """Mark the estimates that left their bound while the guarantee's conditions held, T x p.

    A broken condition affects the nodes for a while. So the conditions hold again only once all
    nodes have tracked within their bounds for a window and `SETTLED` ticks. None is marked if the
    stated risk allows for that many. If `run` is the part of a run from tick `first`, a condition
    may have been broken just before it.
    """
    outside = outside_bounds(run, Status.TRACKING, Status.COASTING)
    if not outside.any():
        return outside
    unsure = np.isin(run.status_code, (Status.LOST, Status.COASTING))
    unsettled = np.logical_or.reduce(outside | unsure, axis=1)
    breaches = _conditions_broken(run, model)
    breaches[0] |= first > 0
    if has_actual(run.meta):
        # An unseen or slow mode may show an excess at any later time, even one that is not held.
        breaches |= np.logical_or.accumulate(run.excess.any(axis=1) | ~run.plant_reported)
        breaches |= first > 0
    excused_until = -1
    for tick, breach in enumerate(breaches.tolist()):
        if breach or (unsettled[tick] and tick <= excused_until):
            excused_until = tick + memory(run.meta)
        outside[tick] &= tick > excused_until
    allowed = (run.meta["check"].get("risk") or 0.0) * run.status_code.size
    return np.asarray(outside & (outside.sum() > allowed))


def _conditions_broken(run: RunArrays, model: Declared | None) -> Array:
    """Return for each tick whether the attack or the plant exceeded what the nodes assume."""
    breach = beyond_promise(run.meta, run.spoofed, run.captured)
    if model:
        if run.d.size:
            jumps = np.abs(np.diff(run.d, axis=0, prepend=0.0))
            breach |= (jumps > SIGMAS * model.input_steps).any(axis=1)
        breach[0] |= np.linalg.norm(run.x[0]) > model.x0_limit
    return breach


def sensor_residuals(run: RunArrays, model: Declared, ticks: range) -> Array:
    """Return each reading less what its own node's estimate predicts, T x readings, or NaN."""
    part = slice(ticks.start, ticks.stop)
    x = run.estimate[part]
    if run.input_estimate.size:
        x = np.concatenate([x, run.input_estimate[part]], axis=2)
    return model.residuals(ticks, run.y[part], x)
