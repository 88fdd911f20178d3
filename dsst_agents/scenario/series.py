"""Tables with a row per tick: measurement logs and known inputs."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import clocks
from dsst_agents.formats.clocks import Clock, ClockHints
from dsst_agents.formats.frames import from_frame, is_frame
from dsst_agents.formats.headings import names_and_units
from dsst_agents.formats.literals import is_literal
from dsst_agents.formats.longform import widen
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing, show
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.stamps import ORDERS
from dsst_agents.formats.tables import Table, choose_columns, data_columns, numbered_order
from dsst_agents.scenario import schema
from dsst_agents.scenario.clock import WallClock
from dsst_agents.scenario.fields import choice, validate
from dsst_agents.scenario.logformat import Formatted, applicable, find, listed, mend, read_switches
from dsst_agents.scenario.matrices import in_file, read_table, require_finite, split_reference
from dsst_agents.scenario.nodes import by_label, clean_label
from dsst_agents.scenario.timing import (
    Origin,
    Timed,
    on_ticks,
    require_one_stretch,
    require_rising,
    spread,
    wall_clock,
)


def read_timed(
    raw: Any,
    context: Context,
    owners: Sequence[str] = (),
    names: Sequence[str] = (),
    key: str = "log",
) -> Timed:
    """A log as it is written, for a caller that knows neither its width nor dt.

    A column that counts ticks is not a clock: its rows come back on their ticks, with no seconds.
    """
    return _read(raw, context, key, None, owners, names)


def read_log(
    raw: Any,
    owners: Sequence[str],
    names: Sequence[str],
    dt: float,
    resample: bool,
    context: Context,
) -> tuple[Array, WallClock]:
    """Ticks x rows of C, NaN where missing, and the clock times of the ticks.

    For each row of C, `owners` has the label of its node and `names` its own name.
    """
    timed = _read(raw, context, "log", len(owners), owners, names)
    values = on_ticks(timed, dt, resample, context)
    if timed.origin.source and (empty := int(np.isnan(values).all(axis=1).sum())):
        gaps = counted(empty, "tick")
        context.note(f"{timed.origin.name}: empty or absent rows make {gaps} with no sample")
    return np.ascontiguousarray(values), wall_clock(timed, dt, resample)


def read_input_table(
    raw: Any, width: int, dt: float, context: Context, key: str, resample: bool = False
) -> Array:
    """Ticks x inputs, with none missing. `key` is the dotted key under `plant`."""
    timed = _read(raw, context, key, width, ())
    values = on_ticks(timed, dt, resample, context)
    if isinstance(raw, Formatted):
        return _held(values, timed.origin, context)
    empty = np.isnan(values[:, 0])
    if empty.any() and not resample:
        with in_file(timed.origin.source):
            raise InputProblem(
                f"{timed.origin.place(int(empty.argmax()))}: ticks are missing before this row; "
                "give the input at every tick, or use {kind: steps}"
                + (", or set plant.resample: true to hold it" if key == "input" else "")
            )
    return _held(values, timed.origin, context)


def _held(values: Array, origin: Origin, context: Context) -> Array:
    """Fill each gap of an input with its last value, and a gap at the start with its first."""
    gaps = np.isnan(values)
    if (empty := gaps.all(axis=0)).any():
        name = show(origin.columns[int(empty.argmax())])
        raise InputProblem(f"{origin.name}: the input {name} has no values; fill it in")
    if ticks := int(gaps.any(axis=1).sum()):
        context.note(f"{origin.name}: the input is held for {counted(ticks, 'tick')}")
    rows = np.where(gaps, gaps.argmin(axis=0), np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)


def _read(
    raw: Any,
    context: Context,
    key: str,
    width: int | None,
    owners: Sequence[str],
    names: Sequence[str] = (),
) -> Timed:
    """The last part of `key` picks from a file of several matrices."""
    formatted = isinstance(raw, Formatted)
    raw, usual = (raw.log, raw.format) if formatted else (raw, schema.LogFormat())
    of_log, of_input = formatted or key == "log", formatted and key != "log"
    mark = usual.read("decimal", choice, (".", ","))
    labels = frozenset(filter(None, owners))
    layout = TableShape(usual_decimal=mark, series=True, width=width, labels=labels)
    raw, own = _file_and_keys(raw, usual)
    variable = "log" if of_log else key.rpartition(".")[2]
    table = _whole_table(raw, context, variable, layout, own.get("time", usual.time))
    name = table.source or f"plant.{key}"
    with in_file(table.source):
        keys = applicable(usual, table, of_input, width)
    keys |= {k: value for k, value in own.items() if k != "columns" or not of_input}
    given = validate(schema.LogFormat, keys)
    hints = _hints(given)
    if formatted:
        read_switches(table, given, every=width is None)
    if of_log and given.missing is not False:
        table.gaps = list(map(str, listed(given.missing)))
    layout = replace(
        layout, columns=None if given.columns is None else listed(given.columns) or [0]
    )
    optional = bool(width) and not of_input and "columns" not in own
    with in_file(table.source), np.errstate(all="ignore"):
        table, clock, keep, ordered, origin = _find_columns(table, hints, layout, optional)
        if not ordered:
            inputs = find(listed(given.inputs), table.names())
            keep = [column for column in keep if column not in inputs]
        if not (ordered and formatted and len(keep) == width):
            named = None if ordered else _by_name(table, keep, names)
            keep = named or _in_order(table, keep, key, width, owners, ordered)
        origin = replace(origin, key=f"plant.{key}", columns=_keys_of(keep, table.names()))
        called = _called(table, keep, listed(usual.inputs if of_input else usual.columns), ordered)
        table.keep(keep)
        mend(table, given, called, complete=not listed(usual.inputs))
        context.columns[key] = names_and_units(table.names(), table.below)
        clock = clock and _drop_empty_rows(table, clock)
        if not of_log:
            require_finite(table)
        elif np.isinf(table.values).any():
            table.notes.append("infinite samples count as missing")
            table.values[np.isinf(table.values)] = np.nan
        timed = _timed(table, clock, replace(origin, lines=table.lines))
        if formatted:
            require_one_stretch(timed)
    for note in table.notes:
        context.note(f"{name}: {note}")
    if clock and clock.start:
        for other, start in context.starts.items():
            if start != clock.start:
                context.note(
                    f"plant.{key} starts at {clock.start} and plant.{other} at {start}; the first "
                    "row of each is tick 0, so cut them to start together if their clocks are one"
                )
        context.starts[key] = clock.start
    return timed


def _file_and_keys(raw: Any, usual: schema.LogFormat) -> tuple[Any, dict[str, Any]]:
    """Separate what `read_table` takes from the keys that apply to its result."""
    before = {
        k: v for k, v in usual if k in ("transpose", "encoding", "skip_rows") and v is not None
    }
    if isinstance(raw, os.PathLike) or (isinstance(raw, str) and not is_literal(raw)):
        raw = {"file": raw}
    if not isinstance(raw, Mapping):
        return raw, {}
    given = validate(schema.SeriesFile, raw)
    own = {key: getattr(given, key) for key in given.model_fields_set}
    for key in schema.MatrixFile.model_fields:
        if key in own and (key != "columns" or given.transpose):  # else chosen beside the clock
            before[key] = own.pop(key)
    return before, own


def _keys_of(columns: Sequence[int], headings: Sequence[str]) -> list[str | int]:
    uses = Counter(headings)
    return [headings[c] if headings[c] and uses[headings[c]] == 1 else c + 1 for c in columns]


def _called(table: Table, keep: list[int], usual: list[Any], ordered: bool) -> list[set[str]]:
    """What `missing` and `unwrap` may call each column: as here, or as in the format's own log."""
    names = table.names()
    if len(usual) == len(keep) and not (ordered and any(names)):
        return [{str(name)} for name in usual]
    return [{names[column], str(column + 1)} - {""} for column in keep]


