"""A DataFrame or a Series as a table, with its index. pandas is not imported."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.clocks import heads_a_clock
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem
from dsst_agents.formats.tables import Table


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") or hasattr(value, "to_frame")


def from_frame(frame: Any) -> Table:
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    check_size(tuple(frame.shape))
    if not all(frame.shape):
        raise InputProblem("is empty; give at least one row of numbers")
    columns = list(_columns(frame))
    columns = [*_index(frame), *columns]
    table = Table(np.empty((frame.shape[0], len(columns))), [str(name) for name, _ in columns])
    for number, (_, column) in enumerate(columns):
        table.values[:, number], words = _cells(np.asarray(column))
        if any(words):
            table.words[number] = words
    return table


def _columns(frame: Any) -> Iterable[tuple[object, Any]]:
    """One by one where that can be done, so that each keeps its type."""
    if hasattr(frame, "items"):
        return frame.items()
    if hasattr(frame, "get_column"):  # polars
        return ((name, frame.get_column(name)) for name in frame.columns)
    return zip(frame.columns, np.asarray(frame).T, strict=True)


def _index(frame: Any) -> list[tuple[str, Any]]:
    """The index as columns, headed so that a clock is known for one."""
    index = getattr(frame, "index", None)
    if index is None:
        return []
    if getattr(index, "nlevels", 1) > 1:
        return [(name or "", index.get_level_values(k)) for k, name in enumerate(index.names)]
    values, name = np.asarray(index), getattr(index, "name", None)
    if values.dtype.kind not in "iuf":
        return [(name or "", values)]
    if name is not None and heads_a_clock(str(name)):
        return [(name, values)]
    steps = np.diff(values.astype(float))
    if not len(steps) or (steps <= 0).any():  # as concat and sort_values leave it
        return []
    if values.dtype.kind == "f":
        return [("time", values)]
    # Row numbers: those that dropna or a filter took out are gaps, and [::5] leaves none.
    return [("index", (values - values[0]) // np.gcd.reduce(steps.astype(int)))]


def _cells(column: Any) -> tuple[Array, list[str]]:
    """The numbers, and the text of the cells that are not."""
    kind, numbers = column.dtype.kind, np.full(len(column), np.nan)
    if kind == "c" and column.imag.any():
        raise InputProblem("has complex entries; give real numbers")
    if kind in "biufc":
        return column.real.astype(float), []
    if kind == "m":
        column = [cell.item() for cell in column.astype("m8[us]")]  # these print as 0:00:00.02
    words = [""] * len(column)
    for row, cell in enumerate(map(str, column)):
        if cell.lower() not in cells.MISSING and cell not in ("NaT", "<NA>"):
            words[row] = cell
            with contextlib.suppress(ValueError):
                numbers[row], words[row] = float(cell), ""
    return numbers, words
