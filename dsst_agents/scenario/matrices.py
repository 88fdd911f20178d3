"""A matrix in any form that a scenario can give one: inline, as a file, or as a Python object."""

import io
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
from dsst_agents.formats.arrayfiles import (
    descend,
    is_matrix_market,
    read_mat,
    read_matrix_market,
    read_npy,
    read_npz,
)
from dsst_agents.formats.cells import is_moment
from dsst_agents.formats.documents import DocumentProblem, parse_json
from dsst_agents.formats.literals import (
    as_list,
    check_size,
    from_lists,
    is_list,
    is_literal,
    parse_literal,
)
from dsst_agents.formats.problems import Context, InputProblem, at, listing, printable, show
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import Table, choose_columns, numbered_order, parse_table
from dsst_agents.formats.text import decode, locate, read_bytes, recode
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook; save the table as CSV",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"\x80\x02": "it is a pickle, and those are never loaded; save it with numpy.save",
}
_NOT_READ |= {bytes([0x80, protocol]): _NOT_READ[b"\x80\x02"] for protocol in (3, 4, 5)}


def shape_of(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))


def read_matrix(raw: Any, context: Context, key: str) -> Array:
    """Finite floats, in one or two dimensions. `key` picks from a file of several matrices."""
    table = read_table(raw, context, key, TableShape())
    with in_file(table.source):
        require_finite(table)
        if table.headings and numbered_order(table.headings) and not chooses_columns(raw):
            raise InputProblem(
                f"the columns are out of order: {listing(table.headings)}; "
                "sort them, or list them as they are meant with {file: ..., columns: [...]}"
            )
    if table.source and table.headings and any(table.headings):
        context.note(
            f"{table.source}: its columns are taken in this order: {listing(table.headings)}"
        )
    return table.values


def chooses_columns(raw: object) -> bool:
    return isinstance(raw, Mapping) and raw.get("columns") is not None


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
    """Name the data file in a problem that arises inside it."""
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
    """The numbers, with whatever headings they had. They may be NaN or infinite."""
    if isinstance(raw, str) and is_literal(raw) and not os.path.exists(locate(raw, context)):
        return Table(dense(parse_literal(raw)))
    if not isinstance(raw, str | os.PathLike | Mapping):
        headings = [str(name) for name in raw.columns] if hasattr(raw, "columns") else None
        return Table(dense(raw), headings)
    if isinstance(raw, Mapping):
        given = validate(schema.MatrixFile, raw)
        with at("decimal"):
            decimal = None if given.decimal is None else choice(given.decimal, (".", ","))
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
    """In a series, the rows' names become headings, and headings that are times its clock."""
    result = Table(np.atleast_2d(table.values).T.copy(), source=table.source)
    if series:
        result.headings = table.row_names
        if table.headings and all(map(is_moment, table.headings)):
            result.headings = [*result.names(), "time"]
            result.words = {len(table.values): table.headings}
            result.values = np.column_stack([result.values, np.full(len(result.values), np.nan)])
    return result


def split_reference(reference: str, context: Context) -> tuple[Path, str | None]:
    """The path and the variable of model.mat:A."""
    match = re.fullmatch(r"(.+\.\w+):\s*([^:\\/]+)", reference.strip())
    if match and not os.path.exists(locate(reference, context)):
        return locate(match[1], context), match[2]
    return locate(reference.strip(), context), None


def binary_matrix(data: bytes, path: Path, variable: str | None, key: str) -> Any:
    """The array in a binary file, whatever the file is called; None for a text file."""
    if data.startswith(b"\x93NUMPY"):
        return descend(read_npy(io.BytesIO(data)), variable, key)
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz(data, variable, key)
    is_mat = data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"\x89HDF"))
    if is_mat or (path.suffix.lower() == ".mat" and b"\0" in data[:200]):
        return read_mat(data, variable, key)
    for magic, message in _NOT_READ.items():
        if data.startswith(magic):
            raise InputProblem(message)
    if path.suffix.lower() in (".npy", ".npz"):
        raise InputProblem("numpy did not write it; save it with numpy.save or numpy.savez")
    return None


def parse_file(
    data: bytes, path: Path, variable: str | None, key: str, layout: TableShape, context: Context
) -> Table:
    values = binary_matrix(data, path, variable, key)
    if values is None:
        text = decode(data, path.name, context)
        if path.suffix.lower() == ".json":
            values = descend(parse_json(text), variable, key)
            values = parse_literal(values) if isinstance(values, str) else values
        elif (is_matrix_market(text) or path.suffix.lower() == ".mtx") and not variable:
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
    """A new array of floats, from lists or from a dense, masked or sparse array."""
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
