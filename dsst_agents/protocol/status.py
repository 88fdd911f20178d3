"""The newest state of a live run, as `dsst status --json` prints it. Nodes count from 1."""

from typing import Literal, NotRequired, Required, TypedDict

from dsst_agents.protocol.events import LinkSettings, RecordedEvent
from dsst_agents.protocol.life import State
from dsst_agents.protocol.linkstats import Traffic
from dsst_agents.protocol.summary import Diagnosis, Incident, Rating

Health = Literal["good", "degraded", "silent", "cut", "unknown"]


class Process(TypedDict):
    pid: int | None
    state: State


Processes = dict[str, Process]  # by role


class NodeStatus(TypedDict, total=False):
    """A live run's state. Without the monitor, it has only the required and supervisor's keys."""

    id: Required[int]
    status: Required[str]
    reason: Required[str]
    label: str
    tick: int | None
    spoofed: bool
    captured: bool  # as in the summary
    forgers: list[int]
    two_faced: list[int]
    disagreement: float | None
    sensor_residual: float | None
    error: float | None
    bound: float | None
    residual: float | None
    suspects: list[int]
    one_of: list[int]
    premise: str
    alive: list[int]
    pid: int | None
    process: State


_Ends = TypedDict("_Ends", {"from": int, "to": int})


class LinkStatus(_Ends, Traffic):
    cut: bool  # at this tick
    flap: NotRequired[int]  # the ticks for which a cut is on, and then off, if it flaps
    health: Health


class ShownEvent(RecordedEvent, total=False):
    text: str  # only for the dashboard


class LoopStatus(TypedDict):
    node: int  # the first of `nodes`
    nodes: list[int]
    command_age: int | None  # in ticks; None while no command acts


class RunStatus(TypedDict, total=False):
    tick: Required[int | None]
    nodes: Required[list[NodeStatus]]
    name: str
    ticks: int | None
    dt: float
    speed: NotRequired[float | None]  # under `auto_speed`, the mean of the recent ticks, if any
    auto_speed: NotRequired[bool]
    truth: bool
    max_attacked: int
    signed: bool
    spoofed: list[int]
    captured: list[int]
    trusted: list[int]
    ended: bool
    events: list[ShownEvent]
    links: list[LinkStatus]
    diagnosis: Diagnosis | None
    incidents: list[Incident]
    failed_at: int | None
    rating: Rating
    control: LoopStatus  # only in a closed loop
    # From the monitor's process:
    age: float | None  # seconds by the wall clock since the newest tick arrived
    stale: bool
    controller_link: LinkSettings  # only in a closed loop
    waiting_for_plant: bool
    own_sensors: bool  # only if the nodes read their own
    recording: str | None
    sufficient_speed: NotRequired[float | None]  # as in the summary, from the recent ticks
    recording_error: str | None
    recording_outlook: str | None  # when the disk will be full, unless the run ends before
    web: str
    # From the supervisor:
    plant: Process
    monitor: Process
