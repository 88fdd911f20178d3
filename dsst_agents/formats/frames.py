"""Tables that pandas holds: data frames with their index, Parquet files and Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsst_agents.formats import cells, limits
from dsst_agents.formats.arrayfiles import TOO_LARGE, choose
from dsst_agents.formats.clocks import heads_a_clock
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem
from dsst_agents.formats.rows import TableShape
from dsst_agents.formats.tables import Table, data_columns


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") or hasattr(value, "to_frame")


def from_frame(frame: Any, indexed: bool = True) -> Table:
    import pandas as pd

    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    if not isinstance(frame, pd.DataFrame):  # such as one of polars
        each = (
            map(frame.get_column, frame.columns)
            if hasattr(frame, "get_column")
            else np.asarray(frame).T
        )
        frame = pd.DataFrame(dict(zip(frame.columns, map(np.asarray, each), strict=True)))
    check_size(frame.shape)
    if frame.empty:
        raise InputProblem("is empty; give at least one row of numbers")
    columns = [*(_index(frame.index) if indexed else ()), *frame.items()]
    table = Table(np.empty((len(frame), len(columns))), [str(name) for name, _ in columns])
    for number, (_, column) in enumerate(columns):
        values = np.asarray(column)
        if values.dtype.kind == "c" and values.imag.any():
            raise InputProblem("has complex entries; give real numbers")
        if values.dtype.kind not in "biufc":
            text = np.array([str(cell) for cell in pd.Series(column).astype(object)], object)
            values, words = cells.parse(np.where(pd.isna(values), "", text), ".")
            table.words |= {number: words.tolist()} if any(words) else {}
        table.values[:, number] = values.real
    return table


def _index(index: Any) -> list[tuple[str, Any]]:
    """The index as columns, headed so that a clock is known for one."""
    values = np.asarray(index)
    if values.dtype.kind not in "iuf" or (
        index.name is not None and heads_a_clock(str(index.name))
    ):
        return [(name or "", index.get_level_values(k)) for k, name in enumerate(index.names)]
    steps = np.diff(values.astype(float))
    if not len(steps) or (steps <= 0).any():  # as concat and sort_values leave it
        return []
    if values.dtype.kind == "f":
        return [("time", values)]
    # Row numbers: those that dropna or a filter took out are gaps, and [::5] leaves none.
    return [("index", (values - values[0]) // np.gcd.reduce(steps.astype(int)))]


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            yield
    except InputProblem:
        raise
    except Exception:  # the libraries report damage with errors of many kinds
        raise InputProblem(f"it is a damaged {kind}, or is cut short; save it again") from None


def from_parquet(data: bytes, layout: TableShape) -> Table:
    from pyarrow.parquet import ParquetFile

    with _reading("Parquet file"):
        file = ParquetFile(io.BytesIO(data))
        check_size((file.metadata.num_rows, file.metadata.num_columns))
        table = from_frame(file.read().to_pandas(), indexed=layout.series)
    if not layout.series:
        table.keep(data_columns(table, layout))
    return table


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\3\4") and b"xl/workbook.xml" in data


def sheet_as_text(data: bytes, wanted: str | None, usual: str) -> str:
    """One worksheet as a text table, with a line for each of its rows."""
    import pandas as pd

    with _reading("workbook"):
        if (
            sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > limits.FILE_BYTES
        ):
            raise InputProblem(TOO_LARGE)
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    tables = (
        name for name in sheets if any(cells.is_number(str(c)) for c in sheets[name].values.flat)
    )
    sheet = sheets[choose(tables, wanted, usual)]
    return str(sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n"))
