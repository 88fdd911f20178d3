"""A block of numbers from CSV or text, as spreadsheets, MATLAB, numpy, pandas and R write it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, counted, listing, show, suggest
from dsst_agents.formats.rows import Row, TableShape, counts, find_data

_INDEX_HEADINGS = ("", "#", "index", "row", "id", "no", "no.", "unnamed: 0", "sensor", "node")


@dataclass
class Table:
    values: Array  # NaN for a cell that is empty or says so
    headings: list[str] | None = None
    row_names: list[str] | None = None  # a column of text: times if there are any, else the first
    lines: list[int] | None = None  # of each row in its file
    notes: list[str] = field(default_factory=list)
    source: str = ""  # the file, as the scenario names it

    def blank_columns(self) -> Array:
        """For each column, whether it has no number."""
        return np.asarray(np.isnan(self.values).all(axis=0))


def parse_table(text: str, layout: TableShape) -> Table:
    body, headings, skipped = find_data(text, layout)
    table = Table(_values(body, headings, layout), lines=[row.line for row in body])
    if skipped:
        table.notes.append(f"lines read as titles or headings: {listing(skipped)}")
    width = table.values.shape[1]
    names = headings or [""] * width
    if layout.columns is None:
        keep = _without_margin(table, names, body, layout)
    else:
        keep = choose_columns(layout.columns, names)
    keep = _without_text(table, keep, names, body)

    kept = set(keep)
    for row in body:
        for column in sorted(kept.intersection(row.words)):
            raise InputProblem(
                f"line {row.line}, column {column + 1}: {show(row.words[column])} is not a "
                "number; correct it, or choose the data with {file: ..., skip_rows: ..., "
                "columns: [...]}"
            )
    table.values = table.values[:, keep]
    table.headings = [names[column] for column in keep] if headings else None
    return table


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


def _without_margin(
    table: Table, names: list[str], body: list[Row], layout: TableShape
) -> list[int]:
    """The columns after those at the left that are empty or only number the rows."""
    worded = {column for row in body for column in row.words}
    empty = table.blank_columns()
    first, last = 0, len(names) - (layout.width or 1)
    while first < last and empty[first] and not names[first] and first not in worded:
        first += 1
    indexed = any(names) and names[first].lower() in _INDEX_HEADINGS and not layout.width
    if indexed and first < last and counts(table.values[:, first].tolist()):
        table.notes.append("the first column only numbers the rows, and was left out")
        first += 1
    return list(range(first, len(names)))


def _without_text(table: Table, keep: list[int], names: list[str], body: list[Row]) -> list[int]:
    """The columns but those of text: row names at the left, and any with a heading."""
    no_number = table.blank_columns()
    texts: dict[int, list[str]] = {}
    for column in (column for column in keep if no_number[column]):
        words = [row.words.get(column, "") for row in body]
        complete = all(word for word, row in zip(words, body, strict=True) if row.filled)
        textual = any(words) and all(cells.is_label(word) for word in words if word)
        if textual and (names[column] or (column == keep[0] and complete)):
            texts[column] = words
    if not texts or len(texts) == len(keep):
        return keep
    timed = [column for column, words in texts.items() if re.search(r"\d:\d\d", max(words))]
    naming = timed[0] if timed else keep[0]
    table.row_names = texts.get(naming)
    if re.fullmatch("totals?|sum|mean|average", texts.get(keep[0], [""])[-1], re.I):
        raise InputProblem(f"line {body[-1].line} is a row of totals; remove it")
    if others := [show(names[column] or column + 1) for column in texts if column != naming]:
        table.notes.append(f"columns of text were left out: {listing(others)}")
    return [column for column in keep if column not in texts]


def choose_columns(wanted: Sequence[int | str], headings: Sequence[str]) -> list[int]:
    chosen = []
    for column in wanted:
        if isinstance(column, str) and headings.count(column) == 1:
            chosen.append(headings.index(column))
        elif isinstance(column, int) and 1 <= column <= len(headings):
            chosen.append(column - 1)
        else:
            known = [name for name, times in Counter(headings).items() if name and times == 1]
            named = isinstance(column, str) and known
            cure = suggest(column, known) if named else f"use numbers from 1 to {len(headings)}"
            raise InputProblem(f"there is no single column {show(column)}; {cure}")
    return chosen


def numbered_order(headings: Sequence[str]) -> list[int] | None:
    """The columns in order, if their headings are such as y3, y1, y2 and are out of order."""
    parts = [match for name in headings if (match := re.fullmatch(r"(\D+)(\d{1,9})\]?", name))]
    if len(parts) < len(headings) or len({match[1] for match in parts}) != 1:
        return None
    numbers = [int(match[2]) for match in parts]
    if counts(numbers) or not counts(sorted(numbers)):
        return None
    return sorted(range(len(numbers)), key=numbers.__getitem__)
