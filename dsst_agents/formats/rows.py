"""Which rows of a table are data.

Titles and headings above the data, and remarks below it, are set aside. A line that could be either
a heading or mistyped data stays in the data, where it becomes an error.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.cells import extent, is_label, is_moment, parse
from dsst_agents.formats.problems import InputProblem, show

_PROSE = 10_000  # rows without a number, after which a file is not taken for a table


@dataclass(frozen=True)
class TableShape:
    """What the user or the caller knows of a table."""

    decimal: str | None = None
    skip_rows: int | None = None
    columns: Sequence[int | str] | None = None
    usual_decimal: str | None = None  # for a table that leaves it open
    series: bool = False  # it has a row per tick, so an empty row is one too
    width: int | None = None  # the columns of data that a series should have
    labels: frozenset[str] = frozenset()  # names that may head its columns, even if numbers


def counts(items: Sequence[object]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(items) and any(
        all(item in (str(k), k) for k, item in enumerate(items, first)) for first in (0, 1)
    )


class Sheet:
    """The cells of a table, whose data is in the rows from `start` up to `stop`."""

    def __init__(
        self, cells: Array, lines: Array, lengths: Array, decimal: str, layout: TableShape
    ):
        self.cells, self.lengths, self.layout = cells, lengths, layout
        self.values, self.words = parse(cells, decimal)
        self.numbers = (~np.isnan(self.values)).sum(axis=1)
        self.filled = extent(cells != "")
        numeric = np.flatnonzero(self.numbers)[::-1]
        if (
            not len(numeric)
            or (self.words[:_PROSE] != "").any(axis=1)[: numeric[-1]].sum() == _PROSE
        ):
            odd = np.argwhere(self.words[:_PROSE] != "")[-1:]
            seen = "".join(f" (line {lines[r]} has {show(self.words[r, c])})" for r, c in odd)
            raise InputProblem(
                f"there are no numbers in it{seen}; write a row of them on each line"
            )
        forms = zip(lengths[numeric].tolist(), (self.words[numeric, 0] != "").tolist(), strict=True)
        self.length, self.named = Counter(forms).most_common(1)[0][0]
        self.last = numeric[0]
        self.start = next((k for k in range(self.last) if not self._is_above(k)), self.last)
        while layout.series and self.start and self._is_unsampled(self.start - 1):
            self.start -= 1
        ends = range(len(cells), self.last + 1, -1)
        self.stop = next((k for k in ends if not self._is_footer(k - 1)), self.last + 1)

    def text(self, row: int) -> list[str]:
        return list(self.cells[row, : self.filled[row]])

    def _is_above(self, row: int) -> bool:
        """Whether a row is empty, a title, headings or units."""
        words = list(filter(None, self.words[row]))
        if not self.numbers[row]:  # under the headings, dashes say that there are no units
            blank = not words and set(self.text(row)) - {""} <= ({"-"} if row else set())
            return blank or any(map(is_label, words))
        # With numbers in it, as in "dt, 0.02" or "Run 3", it must be plainly unlike the data.
        wordy = is_label(self.words[row, 0]) and len(words) >= self.numbers[row]
        above_headings = any(self.words[row + 1]) and not self.numbers[row + 1]
        return (
            (wordy and (above_headings or (self.filled[row] != self.length and not self.named)))
            or (self.layout.skip_rows is None and self._numbers_columns(row))
            or (self.layout.series and self._names_sensors(row, words))
        )

    def _numbers_columns(self, row: int) -> bool:
        """Whether a row is headings that count, as pandas writes by default."""
        text, named = self.text(row), is_label(self.words[row, 0])
        corner = named or not text[0]
        if (row and self.filled[row - 1] > 1) or not counts(text[corner:]):
            return False
        below = [self.text(k) for k in range(row + 1, self.last + 1)[:49] if self.numbers[k]]
        if named:
            return not self.named or len(text) > 3
        if corner:
            return self.named or counts([other[0] for other in below])
        # Bare column numbers are told from data by being the only cells written as integers.
        rest = [cell for other in below for cell in other]
        marked = len(text) > 2 or any(re.search(r"[.,]0+$", cell) for cell in rest)
        return marked and not any(cell.lstrip("+-").isdecimal() for cell in rest)

    def _names_sensors(self, row: int, words: list[str]) -> bool:
        """Whether a row of a series is headings that are numbers, such as those of buses."""
        names, labels = self.text(row), self.layout.labels
        if len(set(names)) < len(names) or (self.filled[:row] >= self.filled[row]).any():
            return False
        if words and not any(map(is_moment, words)):
            # As in "time,101,102": under the word, the column goes on with numbers or with times.
            below = self.words[row + 1 + (self.numbers[row + 1 :] > 0).argmax(), 0]
            whole = all(name.isdecimal() or name in words for name in names)
            return is_label(self.words[row, 0]) and (not below or is_moment(below)) and whole
        return self.layout.skip_rows != 0 and len(labels & set(names)) > max(1, len(labels) / 2)

    def _is_unsampled(self, row: int) -> bool:
        """Whether a row is empty cells, or has a time of the form that the data has."""

        def form(stamp: str) -> str:
            return re.sub(r"[.,]\d+", "", re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", stamp)))

        pairs = zip(self.words[row], self.words[self.last], strict=True)
        stamped = any(is_moment(usual) and form(own) == form(usual) for own, usual in pairs)
        aligned = self.lengths[row] == self.lengths[self.last]
        return bool((stamped and aligned) or (self.lengths[row] and not self.filled[row]))

    def _is_footer(self, row: int) -> bool:
        words = list(filter(None, self.words[row]))
        dated = self.lengths[row] == self.lengths[self.last] and any(w[0].isdigit() for w in words)
        labelled = bool(words) and all(map(is_label, words))
        return not self.filled[row] or (labelled and not dated and not self._is_unsampled(row))

    def headings(self, comment: list[str], body: Array) -> tuple[list[str] | None, list[str]]:
        """The first line above the data that is as wide as it, and the line under that."""
        width, longest = self.filled[body].max(), self.lengths[body].max()
        above = [k for k in range(self.start) if self.filled[k] and self.text(k)[0] != "TOA5"]
        if fitting := [k for k in above if width <= self.filled[k] <= longest]:
            row = min(fitting, key=lambda k: self.numbers[k] > 0)
            return self.text(row), self.text(row + 1) if row + 1 < self.start else []
        if width <= len(comment) <= longest:  # as numpy writes them
            return [word.strip() for word in comment], []
        index = self.values[body[self.filled[body] > 0], 0].tolist()
        unheaded = above and self.filled[above[-1]] == width - 1 > 1 and counts(index)
        return ["", *self.text(above[-1])] if unheaded else None, []  # R's row numbers
