"""Computations that the live status and the analysis of a finished run share."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.events import Event, Who
from dsst_agents.protocol.life import Lives, State, process_action
from dsst_agents.protocol.reports import REASON_TEXT, WORKING, Premise, Status
from dsst_agents.protocol.status import NodeStatus
from dsst_agents.protocol.summary import FinalNode

RECENT = 20  # ticks over which a sensor's residual is shown as a root mean square
STATUS_NAMES = tuple(status.name.lower() for status in Status)
WORKING_NAMES = tuple(STATUS_NAMES[status] for status in WORKING)
Plain = TypeVar("Plain")
_REASONS = {int(reason): text for reason, text in REASON_TEXT.items()}
_PREMISES = {int(premise): premise.name.lower() for premise in Premise}

_TOLERATED = 0.01  # the share of deadlines that a busy host misses at any speed
_START = 25  # ticks in which processes are still settling, and which are not judged
_FEWEST = 100  # ticks needed to judge; among fewer, a single delay would exceed the limit
# A node that works off a backlog has its code in the cache, and needs under half of the CPU of one
# that wakes for each tick. With room to spare, this share of the speed achieved will do.
_OVERLOADED = 0.3
_STRAINED = 0.5  # the same, where only the busiest ticks are late
_OVERLOAD = 0.2  # if a larger share of deadlines is missed, even ordinary ticks are too slow


def reason_text(code: int) -> str:
    return _REASONS.get(code, f"reason {code}")


def premise_name(code: int) -> str:
    return _PREMISES.get(code, f"premise {code}")


def shown_status(node: NodeStatus | FinalNode) -> str:
    """Return a node's status for a view. Of a captured node, only "down" is to be believed."""
    return "captured" if node.get("captured") and node["status"] != "down" else node["status"]


def alert_limit(meta: Meta) -> float | None:
    return meta.get("scenario", {}).get("security", {}).get("alert_limit")


def controlling_nodes(meta: Meta) -> list[int]:
    """Return the nodes that command the actuator, from 1. An open loop has none."""
    given = meta.get("scenario", {}).get("controller", {}).get("node", [])
    return list(given) if isinstance(given, list) else [given]


def report_lag(meta: Meta) -> int:
    """Return how many ticks a healthy node's batched reports can trail behind the newest tick."""
    return max(3, math.ceil(0.6 / wall_tick(meta))) if meta.get("clock") == "realtime" else 70


def norm(vectors: Array) -> Array:
    """Return the 2-norm along the last axis, without overflow or underflow."""
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
        extreme = (lengths > 1e150) | (lengths < 1e-150)
        lengths[extreme] = np.hypot.reduce(vectors[extreme], axis=-1, initial=0.0)
    return lengths


def distance(estimates: Array, reference: Array) -> Array:
    with np.errstate(all="ignore"):
        return norm(estimates - reference)


def disagreement(estimates: Array, tracking: Array) -> Array:
    """Return each node's distance from the median estimate of the tracking nodes, or of all."""
    usable = np.isfinite(estimates).all(axis=1)
    voters = usable & tracking if (usable & tracking).any() else usable
    if not voters.any():
        return np.full(len(estimates), np.nan)
    with np.errstate(all="ignore"):
        return distance(estimates, np.median(estimates[voters], axis=0))


def median_estimate(estimate: Array, tracking: Array) -> Array:
    """Return the T x n median of the tracking nodes, or of all if none is tracking."""
    usable = np.isfinite(estimate).all(axis=2)
    voters = np.where((usable & tracking).any(axis=1, keepdims=True), usable & tracking, usable)
    ordered = np.sort(np.where(voters[:, :, None], estimate, np.nan), axis=1)  # NaN sorts last
    count, ticks = voters.sum(axis=1), np.arange(len(estimate))
    return ordered[ticks, (count - 1) // 2] / 2 + ordered[ticks, count // 2] / 2


def unpack_sets(bits: Array, p: int) -> Array:
    """Unpack bit sets of nodes into Booleans along the last axis."""
    return np.unpackbits(bits, axis=-1, count=p, bitorder="little").view(bool)


def numbers(members: Array) -> list[int]:
    """Return the nodes that a Boolean vector marks, counting from 1."""
    return (np.flatnonzero(members) + 1).tolist()


def stretches(marked: Array, gap: int = 0) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of True values, with up to `gap` False in a row."""
    ticks = np.flatnonzero(marked)
    if not len(ticks):
        return []
    apart = np.diff(ticks) > gap + 1
    starts, stops = ticks[np.r_[True, apart]], ticks[np.r_[apart, True]] + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def median(values: Array) -> float | None:
    values = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        return finite(float(np.median(values))) if len(values) else None


def strict(value: Plain) -> Plain:
    """Copy plain data for strict JSON, replacing NaN and infinity with None."""
    if isinstance(value, Mapping):
        return cast(Plain, {key: strict(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return cast(Plain, [strict(item) for item in value])
    return cast(Plain, finite(value)) if isinstance(value, float) else value


class Outage(NamedTuple):
    who: Who
    cause: State  # "killed" or "paused"
    start: int
    stop: int | None  # the tick at which it was brought back

    def covers(self, tick: int) -> bool:
        return self.start <= tick and (self.stop is None or tick < self.stop)


def outages(events: Iterable[Event]) -> list[Outage]:
    """Return when each process was killed or paused, from events that are ordered by tick."""
    lives = Lives()
    ended: list[Outage] = []
    current: dict[Who, Outage] = {}
    for event in events:
        action, at = process_action(event), event["at"]
        if action is None:
            continue
        for who in event[action]:
            before = lives[who]
            step = lives.apply(who, action)
            if step.state != before:
                if who in current:
                    ended.append(current.pop(who)._replace(stop=at))
                if step.state != "running":
                    current[who] = Outage(who, step.state, at, None)
            elif step.ends:  # a running process is replaced
                ended.append(Outage(who, "killed", at, at))
    return ended + list(current.values())


def sufficient_speed(
    speed: float, first: int, missed: Array, status: Array, running: Array, stalled: float = 0.0
) -> float | None:
    """Return a speed at which the machine would meet its deadlines, or None if it met them.

    The arrays are T x p and begin at tick `first`. `running` marks where a node was not killed or
    paused. `stalled` is the time for which the plant stood still, divided by the time that it ran.
    """
    judged = running & (missed | (status != Status.DOWN))
    judged[: max(0, _START - first)] = False
    if judged.any(axis=1).sum() < _FEWEST or (share := missed[judged].mean()) <= _TOLERATED:
        return None
    worked = (status[judged] != Status.DOWN).mean() / (1 + stalled)
    enough = speed * max(worked, _TOLERATED) * (_OVERLOADED if share > _OVERLOAD else _STRAINED)
    unit = 10.0 ** math.floor(math.log10(enough))
    return float(f"{math.floor(enough / unit + 1e-9) * unit:.1g}")


def has_deadlines(meta: Meta) -> bool:
    """Return whether the wall clock sets the pace. With a live feed, the user's process does."""
    return meta["clock"] == "realtime" and not meta.get("scenario", {}).get("plant", {}).get("live")
