"""Durations, sets of nodes and events as short text."""

from collections.abc import Mapping, Sequence
from typing import Any

from dsst_agents.core import delays
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import one_of
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.status import NodeStatus
from dsst_agents.protocol.summary import FinalNode

_LISTED = 10
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"))
_SHARES = ("loss", "duplicate", "reorder")
_PREMISES = {
    "usual": "",
    "moved": "no fixed set of s liars fits any more",
    "restarted": "the bound rests on a new start",
}


def duration(seconds: float | None) -> str:
    return (
        "-"
        if seconds is None
        else f"{seconds * 1000:.3g} ms"
        if seconds < 1
        else f"{float(f'{seconds:.3g}'):g} s"
    )


def listing(items: Sequence[Any] | str) -> str:
    if isinstance(items, str):
        return items
    shown = (
        "-".join(map(str, item)) if isinstance(item, list) else str(item)
        for item in items[:_LISTED]
    )
    return ", ".join(shown) + (f" and {len(items) - _LISTED} more" if items[_LISTED:] else "")


def name_nodes(nodes: Sequence[int]) -> str:
    """With the noun, since a lone number reads as a count."""
    return f"node{'s' * (len(nodes) > 1)} {listing(nodes)}" if nodes else "none"


def node_remarks(node: NodeStatus | FinalNode) -> str:
    """For the last column of a table of nodes. An earlier release's monitor has fewer keys."""
    undecided, premise = node.get("one_of"), node.get("premise", "usual")
    remarks = [
        "spoofed" if node.get("spoofed") else "",
        node.get("reason"),
        f"{one_of(undecided)} lies" if undecided else "",
        _PREMISES.get(premise, premise),
    ]
    return "; ".join(filter(None, remarks))


def describe_event(event: Event | JsonObject) -> str:
    """As in "spoof 3, 8 (attack stealthy, size 5)"."""
    ignored = ("at", "origin", "interrupted_at", "ticks_to_recover")
    fields: JsonObject = dict(event)
    (action, target), *rest = ((k, v) for k, v in fields.items() if k not in ignored)
    if isinstance(target, Mapping):
        settings = [(key, _with_unit(key, value)) for key, value in target.items()]
        rest, target = [*settings, *rest], True
    details = ", ".join(_detail(key, value) for key, value in rest if value is not False)
    text = action if target is True else f"{action} {listing(target)}"
    text += f" ({details})" if details else ""
    return text + (", from outside" if fields.get("origin") == "observed" else "")


def _with_unit(key: str, value: Any) -> Any:
    """A setting of links or samples, with the unit that a bare number has."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if key in delays.KEYS:
        return duration(value)
    if key in _SHARES:
        return f"{100 * value:g}%"
    if key == "bandwidth":
        size, prefix = next((each for each in _PREFIXES if value >= each[0]), (1, ""))
        return f"{value / size:g} {prefix}bit/s"
    return value


def _detail(key: str, value: Any) -> str:
    if value is True:
        return key.replace("_", " ")
    if isinstance(value, list):
        return f"{key} {listing(value)}"
    if key in ("flap", "delay") and isinstance(value, int):  # of a spoof
        return f"{key} {value} ticks"
    if isinstance(value, float):
        return f"{key} {value:g}"
    return f"{key} {'unlimited' if value is None else value}"
