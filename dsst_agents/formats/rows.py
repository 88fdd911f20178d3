"""The rows of a text table, and which of them are data.

Titles and headings above the data, and remarks below it, are set aside. A line that could be either
a heading or mistyped data stays in the data, where it becomes an error.
"""

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dsst_agents.formats import cells, limits
from dsst_agents.formats.problems import InputProblem, show

_TOP = 200  # rows among which headings are looked for
_PROSE = 10_000  # rows without a number, after which a file is not taken for a table


@dataclass(frozen=True)
class TableShape:
    """What the user or the caller knows of a table."""

    decimal: str | None = None
    skip_rows: int | None = None
    columns: Sequence[int | str] | None = None
    usual_decimal: str | None = None
    series: bool = False  # it has a row per tick, so an empty row is one too
    width: int | None = None  # the columns of data that a series should have
    labels: frozenset[str] = frozenset()  # names that may head its columns, even if numbers


@dataclass(slots=True)
class Row:
    line: int
    values: "array[float]"  # NaN for a cell that is not a number
    words: dict[int, str]  # the cells that are neither numbers nor missing
    text: list[str]  # every cell, for the rows at the top only
    filled: int  # the number of cells up to the last that is not empty

    def has_number(self) -> bool:
        return not all(map(math.isnan, self.values))


