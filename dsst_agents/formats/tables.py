"""A block of numbers from CSV or text, as spreadsheets, MATLAB, numpy, pandas and R write it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import takewhile, zip_longest

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells, limits
from dsst_agents.formats.problems import InputProblem, counted, listing, places, show, suggest
from dsst_agents.formats.rows import Sheet, TableShape, counts

_TOTAL = re.compile("totals?|sum|mean|average", re.I)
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
    decimal: str | None = None  # the mark, if another file could leave it open
    gaps: Collection[str] | None = None  # of a log: words for no sample, besides error messages

    def blank_columns(self) -> Array:
        """For each column, whether it has no number."""
        return np.asarray(np.isnan(self.values).all(axis=0))

    def names(self) -> list[str]:
        return self.headings or [""] * self.values.shape[1]

    def text(self, column: int) -> list[str]:
        """Each cell of a column as text, be it a word or a number."""
        numbers = ("" if n != n else f"{n:.15g}" for n in self.values[:, column].tolist())
        return [word or n for word, n in zip_longest(self.words.get(column, ()), numbers)]

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"

    def require_numbers(self, columns: Iterable[int]) -> None:
        """Refuse text in these columns. In a log, an error such as #NV is a missing sample."""
        for column in (column for column in columns if column in self.words):
            words, name = self.words[column], show(self.names()[column] or column + 1)
            found = list(filter(None, dict.fromkeys(words)))
            odd = [w for w in found if re.match(r"[^#]*\d", w) or _TOTAL.fullmatch(w)]
            for word in found if self.gaps is None else (w for w in odd if w not in self.gaps):
                raise InputProblem(
                    f"{self.place(words.index(word))}, column {column + 1}: {show(word)} is not a "
                    "number; correct it, or choose the data with {file: ..., skip_rows: ..., "
                    "columns: [...]}"
                )
            where = places(self.lines, [row for row, word in enumerate(words) if word])
            said = f"{listing(list(map(show, found)), 4)} in {name} counts as no sample, {where}"
            self.notes.append(f"{said}; missing: false refuses it")

    def keep(self, columns: list[int]) -> None:
        """Cut the table down to these columns, which must hold numbers."""
        self.require_numbers(columns)
        self.headings = [self.headings[column] for column in columns] if self.headings else None
        self.values, self.words = self.values[:, columns], {}


def parse_table(text: str, layout: TableShape) -> Table:
    """The columns of data; or for a series, whose clock is yet to be found, all of them."""
    if text.count("\n") > limits.TABLE_ROWS:
        raise InputProblem(limits.TOO_MANY)
    content, comments, separator = cells.content_lines(text, layout.skip_rows or 0)
    if sum(comment.startswith(" name: ") for _, comment in comments) > 1:
        raise InputProblem("it holds several Octave variables; write a .mat file, with save -v7")
    separator = separator or cells.find_separator(content, layout.decimal)
    raw, lines, lengths = cells.grid(content, separator)
    decimal = layout.decimal or _decimal(raw, lines, separator, layout)
    sheet = Sheet(raw, lines, lengths, decimal, layout)
    filled, body = sheet.filled > 0, np.arange(sheet.start, sheet.stop)
    body = body[
        filled[body] | (layout.series & ((lengths[body] >= sheet.length) | (sheet.length == 1)))
    ]
    above = [
        each for each in comments if each[0] < lines[filled][0] and each[1].count('"') % 2 == 0
    ]
    headings, below = sheet.headings(next(cells.split(above[-1:], separator), (0, []))[1], body)
    if layout.series and headings:  # a logger writes them again when it restarts
        body = np.array([k for k in body if sheet.numbers[k] or sheet.text(k) != headings])

    full = body[filled[body]]
    width = max(len(headings or ()), sheet.filled[full].max())
    if layout.width and not headings:  # the last sensors may never report
        width = max(width, min(layout.width, lengths[full].min()))
    if (lengths[full] < width).any():
        usual = np.bincount(lengths[full]).argmax()
        odd = full[(lengths[full] != usual).argmax()]
        raise InputProblem(
            f"line {lines[odd]} has {counted(lengths[odd], 'cell')} where others have {usual}; "
            "give every row the same number, or leave out lines at the top with skip_rows"
        )
    table = Table(sheet.values[body, :width], headings, lines=lines[body].tolist())
    table.words = {c: each.tolist() for c, each in enumerate(sheet.words[body].T) if any(each)}
    table.below = dict(zip(headings or (), below, strict=False))
    table.decimal = decimal if decimal == "," or separator == ";" else None
    if skipped := np.setdiff1d(lines[filled], lines[body]).tolist():
        table.notes.append(f"lines read as titles or headings: {listing(skipped)}")
    if layout.skip_rows is None:  # pandas heads columns 0, 1, 2, and data may read the same
        first, table.unsure = listing(headings or range(width), 4), counts(headings or ())
        if table.unsure:
            table.notes.append(f"{first} was read as headings; if it is data, write skip_rows: 0")
        elif (
            not headings and 1 < len(body) != width > 2 and (table.values[0] == range(width)).all()
        ):
            table.notes.append(f"{first} was read as data; if it is headings, write skip_rows: 1")
    if not layout.series:
        table.keep(data_columns(table, layout))
    return table


