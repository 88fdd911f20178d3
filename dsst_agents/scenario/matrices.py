"""Reading a matrix that a scenario gives inline, as a file, or as a Python object."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import arrayfiles
from dsst_agents.formats.arrayfiles import is_matrix_market, read_matrix_market
from dsst_agents.formats.cells import is_moment
from dsst_agents.formats.documents import DocumentProblem, parse_json
from dsst_agents.formats.frames import from_parquet, is_workbook, sheet_as_text
from dsst_agents.formats.literals import (
    as_list,
    check_size,
    from_lists,
    is_list,
    is_literal,
    parse_literal,
)
from dsst_agents.formats.problems import Context, InputProblem, listing, printable, show
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import Table, choose_columns, numbered_order, parse_table
from dsst_agents.formats.text import decode, locate, read_bytes, recode
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate


def shape_of(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))


def read_matrix(raw: Any, context: Context, key: str) -> Array:
    """Read a vector or matrix of finite floats. `key` picks from a file of several matrices."""
    table = read_table(raw, context, key, TableShape())
    with in_file(table.source):
        require_finite(table)
        chosen = isinstance(raw, Mapping) and raw.get("columns") is not None
        if table.headings and numbered_order(table.headings) and not chosen:
            raise InputProblem(
                f"the columns are out of order: {listing(table.headings)}; "
                "sort them, or list them as they are meant with {file: ..., columns: [...]}"
            )
    if table.source and table.headings and any(table.headings):
        context.note(
            f"{table.source}: its columns are taken in this order: {listing(table.headings)}"
        )
    return table.values


def one_or_each(values: Any, count: int, per: str = "", mismatch: str = "") -> Array:
    """Expand one number to `count`. The error says what each is `per`, or ends with `mismatch`."""
    if len(values) not in (1, count):
        mismatch = mismatch or f"; give one for all, or {count}: one per {per}"
        raise InputProblem(f"has {len(values)} numbers{mismatch}")
    return np.broadcast_to(values, count).copy()


def read_vector(raw: Any, context: Context, key: str) -> Array:
    values = read_matrix(raw, context, key)
    if values.size != max(values.shape):
        raise InputProblem(
            f"is {shape_of(values)}; give one row or one column of numbers "
            '(a file with decimal commas needs {file: ..., decimal: ","})'
        )
    return values.ravel()


def require_finite(table: Table) -> None:
    values = np.atleast_2d(table.values)
    if np.isfinite(values).all():
        return
    row, column = divmod(int(np.isfinite(values).argmin()), values.shape[1])
    what = "NaN or empty" if np.isnan(values[row, column]) else "infinite"
    path = [row] if table.values.ndim == 2 else []
    raise InputProblem(
        f"{table.place(row)}, column {column + 1} is {what}; write a finite number there", *path
    )


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Add the data file's name to the message of any InputProblem raised in the block."""
    try:
        yield
    except InputProblem as problem:
        if not name:
            raise
        line = f"line {problem.line}: " if isinstance(problem, DocumentProblem) else ""
        message = line + problem.message
        joint = ", " if re.match(r"(line|row) \d", message) else ": "
        raise InputProblem(f"{printable(name)}{joint}{message}") from None


def read_table(raw: Any, context: Context, key: str, layout: TableShape) -> Table:
    """Read the numbers together with their headings. The numbers may be NaN or infinite."""
    if isinstance(raw, str) and is_literal(raw) and not os.path.exists(locate(raw, context)):
        return Table(dense(parse_literal(raw)))
    if not isinstance(raw, str | os.PathLike | Mapping):
        headings = [str(name) for name in raw.columns] if hasattr(raw, "columns") else None
        return Table(dense(raw), headings)
    if isinstance(raw, Mapping):
        given = validate(schema.MatrixFile, raw)
        decimal = given.read("decimal", choice, (".", ","))
        columns = None if given.columns is None else as_list(given.columns) or [0]
        layout = replace(layout, decimal=decimal, skip_rows=given.skip_rows, columns=columns)
    else:
        given = validate(schema.MatrixFile, {"file": raw})
    path, variable = split_reference(given.file, context)
    data, series = read_bytes(path), layout.series
    with in_file(given.file):
        if given.transpose:
            layout = replace(layout, series=False, width=None)
        if given.file in context.headless and layout.skip_rows is None:
            layout = replace(layout, skip_rows=0)
            context.note(f"{given.file}: its first row was read as data, as only then does it fit")
        table = parse_file(recode(data, given.encoding), path, variable, key, layout, context)
        table.values = dense(table.values)
    table.source = given.file
    if table.unsure:
        context.unsure.append(given.file)
    for note in table.notes:
        context.note(f"{given.file}: {note}")
    table.notes = []
    return _transposed(table, series) if given.transpose else table


