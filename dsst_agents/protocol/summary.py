"""A finished run, as `dsst summary --json` prints it. docs/recordings.md describes every key."""

from typing import Literal, NotRequired, TypedDict

from dsst_agents.protocol.chunks import Clock
from dsst_agents.protocol.events import RecordedEvent, Who
from dsst_agents.protocol.linkstats import Traffic
from dsst_agents.protocol.sensing import Fate

Cause = Literal["model", "attack", "either"]
Remedy = Literal["noise", "quantisation", "offset", "gain", "dynamics"]


class Misfit(TypedDict):
    node: int  # from 1
    residual: float | None  # a root mean square, in the sensor's unit; None if not finite
    factor: float | None  # over what the declared noise allows; None if none is declared


class Diagnosis(TypedDict):
    """Why nodes could not explain the data. docs/diagnosis.md describes every key."""

    cause: Cause
    since: int
    until: int  # the last tick at which a node could not explain the data
    misfits: list[Misfit]  # the worst first
    remedy: Remedy | None  # what would make the readings fit, if they are honest
    declare: dict[str, float | list[float]]  # that remedy, by the scenario's dotted keys
    text: str


class FinalNode(TypedDict):
    id: int
    label: str
    live: bool
    status: str
    reason: str
    error: float | None
    relative_error: float | None
    disagreement: float | None
    sensor_residual: float | None
    bound: float | None
    suspects: list[int]
    one_of: list[int]
    forgers: list[int]
    two_faced: list[int]
    premise: str
    spoofed: bool
    captured: bool  # if so, all that it reported but its status and reason is set aside


class Recovery(RecordedEvent):
    interrupted_at: int | None
    ticks_to_recover: int | None


class Gap(TypedDict):
    """Nothing is recorded of this role from tick `start` to before `stop`."""

    who: Who
    start: int
    stop: int


class TotalTraffic(Traffic):
    bytes_per_tick: float | None


_Ends = TypedDict("_Ends", {"from": int | None, "to": int})


class LinkSummary(_Ends, TotalTraffic):
    pass


class MissedDeadlines(TypedDict):
    count: int
    share: float | None
    plant: int


Kind = Literal[
    "failure",
    "promise",
    "outside-bound",
    "beyond-model",
    "lying-node",
    "sensor",
    "one-of",
    "unconfirmed",
    "unexplained",
    "split",
    "lost",
    "down",
    "gap",
]  # the most urgent first
Charge = Literal["forged", "two-faced", "named", "one-of"]  # what one node can say of another


class Part(TypedDict):
    """What one part of a split network believed at the last tick of the split."""

    nodes: list[int]
    status: str  # of its node with the smallest bound, as are the estimate and the bound
    suspects: list[int]
    estimate: list[float | None]
    bound: float | None


_Ticks = TypedDict("_Ticks", {"from": int, "to": int})


class Incident(_Ticks):
    """Something that went wrong. docs/incidents.md describes every key."""

    kind: Kind
    nodes: list[int]
    size: float | None
    sigmas: float | None  # the size over the standard deviation of the sensor's noise
    ongoing: bool
    reading: int | None  # the row of C at fault, from 1
    state: int | None  # the state at fault, from 1
    text: str
    parts: NotRequired[list[Part]]
    times: NotRequired[int]  # how often it happened, if it recurred while a cut flapped
    witnesses: NotRequired[dict[Charge, list[int]]]  # the nodes that said so


class Excess(_Ticks):
    """A state or a reading in which the true plant went beyond the declared errors."""

    state: int | None  # from 1
    reading: int | None  # the row of C, from 1
    name: str
    ticks: int  # how many, of those from `from` to `to`
    size: float | None  # the largest excess, in its own unit; None if it has overflowed


class SensorUse(TypedDict):
    """How a node fared that read its own sensor."""

    node: int
    readings: dict[Fate, int]
    skew: float | None  # the largest difference from a neighbour's clock, in seconds


Rating = Literal["good", "caution", "bad"]
Outcome = Literal["holds", "saturates", "diverges", "fails"]


class Control(TypedDict):
    node: int  # the first of `nodes`
    nodes: list[int]
    cost: float | None  # None if it has overflowed
    outcome: Outcome
    failed_at: int | None
    commanded_share: float
    median_command_age: float | None


class Summary(TypedDict):
    ok: bool
    rating: Rating
    verdict: str
    incidents: list[Incident]
    failed_at: int | None  # the tick at which the plant left its limits or began to diverge
    name: str
    clock: Clock
    tracker: str
    ticks: int
    dt: float
    ended: bool
    truth: bool
    max_attacked: int
    signed: bool
    spoofed: list[int]
    captured: list[int]
    nodes: list[FinalNode]
    bound_violations: int
    bound_violations_beyond_s: int
    promises_broken: int
    diagnosis: Diagnosis | None
    tracking_share: float | None
    alert_limit: float | None
    availability: float | None  # None without an alert limit
    first_all_tracking: int | None
    median_error: float | None
    median_bound: float | None
    median_size: float | None
    max_error: float | None
    disagreement: float | None
    events: list[Recovery]
    links: list[LinkSummary]
    totals: TotalTraffic
    missed_deadlines: MissedDeadlines
    speed: float | None  # under `auto_speed`, the mean; None without deadlines
    auto_speed: bool
    sufficient_speed: float | None  # None if the machine kept up
    late_samples: int
    # The arrays that a plug-in or a rival sent, and their bytes; None for any other estimator
    payloads: int | None
    payload_bytes: int | None
    gaps: list[Gap]
    notes: list[str]
    control: NotRequired[Control]  # of a closed loop
    beyond_model: NotRequired[list[Excess]]  # of a run with `plant.actual`
    sensors: NotRequired[list[SensorUse]]  # of a run with `plant.source`
    recording: NotRequired[str | None]  # from the commands that make one
