"""The names of the roles, and the settings in a role's folder."""

from typing import Literal, NotRequired, TypedDict

from dsst_agents.protocol.chunks import Clock, Meta
from dsst_agents.protocol.events import Who
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.sensing import OutputSettings, SourceSettings

PLANT, MONITOR, CONTROL, SUPERVISOR = "plant", "monitor", "control", "supervisor"

Speed = float | Literal["auto"]  # as `--speed` gives it


def with_speed(meta: Meta, speed: Speed) -> Meta:
    """Return the settings of a run in real time at this speed."""
    if speed == "auto":
        return {**meta, "auto_speed": True}
    return meta if speed == 1 else {**meta, "speed": speed}


def role_name(who: Who) -> str:
    """The role of a node, numbered from 1; "plant" and "monitor" name themselves."""
    return who if isinstance(who, str) else f"node-{who}"


def node_index(name: str) -> int | None:
    """From 0; None for a role that is not a node."""
    return int(name[5:]) - 1 if name.startswith("node-") else None


class WebSettings(TypedDict):
    listen: str  # host:port
    token: str
    hosts: NotRequired[list[str]]  # further names under which the dashboard answers


class RoleSettings(TypedDict, total=False):
    # Every role has these three.
    clock: Clock
    fingerprint: str
    batch: int  # ticks in a message to the monitor

    probe: float  # seconds between the checks of a connection that it dials; 0 for none
    speed: float  # as in `Meta`
    auto_speed: bool  # likewise
    phases: int  # with `auto_speed`: the rounds of messages in a tick
    epoch: int  # names the run, where a supervisor has chosen that
    state: str  # the plant's folder for its journal
    record: str  # the monitor's: the recording with `epoch`, or else the folder of recordings
    web: WebSettings
    commands: dict[Action, str]  # what to type instead, without a supervisor; "{role}" is filled in
    # Where nodes read their own sensors:
    schedule: tuple[int, float, float, int | None]  # every role's: a `Schedule`
    source: SourceSettings  # a node's
    output: OutputSettings  # likewise