def _hints(given: schema.SeriesFormat) -> ClockHints:
    unit = given.read("unit", choice, (*clocks.UNITS, clocks.TICKS))
    dates = given.read("dates", choice, tuple(ORDERS))
    if given.zone and "/" not in given.zone:
        raise InputProblem(
            f"expected a place such as Europe/Berlin, not {show(given.zone)}", "zone"
        )
    if given.time is True:
        raise InputProblem("expected a heading, a column's number, or false for no clock", "time")
    return ClockHints(None if given.time is None else listed(given.time), unit, dates, given.zone)


def _whole_table(raw: Any, context: Context, variable: str, layout: TableShape, time: Any) -> Table:
    """Every column, text too, in two dimensions."""
    table = from_frame(raw) if is_frame(raw) else read_table(raw, context, variable, layout)
    if table.values.ndim == 1:
        one_column = layout.width in (1, None)
        table.values = table.values.reshape(-1, 1 if one_column else len(table.values))
    elif layout.width == 1 and len(table.values) == 1 and not (table.headings or table.words):
        table.values, table.lines = table.values.T, None
    beside = next(iter(listed(time)), None)  # it may be another variable of the file
    if isinstance(beside, str) and table.source and not (table.lines or table.headings):
        file = split_reference(table.source, context)[0].absolute()
        with at("time"):
            times = read_table(f"{file}:{beside}", context, beside, TableShape()).values.ravel()
            if len(times) != len(table.values):
                raise InputProblem(
                    f"{beside} has {counted(len(times), 'time')} for "
                    f"{counted(len(table.values), 'row')}; give one for each"
                )
        table.headings = [*table.names(), beside]
        table.values = np.column_stack([table.values, times])
    return table


