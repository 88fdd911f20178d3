"""The messages between the supervisor and the fork server, which travel as lines of JSON."""

import json
import signal
import sys
from typing import NamedTuple

from dsst_agents.protocol.life import Action, State

DONE = "done"  # the line that follows the state changes that a command caused
FORK = "--fork"  # tells the fork server that it may fork nodes


class Command(NamedTuple):
    action: Action
    roles: list[str]


class StateChange(NamedTuple):
    role: str
    pid: int | None
    state: State
    unasked: bool = False  # the process ended without a command
    crash: str | None = None  # the fatal signal, unless it is one that people send


def python(module: str, *arguments: str) -> list[str]:
    """Return a command line for `module`. A crash prints its traceback, even from a plug-in."""
    return [sys.executable, "-P", "-X", "faulthandler", "-m", module, *arguments]


def describe_signal(number: int) -> str:
    return f"{signal.strsignal(number) or 'Unknown'} (signal {number})"


def to_line(message: Command | StateChange) -> bytes:
    return json.dumps(message._asdict()).encode() + b"\n"
