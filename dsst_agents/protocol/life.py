"""A process's life, as one table.

The simulator, the plant's roster, the monitor, the supervisor and the control of containers all
read it, so an action means the same in every mode.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from dsst_agents.core.text import listed
from dsst_agents.errors import InputError
from dsst_agents.protocol.events import Event, Who

# "starting" is a process that the supervisor has yet to make.
State = Literal["starting", "running", "paused", "killed", "failed", "exited"]
Action = Literal["kill", "restart", "pause", "resume"]  # what an event can ask for
Cause = Action | Literal["crash", "exit"]  # and what a process can do unasked

ACTIONS: tuple[Action, ...] = ("kill", "restart", "pause", "resume")
ALIVE: tuple[State, ...] = ("running", "paused")


class Transition(NamedTuple):
    state: State
    ends: bool = False  # the process is gone, with all that it knew
    starts: bool = False  # a new one takes its place
    refused: bool = False  # a user who asks for it is told so; in a scenario it does nothing


_TABLE: dict[tuple[State, Cause], Transition] = {}
for _alive in ALIVE:
    _TABLE |= {
        (_alive, "kill"): Transition("killed", ends=True),
        (_alive, "restart"): Transition("running", ends=True, starts=True),
        (_alive, "pause"): Transition("paused"),
        (_alive, "resume"): Transition("running"),
        (_alive, "crash"): Transition("failed", ends=True),
        (_alive, "exit"): Transition("exited", ends=True),
    }
_ABSENT: tuple[State, ...] = ("starting", "killed", "failed", "exited")
for _absent in _ABSENT:
    _TABLE |= {
        (_absent, "kill"): Transition(_absent),
        (_absent, "restart"): Transition("running", starts=True),
        (_absent, "pause"): Transition(_absent, refused=True),
        (_absent, "resume"): Transition(_absent, refused=True),
        (_absent, "crash"): Transition(_absent),
        (_absent, "exit"): Transition(_absent),
    }


def transition(state: State, cause: Cause) -> Transition:
    return _TABLE[state, cause]


def permitted(role: str, state: State, action: Action) -> Transition:
    """Return the transition that a user asks of `role`. Raise InputError if it is refused."""
    step = transition(state, action)
    if step.refused:
        raise InputError(f"{role} is dead; bring it back with `dsst restart`")
    return step


def why_no_change(action: Action, states: Mapping[str, State]) -> str | None:
    """Say why `action` leaves all these roles as they are, or return None if it changes one."""
    if any(transition(state, action) != Transition(state) for state in states.values()):
        return None
    state = {"kill": "dead already", "pause": "paused already", "resume": "not paused"}[action]
    return f"{listed(list(states))} {'is' if len(states) == 1 else 'are'} {state}"


def revival(state: State) -> Action:
    """Return the action that makes a process run again."""
    return "resume" if state == "paused" else "restart"


class Lives:
    """The states of a run's processes. Each is `at_first` until something is done to it."""

    def __init__(self, at_first: State = "running") -> None:
        self._at_first = at_first
        self._states: dict[Who, State] = {}

    def __getitem__(self, who: Who) -> State:
        return self._states.get(who, self._at_first)

    def apply(self, who: Who, cause: Cause) -> Transition:
        step = transition(self[who], cause)
        self._states[who] = step.state
        return step


def process_action(event: Event) -> Action | None:
    return next((action for action in ACTIONS if action in event), None)


def process_event(action: Action, targets: Iterable[Who]) -> Event:
    event: Event = {}
    event[action] = list(targets)
    return event


def node_targets(targets: Iterable[Who]) -> set[int]:
    """Return the nodes among a process action's targets, from 0."""
    return {who - 1 for who in targets if isinstance(who, int)}
