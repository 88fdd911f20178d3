"""Placing the time-stamped rows of a log or an input table on the ticks of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.clocks import UNITS, as_date
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import Context, InputProblem, counted
from dsst_agents.scenario.clock import WallClock, clock_of
from dsst_agents.scenario.matrices import in_file

_SHIFT = 0.45  # ticks that a time stamp may be off; nearer a half, either tick could be meant
_SLACK = 0.3  # ticks that the time between two rows may be off, if the logger drifts
_DRIFT = 0.05  # the share by which a logger's period may differ from dt, as a sleep loop's does
_UNSAID = 0.01  # ticks; a smaller shift is only the rounding of the time stamps, and gets no note
_SPARSE = 10  # if rows come out more ticks apart than this, a guessed unit is probably wrong
_SHUFFLED = 0.1  # if more of the steps go back, the order of the rows means nothing
_RESAMPLE = "set plant.resample: true to put rows at any times on ticks"


@dataclass(frozen=True)
class Origin:
    """The file, lines and time column that rows came from, so that messages can name them."""

    source: str = ""  # the file
    key: str = "plant.log"
    lines: Sequence[int] | None = None
    clock: str = ""
    guess: str | None = None  # the unit that the clock was taken in, if the table states none
    start: float = 0.0  # the clock's first reading, in `unit`
    unit: str = "s"
    columns: Sequence[str | int] = ()  # the heading of each column of data, or else its number
    long_values: bool = False  # the user's `columns` named the values of a long table
    settled: dict[str, Any] = field(default_factory=dict)  # keys that would read another log alike

    @property
    def name(self) -> str:
        return self.source or self.key

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"


class Timed(NamedTuple):
    """The rows of a log with their times, before they are placed on ticks."""

    values: Array  # rows x sensors, NaN where missing
    seconds: Array | None  # of each row, from the first. None: each row is a tick
    headings: list[str] | None
    origin: Origin = Origin()
    zero: Array | None = None  # seconds + zero is a row's time as written, in seconds since 1970


def on_ticks(
    timed: Timed, dt: float, resample: bool = False, context: Context | None = None
) -> Array:
    """Return a row for each tick, with NaN where there is no sample. The first row is tick 0.

    With `resample`, a tick is the mean of the rows within half a tick of it. Without, rows that do
    not fit the ticks are an error. What was done is noted in `context`.
    """

    def note(text: str) -> None:
        if context:
            context.note(f"{timed.origin.name}: {text}")

    if timed.seconds is None:
        return timed.values
    with in_file(timed.origin.source), np.errstate(all="ignore"):
        clock = timed.seconds * _unit_factor(timed.seconds, timed.origin, dt, resample, note) / dt
        if resample:
            return _means(timed.values, clock, dt, note)
        return spread(timed.values, fit_ticks(clock, timed.origin, dt, note))


def wall_clock(timed: Timed, dt: float, resample: bool) -> WallClock:
    """Return the clock times of the ticks on which `on_ticks` has placed these rows.

    A tick with one row has that row's time. One that is the mean of several has its middle.
    """
    origin, zero = timed.origin, timed.zero
    if timed.seconds is None:
        return WallClock()
    with np.errstate(all="ignore"):
        factor = _unit_factor(timed.seconds, origin, dt, resample, lambda _: None)
        seconds = timed.seconds * factor
        if zero is None:
            unit = round(UNITS[origin.unit] * factor, 9)
            if (first := as_date(origin.start, unit)) is None:
                return WallClock()
            zero = np.full(len(seconds), first)
            seconds = seconds.round(3) if unit == UNITS["d"] else seconds  # as a spreadsheet does
        if not resample:
            return clock_of(fit_ticks(seconds / dt, origin, dt, lambda _: None), zero + seconds, dt)
        ticks = _nearest(seconds / dt)
        alone = np.bincount(ticks.astype(int))[ticks.astype(int)] == 1
        return clock_of(ticks, zero + np.where(alone, seconds, seconds.min() + ticks * dt), dt)


def unit_at(timed: Timed, dt: float) -> str:
    """Return the unit in which `on_ticks` reads the times, if it is to resample them."""
    assert timed.seconds is not None
    factor = _unit_factor(timed.seconds, timed.origin, dt, True, lambda _: None)
    return min(UNITS, key=lambda unit: abs(UNITS[unit] / UNITS[timed.origin.unit] / factor - 1))


def spread(values: Array, ticks: Array) -> Array:
    result = np.full(_shape(ticks, values), np.nan)
    result[ticks.astype(int)] = values
    return result


def _shape(ticks: Array, values: Array) -> tuple[int, int]:
    shape = int(min(ticks.max(), 1e18)) + 1, values.shape[1]
    try:
        check_size(shape)
    except InputProblem as problem:
        raise InputProblem(f"its times span {shape[0]:,} ticks, and {problem.message}") from None
    return shape


def _unit_factor(
    seconds: Array, origin: Origin, dt: float, resample: bool, note: Callable[[str], None]
) -> float:
    """Return the factor that corrects a guessed time unit, so that rows are a tick apart."""
    steps = np.diff(np.unique(seconds))
    if origin.guess is None or not len(steps):
        return 1.0
    step = float(np.quantile(steps, 0.5, method="lower")) / UNITS[origin.guess]
    days = ["d"] if origin.start > 20_000 else []  # a spreadsheet's dates, from 1954 on
    fitting = (u for u in ("s", "ms", "us", "ns", *days) if abs(step * UNITS[u] / dt - 1) <= _SLACK)
    unit = next(fitting, origin.guess)
    if resample and step * UNITS[unit] > _SPARSE * dt:
        raise InputProblem(
            f"{origin.clock} states no unit, and in {unit} its rows are "
            f"{step * UNITS[unit] / dt:g} ticks apart; give the unit, as in {{file: ..., unit: ms}}"
        )
    if unit != "s":
        names = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds", "d": "days"}
        note(f"{origin.clock} states no unit, and was read in {names[unit]} (unit: {unit})")
    return UNITS[unit] / UNITS[origin.guess]


def require_rising(clock: Array, origin: Origin, cure: str) -> None:
    if (stalled := np.diff(clock) <= 0).any():
        raise InputProblem(
            f"{origin.place(int(stalled.argmax()) + 1)}: the time does not increase; "
            f"sort the rows by time and keep one for each tick, {cure}"
        )


def require_one_stretch(timed: Timed) -> None:
    """Refuse a clock that is set back or starts again, since two stretches would be mixed."""
    if timed.seconds is None or len(timed.seconds) < 3:
        return
    steps = np.diff(timed.seconds)
    sign = np.sign(np.median(steps))  # the newest row may come first
    seconds, steps = sign * timed.seconds, sign * steps
    usual = np.median(steps)
    if not usual or np.mean(steps < 0) > _SHUFFLED:
        return
    for row in np.flatnonzero(steps[:-1] < 0)[:100] + 1:
        if seconds[row + 1] > seconds[:row].max():
            continue  # one row came late
        twins = [int(np.abs(seconds[:row] - seconds[r]).argmin()) for r in (row, row + 1)]
        if np.array_equal(timed.values[twins], timed.values[row : row + 2], equal_nan=True):
            continue  # these rows were written twice
        overlap = (np.abs(seconds[twins] - seconds[row : row + 2]) <= _SHIFT * usual).all()
        origin = timed.origin
        dated = timed.zero is not None or as_date(origin.start, UNITS[origin.unit])
        if overlap or not dated:  # rows with dates may just have been joined in the wrong order
            zone = "if summer time ends there, give the place, as in zone: Europe/Berlin; if not, "
            raise InputProblem(
                f"{origin.place(row)}: the time goes back by {-steps[row - 1]:g} s and runs on "
                f"from there; {zone if timed.zero is not None else ''}cut the log there, or take "
                "each row as the next tick, with time: false"
            )


def fit_ticks(clock: Array, origin: Origin, dt: float, note: Callable[[str], None]) -> Array:
    """Return the tick of each row, given its time in units of dt."""
    require_rising(clock, origin, f"or {_RESAMPLE}")
    exact = np.diff(clock)
    if not len(exact):
        return np.zeros(1)
    # The grid is laid where most stamps are, since the first may be the late one.
    phase = np.angle(np.exp(2j * np.pi * clock).sum()) / (2 * np.pi)
    ticks = np.rint(clock - phase)
    shifts = clock - ticks - np.median(clock - ticks)
    on_grid = abs(shifts).max() <= _SHIFT and np.diff(ticks).all()
    steps = np.diff(ticks) if on_grid else np.rint(exact)
    single = exact[steps == 1]
    if not len(single) or abs(single.mean() - 1) > _DRIFT + _SLACK / len(single):
        unit = "give the unit, as in {file: ..., unit: ms}, " if origin.guess else ""
        raise InputProblem(
            f"rows are {np.median(exact) * dt:g} s apart, but plant.dt is {dt:g} s; change dt, "
            f"{unit}or {_RESAMPLE}"
        )
    if not on_grid:
        _check_drifting(exact, float(single.mean()), origin, dt)
        note(
            f"rows are {single.mean() * dt:.4g} s apart on average, against a dt of {dt:g} s, and "
            f"each was taken as a tick; the last is {abs((exact - steps).sum()):.1f} ticks off. "
            "To keep to the log's clock, change dt or set plant.resample: true"
        )
    elif abs(shifts).max() > _UNSAID:
        row = int(abs(shifts).argmax())
        note(
            f"rows were moved to the nearest tick; the largest shift is "
            f"{abs(shifts[row]) * dt:.3g} s ({abs(shifts[row]):.2f} of a tick), "
            f"at {origin.place(row)}"
        )
    return np.concatenate([[0], np.cumsum(steps)])


def _check_drifting(exact: Array, period: float, origin: Origin, dt: float) -> None:
    """Require rows to be whole ticks or whole logger periods apart, except for a late stamp."""
    off = exact / period - np.rint(exact / period)
    made_up = abs(off[:-1] + off[1:]) <= _SLACK  # a long step and the short one after it
    late = (np.append(made_up, False) | np.append(False, made_up)) & (abs(off) <= _SHIFT)
    fits = (abs(exact - np.rint(exact)) <= _SLACK) | (abs(off) <= _SLACK) | late
    if (odd := ~fits | (np.rint(exact) < 1)).any():
        raise InputProblem(
            f"{origin.place(int(odd.argmax()) + 1)}: the time falls between ticks of {dt:g} s; "
            f"{_RESAMPLE}, or write {{file: ..., time: false}} to take each row as the next tick"
        )


def _nearest(clock: Array) -> Array:
    # A row midway goes to the later tick, whichever way its time was rounded.
    return np.asarray(np.floor(clock - clock.min() + 0.5 + 1e-6))


def _means(values: Array, clock: Array, dt: float, note: Callable[[str], None]) -> Array:
    ticks = _nearest(clock)
    sums, counts = np.zeros((2, *_shape(ticks, values)))
    np.add.at(sums, ticks.astype(int), np.where(np.isnan(values), 0, values))
    np.add.at(counts, ticks.astype(int), ~np.isnan(values))
    note(
        f"{counted(len(values), 'row')} resampled to {counted(len(sums), 'tick')} of {dt:g} s, "
        f"each the mean of the rows within half a tick of it (at most {counts.max():.0f})"
    )
    if back := int((np.diff(clock) < 0).sum()):
        note(f"the time goes back at {counted(back, 'row')}; each row was put where its time says")
    return np.asarray(sums / counts)
