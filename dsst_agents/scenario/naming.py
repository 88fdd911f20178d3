"""Reading what a plant's states, readings and inputs are called, their units, and their limits."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, closest, counted, listing, show
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import text, validate
from dsst_agents.scenario.loaded import Texts
from dsst_agents.scenario.matrices import read_vector
from dsst_agents.scenario.nodes import clean_label

T = TypeVar("T")

# For each group: the matrix that sets its size, what one member is there, and its usual letter.
_GROUPS = {
    "states": ("A", "row of A", "x"),
    "readings": ("C", "row of C", "y"),
    "inputs": ("B", "column of B", "u"),
}
_TABLES = {"readings": "log", "inputs": "input"}  # whose headings name a group
_UNNAMED = re.compile(r"(?:.*_)?[xyu]\[\d+\]")  # as python-control numbers what has no name


def read_names(given: schema.Plant, sizes: Mapping[str, int], context: Context) -> Texts:
    """Read `plant.names`. What it leaves out is taken from a python-control system."""
    with at("names"):
        section = _section(given.names)
        names = {}
        for group, size in sizes.items():
            unnamed = ("",) * size
            raw = _unless_resized(getattr(section, group), "names", group, size, context)
            with at(group):
                names[group] = _filled(
                    _each(raw, group, unnamed, _word, "") if raw is not None else unnamed,
                    _of_system(given, group, size),
                )
                _require_distinct(names[group])
    return names


def with_headings(names: Texts, context: Context) -> Texts:
    """Add the names in the headings of the log and of the input table, once those are read."""
    return {
        group: _filled(own, [name for name, _ in _columns(group, context)])
        for group, own in names.items()
    }


def read_units(given: schema.Plant, names: Texts, context: Context) -> Texts:
    """Read `plant.units`. What it leaves out is taken from the headings."""
    result = {}
    with at("units"):
        alike = isinstance(given.units, str)
        section = _section(dict.fromkeys(_GROUPS, given.units) if alike else given.units)
        for group, own in names.items():
            raw = _unless_resized(getattr(section, group), "units", group, len(own), context)
            with at(group):
                stated = _each(raw, group, own, _word, "", one_for_all=True)
            headed = [clean_label(unit) for _, unit in _columns(group, context)] or stated
            pairs = list(zip(stated, headed, strict=True))
            if other := next(((a, b) for a, b in pairs if a and b and a != b), None):
                context.note(
                    f"plant.units has {show(other[0])} where plant.{_TABLES[group]} has "
                    f"{show(other[1])}; no number is converted"
                )
            result[group] = tuple(a or b for a, b in pairs)
    return result


def read_limits(raw: Any, states: Sequence[str], context: Context) -> tuple[float | None, ...]:
    """Return the limit of each state, or None for a state without one."""
    with at("limits"):
        if isinstance(raw, Mapping):
            is_file = "file" in raw and "file" not in states
        else:
            is_file = not (raw is None or is_list(raw) or isinstance(raw, int | float | np.number))
        raw = read_vector(raw, context, "limits") if is_file and not _is_number(raw) else raw
        raw = _unless_resized(raw, "limits", "states", len(states), context)
        limits = list(_each(raw, "states", states, _limit, None, one_for_all=True))
        for keys, value in context.changes.items():
            if is_one_limit(keys):
                with at(keys[2]):
                    limits[_index(keys[2], "states", states)] = _limit(value)
    return tuple(limits)


def is_one_limit(keys: Sequence[str | int]) -> bool:
    """Tell whether an override names one state's limit, which it may whatever form the rest has."""
    return len(keys) == 3 and tuple(keys[:2]) == ("plant", "limits") and keys[2] != "file"


def _section(raw: object) -> schema.Quantities:
    if isinstance(raw, Mapping) and (odd := {"outputs", "sensors", "measurements"} & set(raw)):
        raise InputProblem("unknown key; did you mean 'readings'?", min(odd))
    return validate(schema.Quantities, {} if raw is None else raw)


