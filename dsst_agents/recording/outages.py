"""When each process was out of action, according to the recorded events."""

from collections.abc import Iterable
from typing import NamedTuple

from dsst_agents.protocol.events import Event, Who
from dsst_agents.protocol.life import Lives, State, process_action


class Outage(NamedTuple):
    who: Who
    cause: State  # "killed" or "paused"
    start: int
    stop: int | None  # the tick at which it was brought back

    def covers(self, tick: int) -> bool:
        return self.start <= tick and (self.stop is None or tick < self.stop)


def outages(events: Iterable[Event]) -> list[Outage]:
    """`events` are ordered by tick."""
    lives = Lives()
    ended: list[Outage] = []
    current: dict[Who, Outage] = {}
    for event in events:
        action, at = process_action(event), event["at"]
        if action is None:
            continue
        for who in event[action]:
            before = lives[who]
            step = lives.apply(who, action)
            if step.state != before:
                if who in current:
                    ended.append(current.pop(who)._replace(stop=at))
                if step.state != "running":
                    current[who] = Outage(who, step.state, at, None)
            elif step.ends:  # a running process is replaced
                ended.append(Outage(who, "killed", at, at))
    return ended + list(current.values())
