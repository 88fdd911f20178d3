"""Turning a fault in the input into one error message.

A reader raises `InputProblem` with the cause and the cure. Each `with at(key)` that it passes on
its way up adds to its key path, and the loader adds the file and the line.
"""

import difflib
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

KeyPath = tuple[str | int, ...]

_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputProblem(ValueError):
    """A fault in the input. `message` has the cause and the cure, and `path` the keys above it."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.message = message
        self.path: KeyPath = path

    def describe(self, *places: str) -> str:
        keys = ".".join(printable(str(key))[:60] for key in self.path)
        place = ", ".join(filter(None, [*places, keys]))
        return f"{place}: {self.message}" if place else self.message


@dataclass
class Context:
    """The state that readers share while one scenario loads: its folder, and notes for the user."""

    folder: Path
    notes: list[str] = field(default_factory=list)
    starts: dict[str, str] = field(default_factory=dict)  # the first time of each series, by key
    columns: dict[str, list[tuple[str, str]]] = field(default_factory=dict)  # name and unit, by key
    changes: Mapping[KeyPath, object] = field(default_factory=dict)  # the overrides
    unsure: list[str] = field(default_factory=list)  # files whose headings could be a row of data
    headless: frozenset[str] = frozenset()  # files whose first row is to be read as data

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


@contextmanager
def at(*keys: str | int) -> Iterator[None]:
    """Put `keys` in front of the path of any InputProblem raised in the block."""
    try:
        yield
    except InputProblem as problem:
        problem.path = (*keys, *problem.path)
        raise


def printable(text: str) -> str:
    """Replace the control characters in text from a file, so that it cannot steer a terminal."""
    return _CONTROLS.sub(" ", text)


def show(value: object) -> str:
    """Quote a value for a message, briefly and in YAML's words rather than Python's."""
    if value is None:
        return "nothing"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    short = reprlib.Repr()
    short.maxstring, short.maxlevel = 60, 2
    return printable(short.repr(value))


def listing(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(printable(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def places(lines: Sequence[int] | None, rows: Iterable[int]) -> str:
    numbers = [lines[row] if lines else row + 1 for row in rows]
    return f"{'on line' if lines else 'in row'}{'s' * (len(numbers) > 1)} {listing(numbers)}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def closest(word: object, choices: Iterable[str]) -> str | None:
    folded = {choice.lower(): choice for choice in choices}
    match = difflib.get_close_matches(str(word)[:200].lower(), folded, n=1)
    return folded[match[0]] if match else None


def lookalikes(names: Iterable[str]) -> tuple[str, str] | None:
    """Find two names that differ only in case, spacing or a full stop."""
    seen: dict[str, str] = {}
    for name in filter(None, names):
        other = seen.setdefault("".join(printable(name).casefold().split()).rstrip("."), name)
        if other != name:
            return other, name
    return None


def suggest(word: object, choices: Iterable[str]) -> str:
    """Suggest the nearest of `choices` to a mistyped word, or else list them."""
    options = list(choices)
    match = closest(word, options)
    return f"did you mean {match!r}?" if match else f"use one of {listing(options, 20)}"
