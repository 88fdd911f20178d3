"""Find what went wrong in a run, from its honest nodes' reports, its readings and its true state.

An attack that no node noticed is no finding. `incidents.py` puts the findings into words.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.reports import BOUNDED, Reason, Status
from dsst_agents.protocol.summary import Kind, Part
from dsst_agents.recording import analysis, loop, readings
from dsst_agents.recording.accusations import Accusations, Witnesses
from dsst_agents.recording.analysis import SETTLED
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.excess import by_group
from dsst_agents.recording.lies import lies
from dsst_agents.recording.measures import (
    STATUS_NAMES,
    distance,
    finite,
    numbers,
    outages,
    reason_text,
    report_lag,
    stretches,
    unpack_sets,
)


class Finding(NamedTuple):
    """An incident without its words. It lasts from tick `start` to before `stop`."""

    kind: Kind
    nodes: list[int]  # from 1
    start: int
    stop: int
    size: float | None = None
    entry: int | None = None  # of the reading or the state at fault, from 0
    # Why a node is down or lost, how the plant failed, "steady" for a lie, or what `entry` counts
    detail: str = ""
    parts: list[Part] | None = None
    witnesses: Witnesses | None = None


def find(run: RunArrays, model: Declared | None, first: int | None = None) -> list[Finding]:
    """Return the findings of a whole run, or of the part of a live run that begins at `first`."""
    if not run.ticks:
        return []
    run, shift = run.honest, first or 0
    with np.errstate(all="ignore"):
        found = [
            *_failures(run, first),
            *_outside_bounds(run, model, shift),
            *_beyond_model(run),
            *_liars(run, model, shift),
            *_without_estimates(run),
            *_splits(run),
            *_absences(run, whole=first is None),
        ]
    return [each._replace(start=each.start + shift, stop=each.stop + shift) for each in found]


def _ticks_with(marked: Array, gap: int = SETTLED) -> list[tuple[int, int]]:
    """Return the stretches of ticks in which some node is marked, from T x p Booleans."""
    return stretches(np.logical_or.reduce(marked, axis=1), gap)


def _nodes_with(marked: Array) -> list[int]:
    return numbers(np.logical_or.reduce(marked, axis=0))


def _failures(run: RunArrays, first: int | None) -> Iterator[Finding]:
    beyond = loop.beyond_limits(run)
    if len(ticks := np.flatnonzero(beyond.any(axis=1))):
        away, start = loop.deviation(run)[0], int(ticks[0])
        state = int(np.where(beyond[start], np.abs(away[start]) / loop.limits(run), 0).argmax())
        stop = run.ticks if loop.divergence(run, first) is not None else int(ticks[-1]) + 1
        yield Finding("failure", [], start, stop, _peak(away[start:, state]), state, "limit")
    elif (began := loop.divergence(run, first)) is not None:
        away = loop.deviation(run)[0][began:]
        state = int(np.nan_to_num(np.abs(away)).max(axis=0).argmax())
        yield Finding("failure", [], began, run.ticks, _peak(away[:, state]), state, "diverges")


def _peak(values: Array) -> float | None:
    """Return the value of the largest magnitude, or None if it has overflowed."""
    return finite(values[np.nan_to_num(np.abs(values), posinf=np.inf).argmax()])


def _outside_bounds(run: RunArrays, model: Declared | None, first: int) -> Iterator[Finding]:
    if not run.meta["truth"] or not (outside := analysis.outside_bounds(run, *BOUNDED)).any():
        return
    broken = analysis.broken_promises(run, model, first)
    kinds: dict[Kind, Array] = {"promise": broken, "outside-bound": outside & ~broken}
    for kind, marked in kinds.items():
        for start, stop in _ticks_with(marked):
            errors = np.where(marked[start:stop], run.error[start:stop], -1.0)
            tick, node = np.unravel_index(errors.argmax(), errors.shape)
            state = np.abs(run.estimate[start + tick, node] - run.x[start + tick]).argmax()
            nodes = _nodes_with(marked[start:stop])
            yield Finding(kind, nodes, start, stop, finite(errors[tick, node]), int(state))


def _beyond_model(run: RunArrays) -> Iterator[Finding]:
    for group, excess in by_group(run).items():
        for start, stop in _ticks_with(excess > 0):
            peaks = excess[start:stop].max(axis=0)
            owners = enumerate(run.meta["sensors"] if group == "reading" else (), 1)
            nodes = [node for node, rows in owners if peaks[rows].any()]
            size, entry = finite(peaks.max()), int(peaks.argmax())
            yield Finding("beyond-model", nodes, start, stop, size, entry, group)


def _liars(run: RunArrays, model: Declared | None, first: int) -> Iterator[Finding]:
    said = Accusations(run)
    for lie in lies(run, said, model, first):
        yield Finding("sensor" if lie.named else "one-of", *lie[1:])
    for confirmed, nodes, start, stop, witnesses in said.others:
        kind: Kind = "lying-node" if confirmed else "unconfirmed"
        yield Finding(kind, nodes, start, stop, witnesses=witnesses)


def _without_estimates(run: RunArrays) -> Iterator[Finding]:
    """Yield the stretches that nothing explained, and those in which nodes were otherwise lost."""
    unexplained = run.reason == Reason.UNEXPLAINED
    for start, stop in _ticks_with(unexplained):
        yield Finding("unexplained", _nodes_with(unexplained[start:stop]), start, stop)
    lost = (run.status_code == Status.LOST) & ~unexplained
    for start, stop in _ticks_with(lost):
        reasons = dict.fromkeys(run.reason[start:stop][lost[start:stop]].tolist())
        why = "; ".join(filter(None, map(reason_text, reasons)))
        if not run.meta["truth"] and np.isnan(run.y[start]).all():
            why = "no sensor gave a reading"
        yield Finding("lost", _nodes_with(lost[start:stop]), start, stop, detail=why)


def _splits(run: RunArrays) -> Iterator[Finding]:
    """Yield the stretches in which the nodes agreed that they form separate groups."""
    reachable, reported = run.reachable(), run.status_code != Status.DOWN
    fewer = np.bitwise_count(reachable).sum(axis=2) < reported.sum(axis=1, keepdims=True)
    by_groups: dict[tuple[tuple[int, ...], ...], list[int]] = defaultdict(list)
    groups: tuple[tuple[int, ...], ...] = ()
    previous = b""
    for tick in np.flatnonzero(reported.any(axis=1) & (fewer | ~reported).all(axis=1)).tolist():
        if previous != (previous := reachable[tick].tobytes()):
            sets = unpack_sets(np.unique(reachable[tick, reported[tick]], axis=0), run.meta["p"])
            agreed = len(sets) > 1 and np.array_equal(sets.sum(axis=0), reported[tick])
            groups = tuple(sorted(tuple(numbers(each)) for each in sets)) if agreed else ()
        if groups:
            by_groups[groups].append(tick)
    for groups, ticks in by_groups.items():
        for start, stop in stretches(np.isin(np.arange(run.ticks), ticks), SETTLED):
            parts = [_belief(run, stop - 1, list(nodes)) for nodes in groups]
            estimates = np.array([part["estimate"] for part in parts], float)
            apart = distance(estimates[:, None], estimates)[np.triu_indices(len(parts), 1)]
            size = None if np.isnan(apart).all() else finite(np.nanmax(apart))
            nodes = sorted(node for each in groups for node in each)
            yield Finding("split", nodes, start, stop, size, parts=parts)


def _belief(run: RunArrays, tick: int, nodes: list[int]) -> Part:
    members = np.array(nodes) - 1
    best = members[readings.best_nodes(run.status_code[tick, members], run.bound[tick, members])]
    return {
        "nodes": nodes,
        "status": STATUS_NAMES[run.status_code[tick, best]],
        "suspects": numbers(run.suspected_at(tick)[members].any(axis=0)),
        "estimate": [finite(value) for value in run.estimate[tick, best]],
        "bound": finite(run.bound[tick, best]),
    }


def _absences(run: RunArrays, whole: bool) -> Iterator[Finding]:
    """Yield the stretches in which nodes were down, and those that the recording lacks."""
    if (run.status_code != Status.DOWN).all() and not np.isnan(run.y).all(axis=1).any():
        return
    gaps, lacking = analysis.gaps(run), np.zeros((run.ticks, run.meta["p"] + 1), bool)
    for gap in gaps:  # the plant has the last column
        who = gap["who"]
        lacking[gap["start"] : gap["stop"], who - 1 if isinstance(who, int) else -1] = True
    of_plant = "the truth" if run.meta["truth"] else "the readings"
    for start, stop in _ticks_with(lacking, gap=0) if whole else ():
        nodes, truth = _nodes_with(lacking[start:stop, :-1]), lacking[start:stop, -1].any()
        yield Finding("gap", nodes, start, stop, detail=of_plant * bool(truth))
    silent = (run.status_code == Status.DOWN) & ~run.missed & ~lacking[:, :-1]
    down = ~analysis.live_nodes(run) | (silent & analysis.judged_nodes(run))
    stopped = outages(run.events)
    for node in numbers(down.any(axis=0)):
        for start, stop in stretches(down[:, node - 1]):
            causes = [o.cause for o in stopped if o.who == node and start <= o.start < stop]
            causes += [o.cause for o in stopped if o.who == node and o.covers(start)]
            if causes or whole or stop - start > report_lag(run.meta):  # or it may be on its way
                yield Finding("down", [node], start, stop, detail=[*causes, "no report"][0])