def counts(items: Sequence[object]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(items) and any(
        all(item in (str(k), k) for k, item in enumerate(items, first)) for first in (0, 1)
    )


def find_data(
    text: str, layout: TableShape
) -> tuple[list[Row], list[str] | None, list[str], list[int]]:
    """The rows of data, their headings, any text under those, and the lines that were set aside."""
    rows, comments = _read_rows(text, layout)
    numeric = [index for index, row in enumerate(rows) if row.has_number()]
    if not numeric:
        odd = next((row for row in reversed(rows) if row.words), None)
        seen = f" (line {odd.line} has {show(next(iter(odd.words.values())))})" if odd else ""
        raise InputProblem(f"there are no numbers in it{seen}; write a row of numbers on each line")
    forms = Counter((len(rows[i].values), 0 in rows[i].words) for i in reversed(numeric))
    length, named_rows = forms.most_common(1)[0][0]

    start, stop = 0, len(rows)
    while start < numeric[-1] and (
        _is_title(rows, start, length, named_rows)
        or (layout.skip_rows is None and _numbers_columns(rows, start, named_rows))
        or (layout.series and _names_sensors(rows, start, layout))
    ):
        start += 1
    while layout.series and start and _is_unsampled(rows[start - 1], rows[numeric[-1]]):
        start -= 1  # the first samples are missing
    while stop > numeric[-1] + 1 and _is_footer(rows[stop - 1], rows[numeric[-1]]):
        stop -= 1
    body = [
        row
        for row in rows[start:stop]
        if row.filled or (layout.series and (len(row.values) >= length or length == 1))
    ]
    skipped = [row.line for row in rows[:start] + rows[stop:] if row.filled]
    headings, above = _headings(rows[:start], comments, body), pairwise(rows[:start])
    below = next((row.text for top, row in above if top.text[: top.filled] == headings), [])
    return body, headings, below, skipped


def _read_rows(text: str, layout: TableShape) -> tuple[list[Row], list[tuple[int, list[str]]]]:
    too_large = InputProblem(
        f"it is above the limit of {limits.NUMBERS:,} numbers or {limits.TABLE_ROWS:,} lines; "
        "save only the part that is needed"
    )
    if text.count("\n") > limits.TABLE_ROWS or cells.too_many(text):
        raise too_large
    lines, comments, separator = cells.content_lines(text, layout.skip_rows or 0)
    if sum(comment.startswith(" name: ") for _, comment in comments) > 1:
        raise InputProblem(
            "it holds several Octave variables; write it with save -v7, as a .mat file"
        )
    separator = separator or cells.find_separator(lines, layout.decimal)
    decimal = layout.decimal or cells.find_decimal(lines, separator)
    rows: list[Row] = []
    total = 0
    for line, raw in cells.split(lines, separator):
        total += len(raw)
        if total > limits.NUMBERS:
            raise too_large
        rows.append(_read_row(line, raw, decimal, keep_text=len(rows) < _TOP))
        if len(rows) == _PROSE and all(row.words and not row.has_number() for row in rows):
            raise InputProblem(
                f"its first {_PROSE:,} lines have no numbers; name a table of numbers"
            )
    first = next((row.line for row in rows if row.filled), 0)
    above = [comment for comment in comments if comment[0] < first][-1:]
    return rows, list(cells.split(above, separator))


def _read_row(line: int, raw: list[str], decimal: str, keep_text: bool) -> Row:
    values, words, filled = array("d"), {}, 0
    commas = decimal == ","
    for column, cell in enumerate(raw):
        try:  # most cells are plain numbers, which float reads ten times faster
            if "_" not in cell and not (commas and "." in cell):
                values.append(float(cell.replace(",", ".") if commas else cell))
                filled = column + 1
                continue
        except ValueError:
            pass
        cell = cells.tidy(cell)
        value = cells.to_number(cell, decimal)
        if value is None and cell.lower() not in cells.MISSING:
            words[column] = cell
        values.append(math.nan if value is None else value)
        filled = column + 1 if cell else filled
    return Row(line, values, words, list(map(cells.tidy, raw)) if keep_text else [], filled)


def _is_title(rows: list[Row], index: int, length: int, named_rows: bool) -> bool:
    """Whether a row above the data is empty, a title, headings or units."""
    row = rows[index]
    if not row.has_number():
        if not row.words:  # under the headings, a row of dashes says that there are no units
            return not row.filled or (index > 0 and set(row.text) - {""} == {"-"})
        return any(map(cells.is_label, row.words.values()))
    # With numbers in it, as in "dt, 0.02" or "Run 3", it must be plainly unlike the data.
    numbers = sum(not math.isnan(value) for value in row.values)
    wordy = cells.is_label(row.words.get(0, "")) and len(row.words) >= numbers
    above_headings = bool(rows[index + 1].words) and not rows[index + 1].has_number()
    return wordy and (above_headings or (row.filled != length and not named_rows))


def _is_unsampled(row: Row, data: Row) -> bool:
    """Whether a row with no numbers is empty cells, or has a time of the form that the data has."""

    def form(stamp: str) -> str:
        return re.sub(r"[.,]\d+", "", re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", stamp)))

    stamps = {column: word for column, word in data.words.items() if cells.is_moment(word)}
    stamped = any(form(row.words.get(c, "")) == form(stamp) for c, stamp in stamps.items())
    return (stamped and len(row.values) == len(data.values)) or (
        bool(row.values) and not row.filled
    )


def _numbers_columns(rows: list[Row], index: int, named_rows: bool) -> bool:
    """Whether a row is headings that are numbers, as pandas writes by default."""
    row = rows[index]
    if not row.text or any(above.filled > 1 for above in rows[:index][-1:]):
        return False
    named = cells.is_label(row.words.get(0, ""))
    corner = named or not row.text[0]
    numbering = row.text[int(corner) : row.filled]
    if not counts(numbering):
        return False
    below = [other for other in rows[index + 1 : index + 50] if other.text and other.has_number()]
    if named:
        return not named_rows or len(numbering) > 2
    if corner:
        return named_rows or counts([other.text[0] for other in below])
    # Bare column numbers are told from data by being the only cells written as integers.
    rest = [cell for other in below for cell in other.text if cell]
    marked = len(numbering) > 2 or any(re.search(r"[.,]0+$", cell) for cell in rest)
    return bool(rest) and marked and not any(cell.lstrip("+-").isdecimal() for cell in rest)


def _names_sensors(rows: list[Row], index: int, layout: TableShape) -> bool:
    """Whether a row of a series is headings that are numbers, such as those of buses."""
    row = rows[index]
    names = row.text[: row.filled]
    if len(set(names)) < len(names) or any(above.filled >= row.filled for above in rows[:index]):
        return False
    if row.words and not any(map(cells.is_moment, row.words.values())):
        # As in "time,101,102": under the word, the column goes on with numbers or with times.
        below = next((other for other in rows[index + 1 :] if other.has_number()), row)
        over_clock = 0 not in below.words or cells.is_moment(below.words[0])
        numbers = all(name.isdecimal() for c, name in enumerate(names) if c not in row.words)
        return cells.is_label(row.words.get(0, "")) and over_clock and numbers
    known = len(layout.labels.intersection(names))
    return layout.skip_rows != 0 and known > 1 and 2 * known > len(layout.labels)


def _is_footer(row: Row, data: Row) -> bool:
    dated = len(row.values) == len(data.values) and any(w[0].isdigit() for w in row.words.values())
    labelled = bool(row.words) and all(map(cells.is_label, row.words.values()))
    return not row.filled or (labelled and not dated and not _is_unsampled(row, data))


def _headings(
    preamble: list[Row], comments: list[tuple[int, list[str]]], body: list[Row]
) -> list[str] | None:
    """The first line above the data that is as wide as it. numpy writes that as a comment."""
    width = max(row.filled for row in body)
    longest = max(len(row.values) for row in body)
    above = [row.text[: row.filled] for row in preamble if row.filled]
    fitting = [row for row in preamble if row.text and width <= row.filled <= longest]
    for row in sorted(fitting, key=Row.has_number):
        return row.text[: row.filled]
    for _, words in comments:
        if width <= len(words) <= longest:
            return [word.strip() for word in words]
    index = [row.values[0] for row in body if row.filled]
    if above and len(above[-1]) == width - 1 > 1 and counts(index):
        return ["", *above[-1]]  # R writes no heading over its row numbers
    return None
