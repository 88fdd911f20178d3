"""Counts and latencies of the frames on one directed link."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

Stats = dict[str, Any]

DROPS = ("stale", "malformed", "oversized", "future", "foreign")
COUNTS = ("messages", "bytes", "late", "lost", *DROPS)

# Bin 0 holds latencies up to the floor; bin b > 0 ends at floor * 2 ** (b / bins per octave).
_FLOOR = 1e-6
_CEILING = 1e6
_BINS_PER_OCTAVE = 16


class LinkStats:
    """What a receiver has seen of one link since the last `take`."""

    __slots__ = (*COUNTS, "_histogram", "_slowest")

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.messages = 0
        self.bytes = 0
        self.late = 0  # not usable on the tick after it was sent
        self.lost = 0
        self.stale = 0  # duplicated, replayed or overtaken
        self.malformed = 0
        self.oversized = 0
        self.future = 0
        self.foreign = 0  # of another design or wire version
        self._histogram: dict[int, int] = {}
        self._slowest = 0.0

    def arrived(self, size_bytes: int, latency_seconds: float | None, late: bool) -> None:
        """Count a frame. A negative latency, from clocks that disagree, counts as zero."""
        self.messages += 1
        self.bytes += size_bytes
        if late:
            self.late += 1
        if latency_seconds is None:  # it was not timed
            return
        index = 0
        if latency_seconds > _FLOOR:
            if latency_seconds > self._slowest:
                self._slowest = latency_seconds = min(latency_seconds, _CEILING)
            index = math.ceil(_BINS_PER_OCTAVE * math.log2(latency_seconds / _FLOOR))
        self._histogram[index] = self._histogram.get(index, 0) + 1

    def take(self) -> Stats:
        """The counts so far as plain data; counting starts again from zero."""
        stats = {name: getattr(self, name) for name in COUNTS}
        stats.update(histogram=self._histogram, slowest=self._slowest)
        self._reset()
        return stats


def accumulate(total: Stats, stats: Mapping[str, Any]) -> None:
    """Add the result of a `take` to another."""
    for name in COUNTS:
        total[name] += stats.get(name, 0)
    histogram = total["histogram"]
    for index, frames in stats.get("histogram", {}).items():
        histogram[index] = histogram.get(index, 0) + frames
    total["slowest"] = max(total["slowest"], stats.get("slowest", 0.0))


def merge(parts: Iterable[Mapping[str, Any]]) -> Stats:
    total = LinkStats().take()
    for stats in parts:
        accumulate(total, stats)
    return total


def describe(stats: Mapping[str, Any]) -> dict[str, Any]:
    """The counts, their sum `dropped`, and latency percentiles in seconds, good to 2.2%."""
    described = {name: stats[name] for name in COUNTS}
    described["dropped"] = sum(stats[name] for name in DROPS)
    described["latency"] = {f"p{rank}": _percentile(stats, rank) for rank in (50, 90, 99)}
    described["latency"]["max"] = stats["slowest"] if stats["histogram"] else None
    return described


def _percentile(stats: Mapping[str, Any], rank: int) -> float | None:
    histogram = stats["histogram"]
    remaining = sum(histogram.values()) * rank / 100
    for index in sorted(histogram):
        remaining -= histogram[index]
        if remaining <= 0:
            middle = _FLOOR * 2 ** ((index - 0.5) / _BINS_PER_OCTAVE)
            return min(middle, stats["slowest"]) if index else 0.0
    return None