def _transposed(table: Table, series: bool) -> Table:
    """Transpose a table. In a time series, headings that are times become a time column."""
    result = Table(np.atleast_2d(table.values).T.copy(), source=table.source)
    if series:
        result.headings = table.row_names
        if table.headings and all(map(is_moment, table.headings)):
            result.headings = [*result.names(), "time"]
            result.words = {len(table.values): table.headings}
            result.values = np.column_stack([result.values, np.full(len(result.values), np.nan)])
    return result


def split_reference(reference: str, context: Context) -> tuple[Path, str | None]:
    """Split a reference such as model.mat:A into the file's path and the variable's name."""
    match = re.fullmatch(r"(.+\.\w+):\s*([^:\\/]+)", reference.strip())
    if match and not os.path.exists(locate(reference, context)):
        return locate(match[1], context), match[2]
    return locate(reference.strip(), context), None


def parse_file(
    data: bytes, path: Path, variable: str | None, key: str, layout: TableShape, context: Context
) -> Table:
    if data.startswith(b"PAR1"):
        return from_parquet(data, layout)
    if is_workbook(data):
        return parse_table(sheet_as_text(data, variable, key), replace(layout, usual_decimal="."))
    values = arrayfiles.read_binary(data, path, variable, key)
    if values is None:
        text, suffix = decode(data, path.name, context), path.suffix.lower()
        if suffix == ".json":
            values = arrayfiles.descend(parse_json(text), variable, key)
            values = parse_literal(values) if isinstance(values, str) else values
        elif (is_matrix_market(text) or suffix == ".mtx") and not variable:
            values = read_matrix_market(text)
        elif variable and f"# name: {variable}\n" not in text:
            raise InputProblem(f"it is a text file, with one matrix; leave out :{variable}")
        elif re.match(r"(?:\s*[%#][^\n]*\n){0,100}+\s*(?:[\w.]+\s*=\s*)?\[\s*[-+.\d\[]", text):
            values = parse_literal(text)
        else:
            return parse_table(text, layout)
    if layout.skip_rows or layout.decimal:
        raise InputProblem("skip_rows and decimal are for text tables; remove them")
    if layout.columns:
        values = np.atleast_2d(dense(values))
        values = values[:, choose_columns(layout.columns, [""] * values.shape[1])]
    return Table(values)


def dense(value: Any) -> Array:
    """Make a new array of floats from lists, or from a dense, masked or sparse array."""
    if isinstance(value, Real) or (is_list(value) and not isinstance(value, np.ndarray)):
        return from_lists(as_list(value))
    if not hasattr(value, "shape"):
        raise InputProblem(f"expected a list of rows or the name of a file, not {show(value)}")
    check_size(tuple(value.shape))
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.ndim > 2:
        raise InputProblem(f"is {shape_of(array)}, with {array.ndim} dimensions; give a matrix")
    if not array.size:
        raise InputProblem("is empty; give at least one row of numbers")
    if array.dtype.kind not in "biufc":
        return from_lists(as_list(array))
    if array.dtype.kind == "c" and array.imag.any():
        raise InputProblem("has complex entries; give the model in real coordinates")
    result = np.array(array.real, dtype=float, order="C", ndmin=1)
    if isinstance(value, np.ma.MaskedArray):
        result[np.ma.getmaskarray(value)] = np.nan
    return result
