"""`plant.log_format`: how to read whichever log a scenario is given."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list
from dsst_agents.formats.problems import InputProblem, at, counted, listing, places, show, suggest
from dsst_agents.formats.tables import Table, choose_columns
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import validate

_STATES = {"true": 1, "on": 1, "yes": 1, "open": 1, "false": 0, "off": 0, "no": 0, "closed": 0}


@dataclass(frozen=True)
class Formatted:
    """A log in any form that `plant.log` takes, with the scenario's way to read it."""

    log: Any
    format: schema.LogFormat


def with_log_format(plant: schema.Plant) -> schema.Plant:
    """Attach `log_format` to the log, and make the log the input's table too if it holds that."""
    if plant.log_format is None:
        return plant
    with at("log_format"):
        log = Formatted(plant.log, validate(schema.LogFormat, plant.log_format))
    if plant.log is None:
        return plant
    logged = plant.input is None and listed(log.format.inputs)
    return plant.model_copy(update={"log": log, "input": log if logged else plant.input})


def listed(value: object) -> list[Any]:
    return [] if value is None or value is False else as_list(value)


def applicable(
    usual: schema.LogFormat, table: Table, of_input: bool, width: int | None
) -> dict[str, Any]:
    """Return the keys of the format that apply to this table, which may be of another kind."""
    keys = {key: value for key, value in usual if value is not None}
    sensors, inputs = listed(usual.columns), listed(usual.inputs)
    count, named = table.values.shape[1], any(isinstance(c, str) for c in sensors + inputs)
    if not any(table.names()):
        readings = len(sensors) if of_input else width or len(sensors)
        as_it_is = count == readings and not table.source  # as a Scenario holds its log
        if as_it_is or named:
            keys = {key: keys[key] for key in ("missing", "unwrap") if key in keys}
            if readings and count == readings + len(inputs):
                keys["columns"] = list(range(1, readings + 1))
                keys["inputs"] = list(range(readings + 1, count + 1))
            elif of_input:
                raise InputProblem(
                    "the log has no headings, so it needs a column for each reading and "
                    f"then these inputs: {listing(inputs)}; add them, or give plant.input"
                )
    else:
        time = find(listed(usual.time), table.names())
        if len(time) < len(listed(usual.time)):
            del keys["time"]
        if ("time" not in keys and usual.time) or any(column in table.words for column in time):
            keys.pop("unit", None)
    if of_input:
        keys["columns"] = keys.pop("inputs")
    return keys


def find(wanted: Sequence[int | str], headings: Sequence[str]) -> list[int]:
    """Return the positions of those wanted columns that the table has."""
    found = []
    for column in wanted:
        with suppress(InputProblem):
            found += choose_columns([column], headings)
    return found


def read_switches(table: Table, given: schema.LogFormat, every: bool) -> None:
    """Turn words such as ON and OFF into 1 and 0, in the listed columns or in `every` one."""
    chosen = find(listed(given.columns) + listed(given.inputs), table.names())
    for column in [column for column in table.words if every or column in chosen]:
        states = [_STATES.get(word.lower(), np.nan) for word in table.words[column]]
        if (known := ~np.isnan(states)).mean() > 0.5 and table.blank_columns()[column]:
            table.values[:, column] = states
            table.words[column] = np.where(known, "", table.words[column]).tolist()
            if not any(table.words[column]):
                del table.words[column]


def mend(
    table: Table, given: schema.SeriesFormat, called: Sequence[set[str]], complete: bool
) -> None:
    """Apply `missing` and `unwrap`. `called` has what each column may be called.

    With `complete`, every column that those keys name must be in the table.
    """

    def by_column(raw: Mapping[Any, Any]) -> list[tuple[int, Any]]:
        known = set().union(*called)
        if complete and (odd := [name for name in raw if str(name) not in known]):
            raise InputProblem(f"{show(odd[0])} is no column of data; {suggest(odd[0], known)}")
        return [(c, raw[name]) for name in raw for c, own in enumerate(called) if str(name) in own]

    with at("missing"):
        each = [(column, given.missing) for column in range(len(called))]
        each = by_column(given.missing) if isinstance(given.missing, Mapping) else each
        hit = np.zeros(table.values.shape, bool)
        for column, values in each:
            hit[:, column] = np.isin(table.values[:, column], missing_numbers(values))
    if hit.any():
        values = listing([f"{value:g}" for value in np.unique(table.values[hit])])
        where = places(table.lines, np.flatnonzero(hit.any(axis=1)))
        table.notes.append(
            f"{values} stands for no sample in {counted(hit.sum(), 'cell')}, {where}"
        )
        table.values[hit] = np.nan
    with at("unwrap"):
        if given.unwrap and not isinstance(given.unwrap, Mapping):
            raise InputProblem("expected columns with their periods, as in {heading: 360}")
        for column, raw in by_column(given.unwrap or {}):
            period, *centre = map(units.number, as_list(raw) or [None])
            values = table.values[:, column]
            values[:] = unwrapped(values, units.positive(period), *centre[:1])


def missing_numbers(values: Any) -> list[float]:
    """Return the numbers in a list of missing values. The table's reader deals with the words."""
    numbers = []
    for value in listed(values):
        with suppress(InputProblem):
            numbers.append(units.number(value))
    return numbers


def unwrapped(values: Array, period: float, centre: float | None = None) -> Array:
    """Remove the jumps of a period, and start within half a period of `centre`."""
    result, present = values.copy(), np.isfinite(values)
    if present.any():
        turns = np.cumsum(np.rint(np.diff(values[present], prepend=values[present][0]) / period))
        start = 0 if centre is None else round((values[present][0] - centre) / period)
        result[present] -= period * (turns + start)
    return result
