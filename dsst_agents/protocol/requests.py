"""What commands, the dashboard and the roles ask of the plant, the monitor and the supervisor."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.encoding import RoleMessage, Vocabulary
from dsst_agents.protocol.events import Event, Origin, Who
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR
from dsst_agents.protocol.status import Estimate, Processes, RunStatus

Reply = TypeVar("Reply")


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


@dataclass(frozen=True)
class Act(Request[int]):
    """A live event, as the user wrote it. The reply is the first tick that it affects."""

    peer, verb = PLANT, "act"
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
    """Records an action that was taken while the plant, which gives events ticks, was away."""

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


@dataclass(frozen=True)
class ActWithoutPlant(Request[Outcome]):
    """A live event, in case it concerns the plant or the plant is away."""

    peer, verb = SUPERVISOR, "act"
    event: JsonObject

    def read_reply(self, value: Any) -> Outcome:
        return Outcome(*value)


@dataclass(frozen=True)
class RunEnded(Request[None]):
    peer, verb = SUPERVISOR, "ended"
    ticks: int