def _unless_resized(raw: Any, key: str, group: str, size: int, context: Context) -> Any:
    """Drop a list that was written for a matrix which an override has given another size."""
    matrix = _GROUPS[group][0]
    changed = {keys[1:2] for keys in context.changes if keys[0] == "plant"}
    if (matrix,) in changed and (key,) not in changed and is_list(raw) and len(raw) != size:
        context.note(f"plant.{key} is not used for the {group}, since {matrix} has another size")
        return None
    return raw


def _each(
    raw: Any,
    group: str,
    names: Sequence[str],
    read: Callable[[Any], T],
    blank: T,
    one_for_all: bool = False,
) -> tuple[T, ...]:
    """Read a value for each member of a group, from a list, or a mapping by name or number."""
    size, values = len(names), dict[int, T]()
    if isinstance(raw, Mapping):
        for key, value in raw.items():
            with at(str(key)):
                if (index := _index(key, group, names)) in values:
                    raise InputProblem(f"{group[:-1]} {index + 1} is given twice; keep one of them")
                values[index] = read(value)
    elif raw is not None:
        items = as_list(raw)
        if len(items) == 1 and one_for_all:
            return (read(items[0]),) * size
        if len(items) != size:
            cure = f"give {'one for all, or ' * one_for_all}one per {_GROUPS[group][1]}"
            raise InputProblem(
                f"has {counted(len(items), 'item')}, but the plant has "
                f"{counted(size, group[:-1])}; {cure if size else 'remove it, or give B'}"
            )
        for index, item in enumerate(items):
            with at(index):
                values[index] = read(item)
    return tuple(values.get(index, blank) for index in range(size))


def _index(key: object, group: str, names: Sequence[str]) -> int:
    """Find a member by its name, or else by its number from 1, as in 2 or x2."""
    word = _word(key)
    if word and word in names:
        return names.index(word)
    number = word.removeprefix(_GROUPS[group][2])
    if number.isdecimal() and 1 <= int(number) <= len(names):
        return int(number) - 1
    known = list(filter(None, names))
    cure = f"use a number from 1 to {len(names)}, or "
    cure += f"one of {listing(known)}" if known else f"name them in plant.names.{group}"
    if match := closest(word, known):
        cure = f"did you mean {match!r}?"
    raise InputProblem(f"there is no {group[:-1]} {show(key)}; {cure}")


def _word(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return "" if value is None else clean_label(text(value))


def _is_number(value: object) -> bool:
    try:
        units.any_number(value)
    except InputProblem:
        return False
    return True


def _limit(value: object) -> float | None:
    return None if value is None or units.any_number(value) == math.inf else units.positive(value)


def _require_distinct(names: Sequence[str]) -> None:
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        if name and first.setdefault(name, index) != index:
            raise InputProblem(
                f"{show(name)} names both number {first[name] + 1} and number {index + 1}; "
                "give each its own name"
            )


def _filled(own: Sequence[str], defaults: Sequence[str]) -> tuple[str, ...]:
    """Fill the gaps in `own` from `defaults`, but repeat no name."""
    names, taken = list(own), set(own)
    for index, default in enumerate(map(clean_label, defaults)):
        if not names[index] and default not in taken:
            names[index] = default
            taken.add(default)
    return tuple(names)


def _of_system(given: schema.Plant, group: str, size: int) -> list[str]:
    """Return the labels of a python-control system, unless the scenario replaces that matrix."""
    kind = {"states": "state", "readings": "output", "inputs": "input"}[group]
    labels = getattr(given.system, f"{kind}_labels", None) or []
    if getattr(given, _GROUPS[group][0]) is not None or len(labels) != size:
        return []
    return ["" if _UNNAMED.fullmatch(label) else label for label in labels]


def _columns(group: str, context: Context) -> list[tuple[str, str]]:
    return context.columns.get(_TABLES.get(group, ""), [])
