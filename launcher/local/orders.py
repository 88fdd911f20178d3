"""What the supervisor and the fork server say to each other, as lines of JSON."""

import json
from typing import NamedTuple

from dsst_agents.protocol.life import Action, State

OBEYED = "obeyed"  # the line that follows the news of an order


class Order(NamedTuple):
    action: Action
    roles: list[str]


class News(NamedTuple):
    role: str
    pid: int | None
    state: State
    unasked: bool = False


def to_line(message: Order | News) -> bytes:
    return json.dumps(message._asdict()).encode() + b"\n"
