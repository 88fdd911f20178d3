"""Ticks of which the recording holds nothing from a role, though no event says that it was down.

They are found in the data, so a gap shows whatever made it: a backlog that ran out of room, a role
that died while it held one, or a damaged file.
"""

import math
from collections.abc import Iterator

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import wall_tick
from dsst_agents.protocol.events import Who
from dsst_agents.protocol.reports import Status
from dsst_agents.protocol.roles import PLANT
from dsst_agents.protocol.summary import Gap
from dsst_agents.recording.measures import report_lag
from dsst_agents.recording.outages import Outage, outages
from dsst_agents.recording.run import Run

_NOTICED = 8.0  # seconds; the plant's heartbeat finds a frozen node within 6


def gaps(run: Run) -> list[Gap]:
    """By their start. A node that is silent to the end is `down`, and no gap."""
    held: dict[Who, Array] = {PLANT: ~np.isnan(run.y).all(axis=1) | ~np.isnan(run.x).all(axis=1)}
    if not run.meta["truth"]:  # a log may have no reading at all for a tick
        held.clear()
    reported = (run.status_code != Status.DOWN) | run.missed  # a skipped tick is reported too
    held |= {j + 1: reported[:, j] for j in range(run.meta["p"])}
    down: dict[Who, list[Outage]] = {}
    for outage in outages(run.events):
        down.setdefault(outage.who, []).append(outage)
    observed = {event["at"] for event in run.events if event.get("origin") == "observed"}
    lag, found = report_lag(run.meta), []
    for who, present in held.items():
        if present.all():
            continue
        missing = ~present & np.logical_or.accumulate(present[::-1])[::-1]
        for _, _, start, stop in down.get(who, ()):
            # It took its last batch along, and its successor takes a while to start.
            before = lag + (start in observed) * math.ceil(_NOTICED / wall_tick(run.meta))
            after = present[run.ticks if stop is None else stop :]
            back = run.ticks - len(after) + (int(after.argmax()) if after.any() else 0)
            missing[max(0, start - before) : back] = False
        found += [Gap(who=who, start=start, stop=stop) for start, stop in _stretches(missing)]
    return sorted(found, key=lambda gap: gap["start"])


def _stretches(marked: Array) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def unobserved(run: Run, found: list[Gap]) -> Array:
    """T x p: a node's gaps, in which it is not judged. Before its first report it may be late."""
    hidden = np.zeros(run.status_code.shape, bool)
    for gap in found:
        if isinstance(gap["who"], int) and gap["start"]:
            hidden[gap["start"] : gap["stop"], gap["who"] - 1] = True
    return hidden