def _find_columns(
    table: Table, hints: ClockHints, layout: TableShape, optional: bool
) -> tuple[Table, Clock | None, list[int], bool, Origin]:
    """The table with a column per sensor, its clock, its columns of data, and whether those were
    listed. With `optional`, the layout's columns are passed over if the table has none of them.
    """
    origin = Origin(table.source, settled={"decimal": table.decimal})
    names, count = table.names(), table.values.shape[1]
    try:
        chosen = choose_columns(layout.columns or (), names)
    except InputProblem:
        chosen = []  # they may be the sensors of a long table
    data = {column for column in range(count) if names[column] in layout.labels}
    if layout.width in (len(chosen), None):
        data |= {column for column in chosen if len(names[column]) < 2 or layout.width}
    clock, timing = clocks.find_clock(table, hints, data, count > (layout.width or count))
    free = [column for column in range(count) if column not in timing]
    long = clock and widen(table, clock, free, [c for c in chosen if c in free], layout.width)
    if long:
        table, clock = long
        origin = replace(origin, long_values=bool(chosen))
        layout, timing = replace(layout, columns=None if chosen else layout.columns), set()
    elif clock and clock.unit == clocks.TICKS and chosen and hints.time is None:
        stalls = (np.diff(clock.readings) <= 0).any()  # as a setting that is called step does
        clock = None if stalls and timing.isdisjoint(chosen) else clock
    if optional and not find(layout.columns or (), table.names()):
        layout = replace(layout, columns=None)
    ordered = layout.columns is not None or origin.long_values
    keep = data_columns(table, layout, timing)
    if not keep:
        raise InputProblem("it has times and no data; give a column for each sensor")
    if not clock and hints.time is None:
        _look_for_unnamed_clock(table, keep, layout.width)
    elif clock and clock.unit == clocks.TICKS and hints.time is None:
        _look_for_unnamed_clock(table, [*keep, *timing], layout.width, quiet=True)
    if clock:
        origin = replace(origin, clock=clock.name)
        origin.settled["dates"] = clock.order
        time = _keys_of(clock.columns, names)
        if time and clock.unit != clocks.TICKS and all(isinstance(each, str) for each in time):
            origin.settled["time"] = time if time[1:] else time[0]
    return table, clock, keep, ordered, origin


def _look_for_unnamed_clock(
    table: Table, keep: list[int], width: int | None, quiet: bool = False
) -> None:
    """A column that may be the time is not left out in silence, nor taken for a sensor's."""
    if table.row_names and not quiet:
        table.notes.append("the first column is text, and each row was taken as the next tick")
    left_out = sorted(set(range(table.values.shape[1])) - set(keep))
    for column in left_out + (keep[:1] if width is None and not quiet else []):
        steps = clocks.rises_like_a_clock(table.values[:, column])
        if steps is None:
            continue
        name = show(table.names()[column] or column + 1)
        cure = f"if it is the time, write {{file: ..., time: {name}}}, and if not, time: false"
        if column in left_out and (steps > 1).any():
            raise InputProblem(f"column {name} rises like a clock with gaps in it; {cure}")
        if not quiet:
            table.notes.append(f"column {name} rises like a clock, but was not read as one; {cure}")


