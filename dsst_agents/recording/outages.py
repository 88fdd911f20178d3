"""When each process was out of action, according to the recorded events."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

ACTIONS = ("kill", "restart", "pause", "resume")


class Outage(NamedTuple):
    who: int | str  # a node, from 1, or "plant" or "monitor"
    cause: str  # "killed" or "paused"
    start: int
    stop: int | None  # the tick at which it was brought back

    def covers(self, tick: int) -> bool:
        return self.start <= tick and (self.stop is None or tick < self.stop)


def outages(events: Iterable[Mapping[str, Any]]) -> list[Outage]:
    """`events` are ordered by tick. A restart ends any outage; a resume ends only a pause."""
    ended: list[Outage] = []
    current: dict[int | str, Outage] = {}
    for event in events:
        at = event["at"]
        for action in ACTIONS:
            for who in event.get(action, ()):
                outage = current.get(who)
                if outage and outage.cause == "killed" and action != "restart":
                    continue
                if outage:
                    ended.append(current.pop(who)._replace(stop=at))
                if action in ("kill", "pause"):
                    current[who] = Outage(who, "killed" if action == "kill" else "paused", at, None)
                elif action == "restart" and not outage:
                    ended.append(Outage(who, "killed", at, at))  # it replaces a running process
    return ended + list(current.values())
