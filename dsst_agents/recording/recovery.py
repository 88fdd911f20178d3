"""Which nodes were meant to be running, and how long tracking was interrupted after each event."""

from bisect import bisect_right

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.reports import WORKING, Status
from dsst_agents.protocol.summary import Recovery
from dsst_agents.recording.measures import report_lag, strict
from dsst_agents.recording.outages import outages
from dsst_agents.recording.run import Run

SETTLED = 20  # ticks of tracking that separate one interruption from the next


def live_nodes(run: Run) -> Array:
    """T x p: the node reported, or no recorded event explains why it did not."""
    live = np.ones(run.status_code.shape, bool)
    for who, _, start, stop in outages(run.events):
        if isinstance(who, int):
            live[start:stop, who - 1] = False
    return live | (run.status_code != Status.DOWN)


def judged_nodes(run: Run) -> Array:
    """T x p: the live nodes, less the reports that went missing with a stopped process.

    A node that is killed takes its unsent batch with it, and a dead monitor records nobody.
    Neither says that tracking was interrupted.
    """
    judged, lag = live_nodes(run), report_lag(run.meta)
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


def all_are(run: Run, judged: Array, *statuses: Status) -> Array:
    """Per tick: some node is judged, and all that are judged have one of these statuses."""
    others = judged & ~np.isin(run.status_code, statuses)
    return np.asarray(judged.any(axis=1) & ~others.any(axis=1))


def recoveries(run: Run, judged: Array) -> list[Recovery]:
    """For each event, the interruption that follows it before the next event."""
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