def _by_name(table: Table, keep: list[int], names: Sequence[str]) -> list[int] | None:
    """The columns that `plant.names` asks for, if each of those names heads one."""
    headings = [table.names()[column] for column in keep]
    bare = [name for name, _ in names_and_units(headings, {})]
    found = {
        clean_label(name): column
        for each in (bare, headings)
        for column, name in zip(keep, each, strict=True)
        if name
    }
    folded = {name.casefold(): column for name, column in found.items()}
    order = [found.get(name, folded.get(name.casefold(), -1)) for name in names]
    if not names or len(set(order) - {-1}) < len(names):
        return None
    if order != keep:
        table.notes.append("its columns were matched with the readings by their names")
    if others := [show(table.names()[column]) for column in sorted(set(keep) - set(order))]:
        table.notes.append(f"columns that are no node's were left out: {listing(others)}")
    return order


def _in_order(
    table: Table, keep: list[int], key: str, width: int | None, owners: Sequence[str], ordered: bool
) -> list[int]:
    """The columns as the model orders them. With `ordered`, the user has listed them so."""
    per = "row of C" if key == "log" else "column of B"
    headings = [table.names()[column] for column in keep]
    if not ordered and any(owners) and (order := by_label(headings, owners)):
        table.notes.append("its columns were matched with the nodes by their labels")
        if others := [show(headings[c]) for c in sorted(set(range(len(keep))) - set(order))]:
            table.notes.append(f"columns that are no node's were left out: {listing(others)}")
        return [keep[column] for column in order]
    if width not in (None, len(keep)):
        cure = f"give {width}, one per {per}, or choose them with {{file: ..., columns: [...]}}"
        if len(table.values) == width and not any(headings):
            cure = "give a row per tick, or write {file: ..., transpose: true}"
        elif len(keep) - 1 == width and len(keep) == table.values.shape[1]:
            cure += "; a first column of times needs the heading time or tick, or the key time: 1"
        raise InputProblem(f"has {counted(len(keep), 'column')} of data; {cure}")
    order = (not ordered and numbered_order(headings)) or list(range(len(keep)))
    if any(headings) and width:
        used = listing([headings[column] for column in order])
        table.notes.append(f"its columns are taken in this order, one per {per}: {used}")
    return [keep[column] for column in order]


def _drop_empty_rows(table: Table, clock: Clock) -> Clock:
    keep = ~np.isnan(clock.readings)
    if (endless := np.isinf(clock.readings)).any():
        raise InputProblem(f"{table.place(int(endless.argmax()))} has an infinite time; correct it")
    if not keep.any():
        raise InputProblem(f"column {clock.name} has no usable times; fill it in, or remove it")
    if (untimed := ~keep & ~np.isnan(table.values).all(axis=1)).any():
        raise InputProblem(f"{table.place(int(untimed.argmax()))} has no time; fill it in")
    table.values = table.values[keep]
    table.lines = np.array(table.lines)[keep].tolist() if table.lines else None
    return clock.of_rows(keep)


def _timed(table: Table, clock: Clock | None, origin: Origin) -> Timed:
    headings = table.headings if any(table.headings or ()) else None
    if clock is None:
        return Timed(table.values, None, headings, origin)
    elapsed = clock.readings - clock.readings[0]
    if clock.unit != clocks.TICKS:
        guess = clock.unit if clock.guessed else None
        origin = replace(origin, guess=guess, start=float(clock.readings[0]), unit=clock.unit)
        zero = None if clock.zero is None else clock.zero + clock.readings[0]
        return Timed(table.values, elapsed * clocks.UNITS[clock.unit], headings, origin, zero)
    require_rising(elapsed, origin, "or write {file: ..., time: false} if it is not a clock")
    steps = np.diff(elapsed)
    if len(steps) and ((abs(steps - np.rint(steps)) > 1e-6).any() or round(steps.min()) != 1):
        raise InputProblem(
            f"column {clock.name} is read as ticks, but does not count in ones; give its unit, as "
            "in {file: ..., unit: ms}, or write time: false to take each row as the next tick"
        )
    values = spread(table.values, np.rint(elapsed))
    if origin.lines:  # a tick with no row has the line that follows it
        rows = np.searchsorted(np.rint(elapsed), np.arange(len(values)))
        origin = replace(origin, lines=np.array(origin.lines)[rows].tolist())
    return Timed(values, None, headings, origin)
