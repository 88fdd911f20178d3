"""How fast a recording grows, and how much of a disk or of memory it may take."""

import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Meta, beyond_bounds, wall_tick
from dsst_agents.protocol.reports import record_dtype

_BATCH_SECONDS = 0.2  # a batch of reports spans this long, which is short enough for a live view
_RESERVE = 256 << 20  # bytes left to the rest of the machine, and for closing the recording
# The keys and lengths around the numbers of a chunk, in bytes:
_REPORTS, _TRUTH, _COUNTS = 40, 100, 40
_LINK = 200  # one link's counts, with a usual histogram of latencies
_SPANS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


def free_bytes(folder: Path) -> int | None:
    """Return the free space, or None on a file system that does not report it."""
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return None
    return usage.free if usage.total else None


def reserve(free: int) -> int:
    """Return the bytes to leave free. A disk that is nearly full still takes a short run."""
    return min(_RESERVE, free // 2)


def counts_period(p: int) -> float:
    """Return the seconds between a node's link statistics, so the monitor gets 100 a second."""
    return max(1.0, p / 100)


def batch_at(period: float, most: float = math.inf) -> int:
    """Return the ticks in a batch of reports, if each lasts for `period` seconds."""
    return max(1, int(min(most, _BATCH_SECONDS / period)))


def data_per_tick(meta: Meta) -> int:
    """Return the bytes of one tick's reports and true values."""
    n = meta["n"]
    report = record_dtype(n, meta["p"]).itemsize + 8 * (n + beyond_bounds(meta))
    truth = 8 * (n + meta["outputs"] + meta.get("inputs", 0) + meta.get("unknown_inputs", 0))
    return meta["p"] * report + truth


def _bytes_per_tick(meta: Meta, batch: int) -> float:
    """Return how fast the recording grows, if a chunk holds `batch` ticks."""
    p = meta["p"]
    size = data_per_tick(meta) + p  # each node has a byte that says whether it is spoofed
    if meta["clock"] != "realtime":  # chunks are then long, so their overhead is negligible
        return size
    counts = p * _COUNTS + 2 * len(meta["edges"]) * _LINK
    return (
        size + (p * _REPORTS + _TRUTH) / batch + counts * min(1, wall_tick(meta) / counts_period(p))
    )


def outlook(meta: Meta, batch: int, room: int, tick: int = 0) -> str | None:
    """Return a warning of when the disk will be full, unless the run ends within `room` bytes."""
    size = _bytes_per_tick(meta, batch)
    ticks = max(0, room) / size
    if meta["ticks"] is not None and meta["ticks"] - tick <= ticks:
        return None
    rate, span = f"{_size(size)} a tick", f"{_rounded(ticks)} ticks"
    if meta["clock"] == "realtime":
        rate = f"{_size(size * 3600 / wall_tick(meta))} an hour"
        span = _span(ticks * wall_tick(meta))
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


_COPIES = 2.5  # the reports as gathered, the arrays made of them, and a summary's temporaries
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")  # a container's limit, which may be "max"


def machine_memory() -> int | None:
    """Return the usable memory in bytes, or None if the system does not report it."""
    known = []
    with suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        known.append(int(_CGROUP_LIMIT.read_text()))
    return min(known, default=None)


def require_memory(meta: Meta) -> None:
    stops = [event["at"] for event in meta["scenario"]["events"] if "stop" in event]
    ticks = min([meta["ticks"], *stops] if meta["ticks"] else stops, default=0)
    each, memory = _COPIES * data_per_tick(meta), machine_memory()
    if memory and ticks * each > memory:
        raise InputError(
            f"{meta['name']}: ticks: a simulation of {ticks:,} needs about "
            f"{ticks * each / 2**30:,.1f} GiB, and this machine has {memory / 2**30:,.1f}, which "
            f"hold {memory // each:,.0f}; use fewer, or `dsst run --clock lockstep`, which records "
            "to disk"
        )
