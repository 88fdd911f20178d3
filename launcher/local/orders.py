"""What the supervisor and the fork server say to each other, as lines of JSON."""

import json
import signal
import sys
from typing import NamedTuple

from dsst_agents.protocol.life import Action, State

OBEYED = "obeyed"  # the line that follows the news of an order
FORK = "--fork"  # tells the fork server that it may fork nodes


class Order(NamedTuple):
    action: Action
    roles: list[str]


class News(NamedTuple):
    role: str
    pid: int | None
    state: State
    unasked: bool = False
    crash: str | None = None  # the fatal signal, unless it is one that people send


def python(module: str, *arguments: str) -> list[str]:
    """The command for a run's process. If it crashes, it says where, which may be in a plug-in."""
    return [sys.executable, "-P", "-X", "faulthandler", "-m", module, *arguments]


def describe_signal(number: int) -> str:
    return f"{signal.strsignal(number) or 'Unknown'} (signal {number})"


def to_line(message: Order | News) -> bytes:
    return json.dumps(message._asdict()).encode() + b"\n"
