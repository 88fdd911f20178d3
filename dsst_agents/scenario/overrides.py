"""Changing values of a scenario by their dotted keys, before it is checked."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsst_agents.errors import InputError
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import InputProblem, KeyPath, at, counted, show

# A single word can be short for a mapping: `graph: ring` means `graph: {kind: ring}`.
_SHORTHANDS = {"graph": "kind", "links": "preset", "link": "preset"}
_WITH_FILES = ("plant", "network", "estimator", "controller")  # these may name data files


def parse_override(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE, with the value written as in a scenario file.

    >>> parse_override("plant.noise.measurement=1e-3")
    ('plant.noise.measurement', 0.001)
    """
    key, equals, value = text.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"{show(text)} is not KEY=VALUE; write it as plant.noise.measurement=1e-3")
    try:
        return key.strip(), parse_yaml(value)[0]
    except InputProblem as problem:
        raise InputError(f"the value in {show(text)}: {problem.message}") from None


def key_path(key: str) -> KeyPath:
    return tuple(int(p) if p.isdecimal() and len(p) < 10 else p for p in str(key).split("."))


def resolve_files(path: KeyPath, value: Any, folder: Path) -> Any:
    """Look in the working folder for a data file that is not beside the scenario."""
    if isinstance(value, Mapping):
        return {key: resolve_files((*path, key), item, folder) for key, item in value.items()}
    if path[0] not in _WITH_FILES or not isinstance(value, str | os.PathLike):
        return value
    file = os.fspath(value).partition(":")[0]  # a variable's name may follow
    if Path(file).suffix and os.path.isfile(file) and not os.path.exists(folder / file):
        return os.path.abspath(value)
    return value


def without_old_log(raw: Mapping[str, Any], changes: Mapping[KeyPath, Any]) -> Mapping[str, Any]:
    """Drop a log that a source replaces, and the clock times of one that anything replaces."""
    plant = raw.get("plant")
    sourced = any(keys[:2] == ("plant", "source") and changes[keys] is not None for keys in changes)
    replaced = sourced or ("plant", "log") in changes or ("plant", "log", "file") in changes
    if not (replaced and isinstance(plant, Mapping) and plant.get("log") is not None):
        return raw
    old = ["start", "clock_shifts", *["log"] * sourced]
    if isinstance(plant.get("log_format"), Mapping) and plant["log_format"].get("inputs"):
        old.append("input")  # it was read from that log too
    return {**raw, "plant": {k: v for k, v in plant.items() if k not in old}}


def overridden(node: Any, path: KeyPath, value: Any, parent: str | int = "") -> Any:
    """Return a copy of `node` with `value` at `path`. The original is not changed."""
    if not path:
        return value
    key, rest = path[0], path[1:]
    if isinstance(node, str) and parent in _SHORTHANDS:
        node = {_SHORTHANDS[str(parent)]: node}
    if node is None:
        node = [] if isinstance(key, int) else {}
    if isinstance(node, Mapping):
        with at(key):
            return {**node, key: overridden(node.get(key), rest, value, key)}
    if not is_list(node):
        raise InputProblem(f"is {show(node)}, which has no part {key!r}; set it as a whole")
    items = as_list(node)
    if not isinstance(key, int) or key > len(items) or (rest and key == len(items)):
        raise InputProblem(
            f"is a list of {counted(len(items), 'item')} and has no item {key!r}; "
            "items are counted from 0"
        )
    with at(key):
        items[key : key + 1] = [overridden(items[key] if rest else None, rest, value, key)]
    return items
