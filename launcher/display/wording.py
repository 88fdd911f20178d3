"""Short texts for durations, sets of nodes, events and warnings about a run."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, cast

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import DELAY_KEYS, one_of
from dsst_agents.protocol.events import Event, LinkSettings
from dsst_agents.protocol.presets import preset_name
from dsst_agents.protocol.reports import REASON_TEXT, Reason
from dsst_agents.protocol.status import NodeStatus, RunStatus
from dsst_agents.protocol.summary import FinalNode
from dsst_agents.recording.conditions import attacked, surplus, uncovered_now, why_uncovered
from dsst_agents.recording.measures import shown_status

_Attack = Literal["spoof", "clear", "capture", "release"]

_LISTED = 10  # items named in a list, so that it fits on a line; the rest are counted
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"))
_SHARES = ("loss", "duplicate", "reorder")
_PREMISES = {
    "usual": "",
    "moved": "no fixed set of s liars fits any more",
    "restarted": "the bound rests on a new start",
}


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1000:.3g} ms" if seconds < 1 else f"{float(f'{seconds:.3g}'):g} s"


def staleness(status: RunStatus) -> str:
    return f"No new tick has come for {duration(status['age'])}, so these estimates are that old."


def listing(items: Sequence[Any] | str) -> str:
    if isinstance(items, str):
        return items
    shown = (
        "-".join(map(str, item)) if isinstance(item, list) else str(item)
        for item in items[:_LISTED]
    )
    return ", ".join(shown) + (f" and {len(items) - _LISTED} more" if items[_LISTED:] else "")


def name_nodes(nodes: Sequence[int]) -> str:
    """Return a text such as "nodes 3, 8". Without the noun, one number would read as a count."""
    return f"node{'s' * (len(nodes) > 1)} {listing(nodes)}" if nodes else "none"


def node_remarks(node: NodeStatus | FinalNode) -> str:
    """Return the last column of a node's row. A monitor of an earlier release sends fewer keys."""
    undecided, premise = node.get("one_of"), node.get("premise", "usual")
    seen = (node.get("forgers"), "forge"), (node.get("two_faced"), "sign two readings")
    remarks = [
        "captured" if node.get("captured") and node["status"] == "down" else "",
        "spoofed" if node.get("spoofed") else "",
        node.get("reason"),
        f"{one_of(undecided)} lies" if undecided else "",
        *(f"saw {name_nodes(nodes)} {deed}" for nodes, deed in seen if nodes),
        _PREMISES.get(premise, premise),
    ]
    return "; ".join(filter(None, remarks))


def describe_event(event: Event | JsonObject) -> str:
    """Return a text such as "spoof 3, 8 (attack stealthy, size 5)"."""
    ignored = ("at", "origin", "interrupted_at", "ticks_to_recover")
    fields: JsonObject = dict(event)
    (action, target), *rest = ((k, v) for k, v in fields.items() if k not in ignored)
    if isinstance(target, Mapping) and (preset := preset_name(cast(LinkSettings, target))):
        target = preset
    elif isinstance(target, Mapping):
        settings = [(key, _with_unit(key, value)) for key, value in target.items()]
        rest, target = [*settings, *rest], True
    details = ", ".join(_detail(key, value) for key, value in rest if value is not False)
    text = action if target is True else f"{action} {listing(target)}"
    text += f" ({details})" if details else ""
    return text + (", from outside" if fields.get("origin") == "observed" else "")


def _with_unit(key: str, value: Any) -> Any:
    """Add the implied unit to a bare number in the settings of links or samples."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if key in DELAY_KEYS:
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
    if key in ("flap", "delay") and isinstance(value, int):  # attacks count these in ticks
        return f"{key} {value} ticks"
    if isinstance(value, float):
        return f"{key} {value:g}"
    return f"{key} {'unlimited' if value is None else value}"


def spoofed_after(events: Iterable[Event], before: Iterable[int] = ()) -> list[int]:
    return _after(events, before, "spoof", "clear")


def _after(
    events: Iterable[Event], before: Iterable[int], begin: _Attack, end: _Attack
) -> list[int]:
    nodes = set(before)
    for event in events:
        nodes = (nodes | set(event.get(begin, ()))) - set(event.get(end, ()))
    return sorted(nodes)


def too_many_spoofed(status: RunStatus, s: int) -> str:
    """Return a warning if the promise does not cover the spoofs and captures, and otherwise ""."""
    # The events are newer than the truth's flags, and they cover the pauses of a flapping attack.
    events = status.get("events", ())
    spoofed = spoofed_after(events, status.get("spoofed", ()))
    captured = _after(events, status.get("captured", ()), "capture", "release")
    warnings = []
    if uncovered := uncovered_now(status, captured):
        why = why_uncovered(status.get("signed", False))
        warnings.append(f"Captured: {name_nodes(uncovered)}. {why} Honest nodes may track a lie.")
        captured = [node for node in captured if node not in uncovered]
    if more := surplus(s, spoofed, captured):
        nodes = sorted({*spoofed, *captured})
        newest = [node for each in events for node in each.get("spoof", each.get("capture", ()))]
        last = [*dict.fromkeys(node for node in (*newest[::-1], *nodes) if node in nodes)][:more]
        cures = [
            f"`dsst {command} {' '.join(map(str, chosen))}`"
            for command, among in (("clear", spoofed), ("release", captured))
            if (chosen := sorted(set(last) & set(among)))
        ]
        warnings.append(
            f"{attacked(spoofed, captured).capitalize()}: {name_nodes(nodes)}. That is more than "
            f"s = {s} (security.max_attacked), so nodes may go lost, or track a lie. "
            f"{' with '.join(cures)} brings it back to {s}."
        )
    return " ".join(warnings)


def caution(status: RunStatus, s: int) -> str:
    """Explain why nodes are lost or soon may be, or return "" if all is well.

    The text holds no counts, so that it changes only when the cause does.
    """
    warning = too_many_spoofed(status, s)
    reasons = {node["reason"] for node in status["nodes"] if shown_status(node) == "lost"} - {""}
    if status.get("diagnosis") and not warning:  # the diagnosis explains it better
        reasons.discard(REASON_TEXT[Reason.UNEXPLAINED])
    parts = [f"Nodes are lost: {'; '.join(sorted(reasons))}." if reasons else "", warning]
    if REASON_TEXT[Reason.TOO_FEW] in reasons:
        if down := [node["id"] for node in status["nodes"] if node["status"] == "down"]:
            parts.append(f"Down: {name_nodes(down)}.")
        ends = ((link["from"], link["to"]) for link in status.get("links", ()) if link["cut"])
        if cut := sorted({(min(pair), max(pair)) for pair in ends}):
            parts.append(f"Cut: {listing(list(map(list, cut)))}.")
    return " ".join(filter(None, parts))
