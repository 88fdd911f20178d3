"""Tell as one incident what a flapping cut brings about again and again."""

import math
from collections.abc import Hashable, Sequence

from dsst_agents.environment.links import LinkTable
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.summary import Incident
from dsst_agents.recording.names import Names


def join_repeats(found: list[Incident], meta: Meta, events: Sequence[Event]) -> list[Incident]:
    """Join the splits, or the stretches of being lost, that recur alike while cuts flap.

    The joined incident runs from the first to the last, and otherwise describes the last.
    """
    if not (spans := _flapping(meta, events)):
        return found
    alike: dict[Hashable, list[Incident]] = {}
    for index, each in enumerate(found):
        span = next((span for span in spans if span[0] <= each["from"] < span[1]), None)
        groups = tuple(tuple(part["nodes"]) for part in each.get("parts", ()))
        recurs = span and each["kind"] in ("split", "lost")
        key = (span, each["kind"], tuple(each["nodes"]), groups) if recurs else index
        alike.setdefault(key, []).append(each)
    return [_joined(same, Names(meta)) if same[1:] else same[0] for same in alike.values()]


def _joined(same: list[Incident], names: Names) -> Incident:
    first, last = same[0]["from"], same[-1]
    text = (
        f"While a cut flapped, that happened {len(same)} times {names.period(first, last['to'])}."
    )
    return {**last, "from": first, "times": len(same), "text": f"{last['text']} {text}"}


def _flapping(meta: Meta, events: Sequence[Event]) -> list[tuple[int, float]]:
    """Return the start and the stop of each stretch of ticks in which some cut flaps."""
    if not any("cut" in event and "flap" in event for event in events):
        return []
    table = LinkTable.of_run(meta, ())
    flapping: set[tuple[int, int]] = set()
    spans: list[tuple[int, float]] = []
    for event in sorted(events, key=lambda event: event["at"]):
        before, changes = bool(flapping), table.changes(event)
        table.apply(event)
        flapping -= changes.keys()
        flapping |= {link for link, settings in changes.items() if "flap" in settings}
        if flapping and not before:
            spans.append((event["at"], math.inf))
        elif before and not flapping:
            spans[-1] = spans[-1][0], event["at"]
    return spans
