"""The clock time of a run's ticks, from `plant.start` or from a log's time stamps."""

import contextlib
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import InputProblem, at, show
from dsst_agents.formats.stamps import read_stamps
from dsst_agents.scenario import schema

Shifts = tuple[tuple[int, float], ...]

_ROUNDING = 2e-6  # seconds; a float holds the time since 1970 to about a microsecond
_YEARS = range(1678, 2262)  # what pandas can hold


class WallClock(NamedTuple):
    """Tick t is at start + t dt, plus the seconds of the last shift at or before t."""

    start: datetime | None = None
    shifts: Shifts = ()


def read_clock(given: schema.Plant, logged: WallClock) -> WallClock:
    """Read `plant.start` and `plant.clock_shifts`. What is omitted is taken from the log."""
    start = given.read("start", _start) or logged.start
    shifts = given.read("clock_shifts", _shifts)
    return WallClock(start, logged.shifts if shifts is None else shifts) if start else WallClock()


def clock_of(ticks: Array, written: Array, dt: float) -> WallClock:
    """Return the clock that shows the times `written`, in seconds since 1970, at these ticks."""
    ticks, firsts = np.unique(ticks, return_index=True)
    written = written[firsts]
    if (start := _moment(float(written[0]))) is None:
        return WallClock()
    shifts, current = [], 0.0
    for tick, shift in zip(
        ticks.tolist(), (written - written[0] - ticks * dt).tolist(), strict=True
    ):
        if abs(shift - current) > _ROUNDING:
            current = round(shift, 6)
            shifts.append((int(tick), current))
    return WallClock(start, tuple(shifts))


def _moment(seconds: float) -> datetime | None:
    with contextlib.suppress(OverflowError, ValueError):
        if (moment := datetime(1970, 1, 1) + timedelta(seconds=seconds)).year in _YEARS:
            return moment
    return None


def _start(raw: object) -> datetime:
    stamp, moment = str(raw).strip(), None
    doubts: list[str] = []
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        with contextlib.suppress(InputProblem):
            if (zero := read_stamps([stamp], None, doubts.append).zero) is not None:
                moment = _moment(float(zero[0]))
    if moment is None or doubts or moment.year not in _YEARS:
        raise InputProblem(
            f"{show(stamp)} is not a time that can be read; write it as 2024-03-15 10:00:00"
        )
    return moment


def _shifts(raw: Any) -> Shifts:
    shifts: dict[int, float] = {}
    for index, item in enumerate(as_list(raw)):
        if not is_list(item) or len(item) != 2:
            raise InputProblem(f"{show(item)} is not [tick, seconds]; write it as [[120, 3600]]")
        with at(index):
            shifts[units.whole(item[0], low=1)] = units.number(item[1])
    return tuple(sorted(shifts.items()))
