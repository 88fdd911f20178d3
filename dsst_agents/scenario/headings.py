"""A log's columns matched with the nodes whose labels head them."""

import re
from collections import defaultdict
from collections.abc import Sequence

from dsst_agents.formats.problems import InputProblem, closest, listing, show
from dsst_agents.scenario.nodes import clean_label


def by_label(headings: Sequence[str], owners: Sequence[str]) -> list[int] | None:
    """The column for each row of C, given the label of each row's node. None: by position.

    A label may have a unit or a quantity after it, as in "north (K)" and "north.speed". The rows of
    a node with several take its columns in order.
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
