"""Finding the nodes and links that a user names, by number from 1 or by label."""

import contextlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import InputProblem, closest, listing, printable, show
from dsst_agents.scenario.loaded import Scenario, Texts


def clean_label(label: str) -> str:
    """Make a label one short line, and compose accents so that labels that look equal are equal."""
    return " ".join(printable(unicodedata.normalize("NFC", label[:200])).split())


def only_readings(sensors: Sequence[Sequence[int]], names: Texts) -> tuple[str, ...]:
    """Return for each node the name of its reading, or "" unless it has exactly one."""
    readings = names.get("readings")
    return tuple(readings[rows[0]] if readings and len(rows) == 1 else "" for rows in sensors)


class Names:
    """Translates the node numbers and labels that a user writes into node numbers, from 1.

    A node with one reading also answers to that reading's name, which `readings` has by node.
    """

    def __init__(
        self,
        labels: Sequence[str],
        edges: Sequence[tuple[int, int]] = (),
        readings: Sequence[str] = (),
    ) -> None:
        self.labels = labels
        self.edges = edges
        self.readings = readings

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        readings = only_readings(scenario.sensors, scenario.names)
        return cls(scenario.labels, scenario.edges, readings)

    @cached_property
    def _by_label(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for number, label in enumerate(self.labels, 1):
            if label:
                found.setdefault(label, []).append(number)
        for number, name in enumerate(self.readings, 1):
            if name and not (name.isdecimal() and 1 <= int(name) <= len(self.labels)):
                found.setdefault(name, [number])
        return found

    @cached_property
    def _linked(self) -> set[tuple[int, int]]:
        return set(self.edges)

    def clashes(self) -> list[str]:
        """Return the labels that are also the number of another node."""
        numbered = [label for label in self._by_label if label.isdecimal()]
        return [
            label
            for label in sorted(numbered, key=int)
            if 1 <= int(label) <= len(self.labels) and int(label) not in self._by_label[label]
        ]

    def node(self, value: object) -> int:
        """Find one node. A number from 1 to p always means that node, and others are labels."""
        count = len(self.labels)
        label = clean_label(value) if isinstance(value, str) else show(value)
        if not isinstance(value, str) or label not in self._by_label:
            with contextlib.suppress(InputProblem):
                return units.whole(value, 1, count)
            with contextlib.suppress(InputProblem):
                label = str(units.whole(value))
        if label not in self._by_label:
            label = label.removeprefix("label=")
        numbers = self._by_label.get(label, [])
        if len(numbers) == 1:
            return numbers[0]
        if numbers:
            raise InputProblem(f"nodes {listing(numbers)} share the label {label!r}; use a number")
        if not label.isdecimal() and (match := closest(label, self._by_label)):
            raise InputProblem(f"there is no node {show(value)}; did you mean {match!r}?")
        known = f", and labelled {listing(list(self._by_label), 6)}" if self._by_label else ""
        raise InputProblem(
            f"there is no node {show(value)}; nodes are numbered from 1 to {count}{known}"
        )

    def nodes(self, value: object, roles: Sequence[str] = ()) -> list[Any]:
        """Find one node or several, in order and without repeats. Words in `roles` are kept."""
        items = as_list(value)
        if not items:
            raise InputProblem("names no node; list at least one, as in [3]")
        found = (i if isinstance(i, str) and i in roles else self.node(i) for i in items)
        return list(dict.fromkeys(found))

    def any_pairs(self, value: object) -> Iterator[tuple[int, int]]:
        """Find one pair of nodes or several, whether or not they are linked."""
        items = as_list(value)
        if len(items) == 2 and not any(map(is_list, items)):
            items = [items]
        for item in items:
            if not is_list(item) or len(item) != 2:
                raise InputProblem(f"{show(item)} is not a pair of nodes; write links as [[1, 2]]")
            i, j = map(self.node, as_list(item))
            yield i, j

    def pairs(self, value: object) -> list[list[int]]:
        """Find one link or several, each in the direction given."""
        if not as_list(value) and self.edges:
            raise InputProblem("names no link; list at least one, as in [[1, 2]]")
        pairs = []
        for i, j in self.any_pairs(value):
            if (min(i, j) - 1, max(i, j) - 1) not in self._linked:
                others = sorted(a + b + 2 - i for a, b in self.edges if i - 1 in (a, b))
                raise InputProblem(
                    f"there is no link between nodes {i} and {j}; "
                    f"node {i} is linked to {listing(others) or 'none'}"
                )
            pairs.append((i, j))
        return [list(pair) for pair in dict.fromkeys(pairs)]


def by_label(headings: Sequence[str], owners: Sequence[str]) -> list[int] | None:
    """Match a log's columns to the rows of C by node label. Return None to match by position.

    `owners` has the label of each row's node. A heading may add a unit or a quantity to the label,
    as in "north (K)" and "north.speed". A node with several rows takes its columns in order.
    """
    rows: dict[str, list[int]] = defaultdict(list)
    for row, label in enumerate(owners):
        rows[label].append(row)
    folded = {label.casefold(): label for label in rows if label}
    columns: dict[str, list[int]] = defaultdict(list)
    derived: dict[str, list[int]] = defaultdict(list)
    for column, heading in enumerate(map(clean_label, headings)):
        if heading and (
            label := heading if heading in rows else folded.get(heading.casefold(), "")
        ):
            columns[label].append(column)
            continue
        heading = heading.casefold().removeprefix("field.")  # as ROS writes it
        stems = [heading[: cut.start()] for cut in re.finditer(r"[\W_]|$", heading)]
        if label := next((folded[stem] for stem in reversed(stems) if stem in folded), ""):
            derived[label].append(column)
    found = {**derived, **columns}
    unmatched = [label for label in rows if len(found.get(label, ())) != len(rows[label])]
    if not unmatched:
        places = {r: c for label in rows for r, c in zip(rows[label], found[label], strict=True)}
        return [places[row] for row in range(len(owners))]
    in_place = len(headings) == len(owners) and all(
        set(columns[label]) <= set(rows[label]) for label in columns
    )
    if in_place or not columns:
        return None
    label = unmatched[0]
    used = {column for each in columns.values() for column in each}
    near = closest(label, (name for c, name in enumerate(headings) if c not in used))
    hint = f" (is it {near!r}?)" if near else ""
    raise InputProblem(
        f"its headings are nodes' labels, such as {show(next(iter(columns)))}, but "
        f"{listing([show(each) if each else 'nodes with no label' for each in unmatched], 6)} "
        f"must have a column for each sensor, and no more{hint}; correct the headings, "
        "or list the columns in the order of C with {file: ..., columns: [...]}"
    )
