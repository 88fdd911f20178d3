"""Counts and latencies of the frames on one directed link."""

import math
from collections.abc import Iterable
from typing import Any, Literal, TypedDict, cast

Drop = Literal["stale", "malformed", "oversized", "future", "foreign"]
Count = Literal["messages", "bytes", "late", "lost", Drop]

DROPS: tuple[Drop, ...] = ("stale", "malformed", "oversized", "future", "foreign")
COUNTS: tuple[Count, ...] = ("messages", "bytes", "late", "lost", *DROPS)
Rank = Literal["p50", "p90", "p99", "max"]
RANKS: tuple[Rank, ...] = ("p50", "p90", "p99")

# Bin 0 holds latencies up to the floor; bin b > 0 ends at floor * 2 ** (b / bins per octave).
_FLOOR = 1e-6
_CEILING = 1e6
_BINS_PER_OCTAVE = 16
_LAST_BIN = math.ceil(_BINS_PER_OCTAVE * math.log2(_CEILING / _FLOOR))
_MOST_COUNTED = 1 << 36  # in one message, bytes too; sums over a hundred million then fit an int64


class Counts(TypedDict):
    messages: int
    bytes: int
    late: int  # not usable on the tick after it was sent
    lost: int
    stale: int  # duplicated, replayed or overtaken
    malformed: int
    oversized: int
    future: int
    foreign: int  # of another design or wire version


class Stats(Counts):
    """A link's counts and latencies, as a recording holds them."""

    histogram: dict[int, int]  # frames by bin of latency
    slowest: float


class Latency(TypedDict):
    """Percentiles in seconds, good to 2.2%. None if no frame was timed."""

    p50: float | None
    p90: float | None
    p99: float | None
    max: float | None


class Traffic(Counts):
    """A link's counts and latencies, as users see them."""

    dropped: int  # the sum over `DROPS`
    latency: Latency


def _no_counts() -> Counts:
    return Counts(
        messages=0, bytes=0, late=0, lost=0, stale=0, malformed=0, oversized=0, future=0, foreign=0
    )


def _no_stats() -> Stats:
    return {**_no_counts(), "histogram": {}, "slowest": 0.0}


class LinkStats:
    """What a receiver has seen of one link since the last `take`."""

    __slots__ = ("_bytes", "_instant", "_messages", "_stats")

    def __init__(self) -> None:
        self._stats = _no_stats()
        self._messages = self._bytes = self._instant = 0  # apart, as every frame counts here

    def missed(self, why: Literal[Drop, "lost"]) -> None:
        """Count a frame that the estimator does not get."""
        self._stats[why] += 1

    def arrived(self, size_bytes: int, latency_seconds: float | None, late: bool) -> None:
        """Count a frame. A negative latency, from clocks that disagree, counts as zero."""
        self._messages += 1
        self._bytes += size_bytes
        if late:
            self._stats["late"] += 1
        if latency_seconds is None:  # it was not timed
            return
        if not latency_seconds > _FLOOR:
            self._instant += 1
            return
        stats = self._stats
        if latency_seconds > stats["slowest"]:
            stats["slowest"] = latency_seconds = min(latency_seconds, _CEILING)
        index = math.ceil(_BINS_PER_OCTAVE * math.log2(latency_seconds / _FLOOR))
        stats["histogram"][index] = stats["histogram"].get(index, 0) + 1

    def take(self) -> Stats:
        """The counts so far; counting starts again from zero."""
        taken, self._stats = self._stats, _no_stats()
        taken["messages"], taken["bytes"] = self._messages, self._bytes
        if self._instant:
            taken["histogram"][0] = self._instant
        self._messages = self._bytes = self._instant = 0
        return taken


def is_count(value: object) -> bool:
    return type(value) is int and 0 <= value <= _MOST_COUNTED


def checked(given: Any) -> Stats:
    """Return a copy of what a node says that `take` gave it. Raise ValueError if that cannot be."""
    if type(given) is not dict or type(histogram := given.get("histogram", {})) is not dict:
        raise ValueError("counts that are no mapping")
    counts = [*(given.get(name, 0) for name in COUNTS), *histogram, *histogram.values()]
    slowest = given.get("slowest", 0.0)
    if not (
        all(map(is_count, counts))
        and max(histogram, default=0) <= _LAST_BIN
        and type(slowest) is float
        and 0 <= slowest <= _CEILING
    ):
        raise ValueError("a count or a latency of the wrong type or range")
    return merge([cast(Stats, given)])


def accumulate(total: Stats, stats: Stats) -> None:
    """Add the result of a `take` to another. A key that `stats` lacks counts as zero."""
    for name in COUNTS:
        total[name] += stats.get(name, 0)
    histogram = total["histogram"]
    for index, frames in stats.get("histogram", {}).items():
        histogram[index] = histogram.get(index, 0) + frames
    total["slowest"] = max(total["slowest"], stats.get("slowest", 0.0))


def merge(parts: Iterable[Stats]) -> Stats:
    total = _no_stats()
    for stats in parts:
        accumulate(total, stats)
    return total


def describe(stats: Stats) -> Traffic:
    counts = _no_counts()
    for name in COUNTS:
        counts[name] = stats[name]
    latency = Latency(
        p50=_percentile(stats, 50),
        p90=_percentile(stats, 90),
        p99=_percentile(stats, 99),
        max=stats["slowest"] if stats["histogram"] else None,
    )
    return {**counts, "dropped": sum(stats[name] for name in DROPS), "latency": latency}


def _percentile(stats: Stats, rank: int) -> float | None:
    histogram = stats["histogram"]
    remaining = sum(histogram.values()) * rank / 100
    for index in sorted(histogram):
        remaining -= histogram[index]
        if remaining <= 0:
            middle = _FLOOR * 2 ** ((index - 0.5) / _BINS_PER_OCTAVE)
            return min(middle, stats["slowest"]) if index else 0.0
    return None
