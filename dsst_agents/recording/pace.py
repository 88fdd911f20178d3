"""Whether the machine kept up with a real-time run, and at which speed it would."""

import math

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.reports import Status

_TOLERATED = 0.01  # of the deadlines; a busy host's hiccups cost that much at any speed
_START = 25  # ticks in which processes are still settling, and which are not judged
_FEWEST = 100  # judged ticks; among fewer, one hiccup is over the limit
# A node that works off a backlog has its code in the cache, and needs under half of the CPU of one
# that wakes for each tick. With room to spare, this share of the speed achieved will do.
_OVERLOADED = 0.3
_STRAINED = 0.5  # the same, where only the busiest ticks are late
_OVERLOAD = 0.2  # of the deadlines; missing more shows that even usual ticks are too much


def sufficient_speed(
    speed: float, first: int, missed: Array, status: Array, running: Array, stalled: float = 0.0
) -> float | None:
    """None if this one did. The arrays are T x p, from tick `first`.

    `running` marks where a node was not killed or paused. `stalled` is the plant's time without
    ticks, as a multiple of that with them.
    """
    judged = running & (missed | (status != Status.DOWN))
    judged[: max(0, _START - first)] = False
    if judged.any(axis=1).sum() < _FEWEST or (share := missed[judged].mean()) <= _TOLERATED:
        return None
    worked = (status[judged] != Status.DOWN).mean() / (1 + stalled)
    enough = speed * max(worked, _TOLERATED) * (_OVERLOADED if share > _OVERLOAD else _STRAINED)
    unit = 10.0 ** math.floor(math.log10(enough))
    return float(f"{math.floor(enough / unit + 1e-9) * unit:.1g}")


def is_fed(meta: Meta) -> bool:
    """Then the user's process sets the pace."""
    return bool(meta.get("scenario", {}).get("plant", {}).get("live"))


def shortage(speed: float) -> str:
    return (
        "The machine is short of CPU, so missed deadlines have distorted the timing; "
        f"`dsst run --speed {speed:g}` should keep up."
    )
