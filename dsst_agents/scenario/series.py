"""Tables with a row per tick: measurement logs and known inputs."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import Context, InputProblem, counted, listing
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import Table, numbered_order
from dsst_agents.scenario.matrices import chooses_columns, read_table, require_finite, within

_TICK = re.compile(r"|#|k|ticks?|steps?|samples?|index|unnamed: 0")
_TIME = re.compile(
    r"(?:t|time|time_?stamp|date_?time|elapsed|seconds|secs?)(?:[\s_(\[/]+(\w+)[)\]]?)?"
)
_UNITS = {None: 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNITS |= {"min": 60.0, "h": 3600.0}
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.I)
_DAY = 86_400
_SLACK = 0.3  # of a tick, by which the time between two rows may be off


def read_series(
    raw: Any, width: int, per: str, dt: float, context: Context, key: str, gaps: bool
) -> Array:
    """A ticks x width array. With `gaps`, what is missing is NaN; without, it is an error.

    `key` is the dotted key under `plant`. Its last part picks from a file of several matrices.
    """
    table = read_table(raw, context, key.rpartition(".")[2], TableShape(width=width))
    if table.values.ndim == 1:
        table.values = table.values.reshape(-1, 1 if width == 1 else len(table.values))
    elif width == 1 and len(table.values) == 1 and not table.headings:
        table.values, table.lines = table.values.T, None
    with within(table.source), np.errstate(all="ignore"):
        clock = _take_clock(table, width, dt)
        if clock is not None:
            _drop_empty_rows(table, clock)
        rows, columns = table.values.shape
        if columns != width:
            cure = f"give {width}, one per {per}, or choose them with {{file: ..., columns: [...]}}"
            if rows == width:
                cure = "give a row per tick, or write {file: ..., transpose: true}"
            elif columns == width + 1 and clock is None:
                cure += "; a first column of times needs the heading time or tick"
            raise InputProblem(f"has {counted(columns, 'column')} of data; {cure}")
        if not gaps:
            require_finite(table)
        values = table.values
        if clock is not None:
            values = _on_ticks(table, clock[~np.isnan(clock)], dt, gaps)
    name = table.source or f"plant.{key}"
    if table.headings and any(table.headings):
        order = None if chooses_columns(raw) else numbered_order(table.headings)
        values = values[:, order] if order else values
        used = [table.headings[column] for column in order or range(width)]
        context.note(f"{name}: its columns are taken in this order, one per {per}: {listing(used)}")
    if table.row_names and clock is None:
        context.note(f"{name}: the first column is text, and each row was taken as the next tick")
    if np.isinf(values).any():
        context.note(f"{name}: infinite samples count as missing")
        values[np.isinf(values)] = np.nan
    if table.source and (empty := int(np.isnan(values).all(axis=1).sum())):
        context.note(f"{name}: empty or absent rows make {counted(empty, 'tick')} with no sample")
    return np.ascontiguousarray(values)


def _take_clock(table: Table, width: int, dt: float) -> Array | None:
    """Take the columns of times and of ticks out of the table, and return the best one in ticks."""
    clock = None
    headings = table.headings or []
    keep = list(range(table.values.shape[1]))
    for index, heading in enumerate(headings):
        column = table.values[:, index]
        steps = np.diff(column[~np.isnan(column)])
        scale = _ticks_per_unit(heading.lower(), steps, dt)
        # A short name may be a sensor's, such as T; it is a clock only at the left, and rising.
        leading = index == keep[0] and (len(keep) > width or (steps > 0).all())
        if scale and len(keep) > 1 and (len(heading) > 1 or leading):
            keep.remove(index)
            clock = (column - column[np.isnan(column).argmin()]) * scale
    if clock is not None:
        table.values, table.headings = table.values[:, keep], [headings[index] for index in keep]
    seconds = _read_stamps(table.row_names) if table.row_names else None
    if seconds is None or (clock is not None and (np.diff(seconds) == 0).any()):
        return clock
    return seconds / dt


def _ticks_per_unit(heading: str, steps: Array, dt: float) -> float | None:
    if _TICK.fullmatch(heading) or (heading == "t" and len(steps) and np.median(steps) == 1):
        return 1.0
    timed = _TIME.fullmatch(heading)
    return _UNITS[timed[1]] / dt if timed and timed[1] in _UNITS else None


def _read_stamps(stamps: list[str]) -> Array | None:
    """Seconds, from ISO 8601 or from the time of day in any other form; NaN for an empty cell."""
    given = [stamp for stamp in stamps if stamp]
    try:
        moments = [datetime.fromisoformat(stamp) for stamp in given]
        moments = [moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments]
        seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    except ValueError:
        clocks = [match for stamp in given if (match := _CLOCK.search(stamp))]
        if len(clocks) < len(given):
            return None
        seconds = np.unwrap([_time_of_day(match) for match in clocks], period=_DAY)
    result = np.full(len(stamps), np.nan)
    result[[bool(stamp) for stamp in stamps]] = seconds
    return result


def _time_of_day(match: re.Match[str]) -> float:
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "pm")
    return 3600 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def _place(table: Table, row: int) -> str:
    return f"line {table.lines[row]}" if table.lines else f"row {row + 1}"


def _drop_empty_rows(table: Table, clock: Array) -> None:
    keep = ~np.isnan(clock)
    if (untimed := ~keep & ~np.isnan(table.values).all(axis=1)).any():
        raise InputProblem(f"{_place(table, int(untimed.argmax()))} has no time; fill it in")
    table.values = table.values[keep]
    table.lines = np.array(table.lines)[keep].tolist() if table.lines else None


def _on_ticks(table: Table, clock: Array, dt: float, gaps: bool) -> Array:
    """Put each row at the tick that its time says. The first row is tick 0."""
    if not len(clock) or not np.isfinite(clock).all():
        raise InputProblem("the time column has no usable times; fill it in, or remove it")
    exact = np.diff(clock)
    if (exact <= 0).any():
        raise InputProblem(
            f"{_place(table, int((exact <= 0).argmax()) + 1)}: the time does not increase; "
            "sort the rows by time, and keep one for each tick"
        )
    steps = np.rint(exact)
    single = exact[steps == 1]
    if len(exact) and (not len(single) or abs(single.mean() - 1) > 0.02 + _SLACK / len(single)):
        raise InputProblem(
            f"rows are {np.median(exact) * dt:g} s apart, but plant.dt is {dt:g} s; change dt, "
            "or give the column its unit with a heading such as time (ms) or tick"
        )
    if (odd := (steps < 1) | (abs(exact - steps) > _SLACK)).any():
        raise InputProblem(
            f"{_place(table, int(odd.argmax()) + 1)}: the time falls between ticks of {dt:g} s; "
            "resample the table, or remove the time column to take each row as the next tick"
        )
    if not gaps and (steps > 1).any():
        raise InputProblem(
            f"{_place(table, int((steps > 1).argmax()) + 1)}: ticks are missing before this row; "
            "give the input at every tick, or use {kind: steps}"
        )
    shape = int(steps.sum()) + 1, table.values.shape[1]
    check_size(shape)
    values = np.full(shape, np.nan)
    values[np.concatenate([[0], np.cumsum(steps)]).astype(int)] = table.values
    return values
