"""A block of numbers from CSV or text, as spreadsheets, MATLAB, numpy, pandas and R write it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, counted, listing, show, suggest
from dsst_agents.formats.rows import Row, TableShape, counts, find_data

_INDEX_HEADINGS = ("", "#", "index", "row", "id", "no", "no.", "unnamed: 0", "sensor", "node")


@dataclass
class Table:
    """The numbers of a data file, with the headings, text cells and line numbers around them."""

    values: Array  # NaN for a cell that is empty or says so
    headings: list[str] | None = None
    row_names: list[str] | None = None  # the first column, if it is text
    lines: list[int] | None = None  # of each row in its file
    notes: list[str] = field(default_factory=list)
    source: str = ""  # the file, as the scenario names it
    words: dict[int, list[str]] = field(default_factory=dict)  # by column; "" for a number or gap
    unsure: bool = False  # its headings are 0, 1, ..., and could be data
    below: dict[str, str] = field(default_factory=dict)  # the text under a heading, such as a unit
    decimal: str | None = None
    gaps: Collection[str] | None = None

    def blank_columns(self) -> Array:
        """For each column, whether it has no number."""
        return np.asarray(np.isnan(self.values).all(axis=0))

    def names(self) -> list[str]:
        return self.headings or [""] * self.values.shape[1]

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"

    def require_numbers(self, columns: Iterable[int]) -> None:
        worded = [column for column in columns if column in self.words]
        firsts = [(next(r for r, word in enumerate(self.words[c]) if word), c) for c in worded]
        if firsts:
            row, column = min(firsts)
            raise InputProblem(
                f"{self.place(row)}, column {column + 1}: {show(self.words[column][row])} is not a "
                "number; correct it, or choose the data with {file: ..., skip_rows: ..., "
                "columns: [...]}"
            )

    def keep(self, columns: list[int]) -> None:
        """Cut the table down to these columns, which must hold numbers."""
        self.require_numbers(columns)
        self.headings = [self.headings[column] for column in columns] if self.headings else None
        self.values, self.words = self.values[:, columns], {}


def parse_table(text: str, layout: TableShape) -> Table:
    """The columns of data; or for a series, whose clock is yet to be found, all of them."""
    body, headings, below, skipped = find_data(text, layout)
    table = Table(_values(body, headings, layout), headings, lines=[row.line for row in body])
    table.below = dict(zip(headings or (), below, strict=False))
    worded = sorted({column for row in body for column in row.words})
    table.words = {column: [row.words.get(column, "") for row in body] for column in worded}
    if skipped:
        table.notes.append(f"lines read as titles or headings: {listing(skipped)}")
    if layout.skip_rows is None:
        _doubt_first_row(table)
    if not layout.series:
        table.keep(data_columns(table, layout))
    return table


def _doubt_first_row(table: Table) -> None:
    """pandas heads columns 0, 1, 2, and a row of data may read the same. Say which was taken."""
    rows, width = table.values.shape
    first = listing(table.headings or range(width), 4)
    table.unsure = counts(table.headings or ())
    if table.unsure:
        table.notes.append(f"{first} was read as headings; if it is data, write skip_rows: 0")
    elif not table.headings and 1 < rows != width > 2 and (table.values[0] == range(width)).all():
        table.notes.append(f"{first} was read as data; if it is headings, write skip_rows: 1")


def data_columns(table: Table, layout: TableShape, clocks: Collection[int] = ()) -> list[int]:
    if layout.columns is None:
        others = [column for column in range(table.values.shape[1]) if column not in clocks]
        return _without_text(table, _without_margin(table, others, layout.width or 1))
    chosen = choose_columns(layout.columns, table.names())
    return _without_text(table, [column for column in chosen if column not in clocks])


def _values(body: list[Row], headings: list[str] | None, layout: TableShape) -> Array:
    full = [row for row in body if row.filled]
    width = max(len(headings or ()), *(row.filled for row in full))
    if layout.width and not headings:  # the last sensors may never report
        width = max(width, min(layout.width, *(len(row.values) for row in full)))
    if any(len(row.values) < width for row in full):
        usual = Counter(len(row.values) for row in full).most_common(1)[0][0]
        odd = next((row for row in full if len(row.values) != usual), full[0])
        raise InputProblem(
            f"line {odd.line} has {counted(len(odd.values), 'cell')} where others have {usual}; "
            "give every row the same number, or leave out lines at the top with skip_rows"
        )
    check_size((len(body), width))
    values = np.full((len(body), width), np.nan)
    for target, row in zip(values, body, strict=True):
        target[: len(row.values)] = row.values[:width]
    return values


def _without_margin(table: Table, keep: list[int], least: int) -> list[int]:
    """The columns after those at the left that are empty or only number the rows."""
    names, empty = table.names(), table.blank_columns()
    margin = (empty[column] and not names[column] and column not in table.words for column in keep)
    first = min(sum(takewhile(bool, margin)), max(len(keep) - least, 0))
    keep = keep[first:]
    indexed = any(names[column] for column in keep) and names[keep[0]].lower() in _INDEX_HEADINGS
    if indexed and len(keep) > least and counts(table.values[:, keep[0]].tolist()):
        table.notes.append("the first column only numbers the rows, and was left out")
        return keep[1:]
    return keep


def _without_text(table: Table, keep: list[int]) -> list[int]:
    """The columns but those of text: row names at the left, and any with a heading."""
    names, no_number = table.names(), table.blank_columns()
    filled = np.asarray(~np.isnan(table.values).all(axis=1))
    texts: dict[int, list[str]] = {}
    for column in (column for column in keep if no_number[column] and column in table.words):
        words = table.words[column]
        complete = all(word for word, row in zip(words, filled, strict=True) if row)
        textual = all(cells.is_label(word) for word in set(words) if word)
        if textual and (names[column] or (column == keep[0] and complete)):
            texts[column] = words
    if not texts or len(texts) == len(keep):
        return keep
    naming = None if any(names[: keep[0]]) else keep[0]
    table.row_names = texts.get(keep[0])
    if re.fullmatch("totals?|sum|mean|average", texts.get(keep[0], [""])[-1], re.I):
        raise InputProblem(f"{table.place(len(filled) - 1)} is a row of totals; remove it")
    if others := [show(names[column] or column + 1) for column in texts if column != naming]:
        table.notes.append(f"columns of text were left out: {listing(others)}")
    return [column for column in keep if column not in texts]


def choose_columns(wanted: Sequence[int | str], headings: Sequence[str]) -> list[int]:
    chosen = []
    for column in wanted:
        if isinstance(column, int) and 1 <= column <= len(headings):
            chosen.append(column - 1)
        elif isinstance(column, str | int) and headings.count(cells.tidy(str(column))) == 1:
            chosen.append(headings.index(cells.tidy(str(column))))
        else:
            known = [name for name, times in Counter(headings).items() if name and times == 1]
            named = isinstance(column, str) and known
            cure = suggest(column, known) if named else f"use numbers from 1 to {len(headings)}"
            raise InputProblem(f"there is no single column {show(column)}; {cure}")
    return chosen


def numbered_order(headings: Sequence[str]) -> list[int] | None:
    """The columns in order, if their headings are such as y3, y1, y2 and are out of order."""
    parts = [match for name in headings if (match := re.fullmatch(r"(\D*)(\d{1,9})\]?", name))]
    if len(parts) < len(headings) or len({match[1] for match in parts}) != 1:
        return None
    numbers = [int(match[2]) for match in parts]
    if counts(numbers) or not counts(sorted(numbers)):
        return None
    return sorted(range(len(numbers)), key=numbers.__getitem__)