def _decimal(raw: Array, lines: Array, separator: str, layout: TableShape) -> str:
    """The decimal mark, from cells that can be read one way only, such as 0,5 or 1.234,5."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    for mark, other in (",.", ".,"):
        for k, cell in ((k, cells.tidy(cell)) for k, cell in enumerate(raw.flat) if mark in cell):
            if cells.to_number(cell, mark) is not None:
                found = proof if cells.to_number(cell, other) is None else doubt
                if mark not in found:
                    found[mark] = f"line {lines[k // raw.shape[1]]}: the mark in {show(cell)}"
                if found is proof:
                    break
        if not (proof or doubt) and separator != ";":
            return "."
    if len(proof) == 1 or not (proof or doubt):
        return next(iter(proof), ".")
    # Semicolons separate the cells of a log because its numbers have decimal commas.
    settled = layout.series and separator == ";" and not proof and "." not in doubt
    if usual := layout.usual_decimal or ("," if settled else ""):
        return usual
    if proof:
        other = proof["."].replace(": the mark in", ", in")
        raise InputProblem(f"{proof[',']} is another decimal mark than on {other}; use only one")
    raise InputProblem(
        f"{next(iter(doubt.values()))} may be a decimal mark or may group thousands; say which is "
        'the decimal mark, as in {file: ..., decimal: ","}'
    )


def data_columns(table: Table, layout: TableShape, clocks: Collection[int] = ()) -> list[int]:
    """Those chosen, or those after any at the left that are empty or only number the rows."""
    names, empty, least = table.names(), table.blank_columns(), layout.width or 1
    chosen = range(len(names)) if layout.columns is None else choose_columns(layout.columns, names)
    keep = [column for column in chosen if column not in clocks]
    if layout.columns is None:
        margin = (empty[c] and not names[c] and c not in table.words for c in keep)
        keep = keep[min(sum(takewhile(bool, margin)), max(len(keep) - least, 0)) :]
        indexed = any(names[c] for c in keep) and names[keep[0]].lower() in _INDEX_HEADINGS
        if indexed and len(keep) > least and counts(table.values[:, keep[0]].tolist()):
            table.notes.append("the first column only numbers the rows, and was left out")
            del keep[0]
    elif table.gaps is not None and len(keep) == layout.width:
        return keep  # a sensor may have had nothing but errors
    return _without_text(table, keep)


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
    if _TOTAL.fullmatch(texts.get(keep[0], [""])[-1]):
        raise InputProblem(f"{table.place(len(filled) - 1)} is a row of totals; remove it")
    if others := [show(names[column] or column + 1) for column in texts if column != naming]:
        table.notes.append(f"columns of text were left out: {listing(others)}")
    return [column for column in keep if column not in texts]


def choose_columns(wanted: Sequence[int | str], headings: Sequence[str]) -> list[int]:
    """Find columns by number from 1, by heading, or by a pattern such as S_*."""
    chosen = []
    for column in wanted:
        name = cells.tidy(str(column))
        found = [column - 1] if isinstance(column, int) and 0 < column <= len(headings) else []
        found = found or [c for c, each in enumerate(headings) if each == name]
        found = found or [c for c, each in enumerate(headings) if each.lower() == name.lower()]
        if pattern := not found and "*" in name:
            found = [c for c, each in enumerate(headings) if fnmatchcase(each, name)]
        if not found or (len(found) > 1 and not pattern):
            known = [name for name, times in Counter(headings).items() if name and times == 1]
            named = isinstance(column, str) and known
            cure = suggest(column, known) if named else f"use numbers from 1 to {len(headings)}"
            raise InputProblem(f"there is no single column {show(column)}; {cure}")
        chosen += found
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
