"""How fast a recording grows, and how much of a disk it may take."""

import shutil
from pathlib import Path

from dsst_agents.protocol.chunks import Meta, beyond_bounds, wall_tick
from dsst_agents.protocol.reports import record_dtype

_RESERVE = 256 << 20  # bytes left to the rest of the machine, and for closing the recording
# The keys and lengths around the numbers of a chunk, in bytes:
_REPORTS, _TRUTH, _COUNTS = 40, 100, 40
_LINK = 200  # one link's counts, with a usual histogram of latencies
_SPANS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


def free_bytes(folder: Path) -> int | None:
    """None on a file system that does not say."""
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return None
    return usage.free if usage.total else None


def reserve(free: int) -> int:
    """What is to stay free. A disk that is nearly full at the start still takes a short run."""
    return min(_RESERVE, free // 2)


def counts_period(p: int) -> float:
    """Seconds between a node's counts of its links, so that the monitor gets 100 a second."""
    return max(1.0, p / 100)


def bytes_per_tick(meta: Meta, batch: int) -> float:
    """`batch` is the number of ticks in a chunk."""
    n, p = meta["n"], meta["p"]
    report = record_dtype(n, p).itemsize + 8 * (n + beyond_bounds(meta))
    truth = 8 * (n + meta["outputs"] + meta.get("inputs", 0) + meta.get("unknown_inputs", 0)) + p
    size = p * report + truth
    if meta["clock"] != "realtime":  # its chunks are long, and its counts few
        return size
    counts = p * _COUNTS + 2 * len(meta["edges"]) * _LINK
    return (
        size + (p * _REPORTS + _TRUTH) / batch + counts * min(1, wall_tick(meta) / counts_period(p))
    )


def outlook(meta: Meta, batch: int, room: int, tick: int = 0) -> str | None:
    """What to tell the user of a run at `tick`, unless it will end within `room` bytes."""
    size = bytes_per_tick(meta, batch)
    ticks = max(0, room) / size
    if meta["ticks"] is not None and meta["ticks"] - tick <= ticks:
        return None
    rate, span = f"{_size(size)} a tick", f"{_rounded(ticks)} ticks"
    if meta["clock"] == "realtime":
        rate, span = (
            f"{_size(size * 3600 / wall_tick(meta))} an hour",
            _span(ticks * wall_tick(meta)),
        )
    return (
        f"the recording grows by about {rate}, so its disk will be full in about {span}; "
        "recording stops just before that, and the run goes on"
    )


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"


def _size(size: float) -> str:
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6) if size >= 1e6 else ("kB", 1e3)
    return f"{_rounded(size / scale)} {unit}"


def _span(seconds: float) -> str:
    unit, scale = next((span for span in _SPANS if seconds >= 2 * span[1]), ("seconds", 1))
    return f"{_rounded(seconds / scale)} {unit}"
