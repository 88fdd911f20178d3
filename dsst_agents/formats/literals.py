"""Reading matrices that are written inline: lists of rows, and text such as "[1 0.1; 0 1]"."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells, limits
from dsst_agents.formats.problems import InputProblem, counted, show

_BRACKETED = re.compile(r"(?:[\w.]+\s*=\s*)?\[(.*)\](\.?')?\s*;?", re.S)
_PLAIN = {float, int, type(None)}


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range | set | frozenset) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def as_list(value: Any) -> list[Any]:
    """Convert a sequence to a list, and wrap a single item in a list."""
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value).tolist()
    return list(value) if is_list(value) else [value]


def is_literal(text: str) -> bool:
    """Tell whether text is a matrix rather than the name of a file."""
    return bool(re.match(r"\s*(?:(?:[\w.]+\s*=\s*)?\[|[-+.\d][-+.,;eE\d\s]*$)", text))


def parse_literal(text: str) -> Array:
    """Parse MATLAB's notation, or the nested brackets that Python prints, without evaluating it."""
    if len(text) > limits.NUMBERS and max(map(text.count, ",; \t\n")) > limits.NUMBERS:
        raise InputProblem(limits.TOO_MANY)
    text = re.sub(r"[%#].*", "", text).strip()
    match = _BRACKETED.fullmatch(text)
    inner = match[1].strip() if match else text
    if inner.startswith("[") and inner.endswith("]"):
        lines = re.split(r"\][\s,;]*\[", inner[1:-1])
    else:
        lines = re.split(r"[;\n]", re.sub(r"\.\.\.[ \t]*\n", " ", inner))
    if any("[" in line or "]" in line for line in lines):
        raise InputProblem('the brackets do not make one matrix; write it as "[1 0.1; 0 1]"')
    matrix = from_rows([_words(line) for line in lines if line.strip()])
    return matrix.T if match and match[2] else matrix


def _words(line: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", line.strip().removesuffix(",").strip())


def from_lists(items: list[Any]) -> Array:
    """Convert a list of rows, or one flat list, to an array. Missing entries become NaN."""
    flat = not any(map(is_list, items))
    if flat and any(isinstance(item, str) and ";" in item for item in items):
        return parse_literal(", ".join(map(str, items)))  # YAML took [1, 2; 3, 4] for a list
    rows = [_row(item) for item in items]
    if not flat or any(len(row) > 1 for row in rows):
        return from_rows(rows)
    return from_rows([items])[0]


def _row(item: Any) -> list[Any]:
    row = as_list(item)
    return _words(row[0]) if len(row) == 1 and isinstance(row[0], str) else row


def from_rows(rows: list[list[Any]]) -> Array:
    if not rows or not rows[0]:
        raise InputProblem("is empty; give at least one row of numbers")
    width = len(rows[0])
    for index, row in enumerate(rows):
        if len(row) != width:
            raise InputProblem(
                f"row {index + 1} has {counted(len(row), 'number')} but row 1 has {width}; "
                "give every row the same number",
                index,
            )
    check_size((len(rows), width))
    matrix = np.empty((len(rows), width))
    for index, row in enumerate(rows):
        try:
            if not _PLAIN.issuperset(map(type, row)):
                row = [_entry(value, index, column) for column, value in enumerate(row)]
            matrix[index] = row
        except OverflowError:
            raise InputProblem(
                f"row {index + 1} has a number too large for a float", index
            ) from None
    return matrix


def _entry(value: object, row: int, column: int) -> float:
    if value is None:
        return math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, str):
        text = cells.tidy(value)
        if text and text.lower() in cells.MISSING - {"-", "--"}:
            return math.nan
        if not re.search("[, ']", text):
            top, _, bottom = (cells.to_number(part, ".") for part in text.partition("/"))
            if top is not None and "/" not in text:
                return top
            if top is not None and bottom:
                return top / bottom
    raise InputProblem(
        f"row {row + 1}, column {column + 1}: {show(value)} is not a number; "
        "write plain real numbers such as -0.5 or 1e-3",
        row,
    )


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.NUMBERS:
        raise InputProblem(
            f"{' x '.join(f'{side:,}' for side in shape)} is above the limit of "
            f"{limits.NUMBERS:,} numbers; give only the part that is needed"
        )
