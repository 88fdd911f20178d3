"""What commands, the dashboard and the roles ask of the plant, the monitor and the supervisor."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, NotRequired, Self, TypedDict, TypeVar

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.encoding import RoleMessage, Vocabulary
from dsst_agents.protocol.events import Event, Origin, Who
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR
from dsst_agents.protocol.status import Processes, RunStatus

Reply = TypeVar("Reply")
UNKNOWN_REQUEST = "unknown request"  # how every release begins its refusal of a later one's verb


@dataclass(frozen=True)
class Ask(RoleMessage):
    """The envelope of a `Request`."""

    kind = "ask"
    number: int
    verb: str
    argument: object


@dataclass(frozen=True)
class Answer(RoleMessage):
    kind = "answer"
    number: int
    error: str | None
    value: object


ASKS = Vocabulary(Ask)
ANSWERS = Vocabulary(Answer)


@dataclass(frozen=True)
class Request(Generic[Reply]):
    """The base of all requests. It travels as None, as its one field, or as a list of fields."""

    peer: ClassVar[str]
    verb: ClassVar[str]

    def to_argument(self) -> object:
        values = list(vars(self).values())
        return values if len(values) > 1 else next(iter(values), None)

    @classmethod
    def from_argument(cls, argument: object) -> Self:
        count = len(fields(cls))
        values = argument if count > 1 else [argument] * count
        if not isinstance(values, list) or len(values) != count:
            raise InputError(f"a malformed request {cls.verb!r}; use the same release everywhere")
        return cls(*values)

    def read_reply(self, value: Any) -> Reply:
        return value


class ActionReply(TypedDict):
    """What a live action did, as `--json` and the HTTP API give it."""

    tick: int | None  # the first that it affects; None if no role is there to say
    changed: bool
    note: str | None  # why it changed nothing


def action_reply(tick: int | None, why_no_change: str | None = None) -> ActionReply:
    note = f"Nothing has changed: {why_no_change}." if why_no_change else None
    return {"tick": tick, "changed": note is None, "note": note}


@dataclass(frozen=True)
class Act(Request[int]):
    """A live event, as the user wrote it. The reply is the first tick that it affects."""

    peer, verb = PLANT, "act"
    event: JsonObject


@dataclass(frozen=True)
class Perform(Request[ActionReply]):
    """`Act` with a fuller reply, which an earlier release's client would misread."""

    peer, verb = PLANT, "perform"
    event: JsonObject


@dataclass(frozen=True)
class Feed(Request[int]):
    """The readings of the next tick. The reply is that tick."""

    peer, verb = PLANT, "feed"
    readings: Array


@dataclass(frozen=True)
class FeedWithInput(Request[int]):
    """`Feed` with the input. An earlier release's plant refuses it, and so drops no input."""

    peer, verb = PLANT, "feed with input"
    readings: Array
    u: Array  # applied since the last feed


@dataclass(frozen=True)
class GetNextTick(Request[int]):
    peer, verb = PLANT, "next tick"


@dataclass(frozen=True)
class FeedTick(Request[bool]):
    """The readings of one tick. The reply is False if that tick had been fed, and nothing is done.

    So it can be repeated, which the earlier releases' `Feed` and `FeedWithInput` cannot.
    """

    peer, verb = PLANT, "feed tick"
    tick: int
    readings: Array
    u: Array | None


class Estimate(TypedDict):
    """A node's newest report."""

    tick: int
    status: str
    state: Array
    bound: float
    suspects: list[int]
    state_bound: NotRequired[Array]
    input_estimate: NotRequired[Array]
    one_of: NotRequired[list[int]]
    premise: NotRequired[str]
    age: NotRequired[float]  # seconds of the wall clock since the monitor got it
    stale: NotRequired[bool]


@dataclass(frozen=True)
class GetStatus(Request[RunStatus]):
    peer, verb = MONITOR, "status"


@dataclass(frozen=True)
class GetEstimate(Request[Estimate | None]):
    peer, verb = MONITOR, "estimate"
    node: int  # from 1


@dataclass(frozen=True)
class GetDetailedEstimate(Request[Estimate | None]):
    """Asks for an estimate with more keys, which an earlier release's client would refuse."""

    peer, verb = MONITOR, "detailed estimate"
    node: int


@dataclass(frozen=True)
class RecordEvent(Request[int]):
    """Records an event that did not pass through the plant. The default `at` is the next tick."""

    peer, verb = MONITOR, "event"
    event: Event
    origin: Origin


@dataclass(frozen=True)
class GetProcesses(Request[Processes]):
    peer, verb = SUPERVISOR, "processes"


@dataclass(frozen=True)
class Signal(Request[None]):
    peer, verb = SUPERVISOR, "signal"
    action: Action
    targets: list[Who]


class Outcome(NamedTuple):
    tick: int | None  # None if no role is there to say
    done: bool  # False: ask the plant
    why_no_change: str | None = None


@dataclass(frozen=True)
class ActWithoutPlant(Request[Outcome]):
    """A live event, in case it concerns the plant or the plant is away."""

    peer, verb = SUPERVISOR, "act"
    event: JsonObject

    def read_reply(self, value: Any) -> Outcome:
        return Outcome(*value)


@dataclass(frozen=True)
class RunEnded(Request[None]):
    """The supervisor then makes sure that a monitor runs, to take what the roles have kept."""

    peer, verb = SUPERVISOR, "ended"
    ticks: int
