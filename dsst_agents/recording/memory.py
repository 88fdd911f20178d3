"""Refuse a simulation whose `Run` would not fit in memory, before its first tick."""

import os
from contextlib import suppress
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Meta
from dsst_agents.recording.space import data_per_tick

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
