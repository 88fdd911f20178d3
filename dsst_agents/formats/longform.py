"""A table with a row for each reading, as databases export it, turned into one for each time."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.clocks import Clock
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, counted, lookalikes, show
from dsst_agents.formats.tables import Table

_SENSOR = re.compile(
    r"_?(?:sensor|node|bus|channel|station|device|tag|topic|signal|variable|series|entity|mote|"
    r"metric|field|name|id)(?:[\s_-]*(?:id|name|no|number))?",
    re.I,
)
_VALUE = re.compile(r"_?(?:value|val|reading|measurement|state)", re.I)
_SHORT = 0.05  # a quantile of the steps: short ones show that two sensors share a name
_TOGETHER = 0.25  # of a sensor's period: readings that close are of one round


def widen(
    table: Table, clock: Clock, free: Collection[int], chosen: Sequence[int], width: int | None
) -> tuple[Table, Clock] | None:
    """A column for each sensor; None if the table is not long. `chosen` may hold the values."""
    headings, blank = table.names(), table.blank_columns()
    rows = np.flatnonzero(~np.isnan(clock.readings))
    times = clock.readings[rows]
    repeats = 4 * len(np.unique(times)) <= 3 * len(times)  # more than a few rows written twice
    options = [c for c in free if _SENSOR.fullmatch(headings[c]) and c not in chosen]
    options = [c for c in options if not (table.values[:, c] % 1 > 0).any()]  # not a measurement
    named = bool(options)
    texts = [c for c in free if blank[c] and c in table.words]
    options = options or texts
    names = {c: np.array(table.text(c), object)[rows].tolist() for c in options + texts}
    ranked = sorted(names, key=lambda c: (c not in options, -len(set(names[c]))))
    if not ranked:
        return None
    key, *others = ranked
    keys, own = [key], names[key]
    for other in others:  # it may take several columns, such as a room and a quantity
        both = list(map(".".join, zip(*(names[c] for c in sorted([*keys, other])), strict=True)))
        if 2 * len(set(both)) <= len(rows) and _period(times, both, _SHORT) > 1.5 * _period(
            times, own, _SHORT
        ):
            keys, own = sorted([*keys, other]), both
    names[key] = own
    sensors = list(dict.fromkeys(names[key]))
    numeric = [c for c in free if c not in options and not blank[c]]
    values = list(chosen) or [c for c in numeric if _VALUE.fullmatch(headings[c])][:1] or numeric
    if len(sensors) < 2 or not values or not (named or (repeats and len(values) == 1)):
        return None
    in_turn = 2 * sum(a != b for a, b in pairwise(names[key])) > len(rows)
    mixed = in_turn or (np.diff(times) < 0).any()  # or one sensor's rows follow another's
    if not repeats and (len(values) == width or 2 * len(sensors) > len(rows) or not mixed):
        return None
    if "" in sensors:
        place = table.place(int(rows[names[key].index("")]))
        raise InputProblem(
            f"{place} names no sensor in {show(headings[key] or key + 1)}; fill it in"
        )
    table.require_numbers(values)
    if all(name.isdecimal() for name in sensors):
        sensors.sort(key=int)

    number = {name: index for index, name in enumerate(sensors)}
    sensor = np.array([number[name] for name in names[key]])
    target, firsts = _rounds(times, sensor)
    if pair := lookalikes(sensors):
        first, second = (set(target[sensor == number[name]].tolist()) for name in pair)
        if first.isdisjoint(second):  # two sensors, such as x and X, would report together
            raise InputProblem(
                f"{show(pair[0])} and {show(pair[1])} look like one sensor; write it one way"
            )
    check_size((len(firsts), len(sensors) * len(values)))
    wide = np.full((len(firsts), len(sensors), len(values)), np.nan)
    wide[target, sensor] = table.values[rows][:, values]
    if len(values) > 1:
        sensors = [f"{name}.{headings[c]}" for name in sensors for c in values]
    lines = [table.lines[row] for row in rows[firsts]] if table.lines else None
    table.notes.append(
        f"it has a row for each reading; {' with '.join(show(headings[c] or c + 1) for c in keys)} "
        f"names {counted(len(number), 'sensor')}"
    )
    result = Table(wide.reshape(len(firsts), -1), sensors, lines=lines, notes=table.notes)
    return replace(result, source=table.source), clock.of_rows(rows[firsts])


def _period(times: Array, sensor: Any, quantile: float) -> float:
    """A quantile of the steps between the readings of one sensor."""
    number = np.unique(sensor, return_inverse=True)[1]
    order = np.lexsort((times, number))
    steps = np.diff(times[order])[np.diff(number[order]) == 0]
    return float(np.quantile(steps, quantile)) if len(steps) else 0.0


def _rounds(times: Array, sensor: Array) -> tuple[Array, list[int]]:
    """For each reading the row that it goes to, and for each row its first reading."""
    near = _TOGETHER * _period(times, sensor, 0.5)
    target, firsts = np.zeros(len(times), int), list[int]()
    seen: set[int] = set()
    for reading in np.argsort(times, kind="stable").tolist():
        if not firsts or sensor[reading] in seen or times[reading] - times[firsts[-1]] > near:
            firsts.append(reading)
            seen = set()
        seen.add(sensor[reading])
        target[reading] = len(firsts) - 1
    return target, firsts
