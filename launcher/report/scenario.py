"""A recording's scenario as the report shows it, and how several differ."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dsst_agents.protocol.chunks import Meta
from dsst_agents.scenario import dump_scenario

_MOST_ITEMS = 2500  # in a list or matrix that is written out
_SHORT = 60  # characters of a value that fit in a table


def scenario_text(meta: Meta) -> str:
    """YAML, with a note in place of each matrix or log that is too large to read."""
    document = _abridged(meta["scenario"])
    if isinstance(note := document.get("events"), str):
        del document["events"]
        return f"{dump_scenario(document)}events: {note}\n"
    return dump_scenario(document)


def _abridged(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, list):
        size = sum(len(row) if isinstance(row, list | dict) else 1 for row in value)
        if size > _MOST_ITEMS:
            return f"{len(value)} rows left out; `dsst export DIR FILE.yaml` writes them"
    return value


def differences(metas: Sequence[Meta]) -> list[dict[str, str]]:
    """For each run, its values of the settings on which the runs are not agreed."""
    settings = [dict(_flat({**meta["scenario"], "clock": meta["clock"]})) for meta in metas]
    columns: list[dict[str, str]] = [{} for _ in metas]
    for key in dict.fromkeys(key for each in settings for key in each):
        values = [each.get(key, "-") for each in settings]
        variants = list(dict.fromkeys(values))
        if len(variants) > 1:
            for column, value in zip(columns, values, strict=True):
                long = f"variant {variants.index(value) + 1}"
                column[key] = value if len(value) <= _SHORT else long
    return columns


def _flat(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)
