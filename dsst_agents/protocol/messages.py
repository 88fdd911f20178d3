"""The messages between the plant, the monitor and a node's process. Nodes count from 0.

An `epoch` names the run, and is None until the sender knows it. Times are on the plant's clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dsst_agents.core.packing import pack
from dsst_agents.protocol.chunks import Chunk, LinksChunk
from dsst_agents.protocol.encoding import RoleMessage, Vocabulary
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.frames import Sample
from dsst_agents.protocol.sensing import Fate

PING_EVERY = 0.5  # seconds by which a tick may outlast `dt` under `--speed auto` without a `Ping`

# From a node to the plant


@dataclass(frozen=True)
class Hello(RoleMessage):
    """A node's greeting, which it repeats for as long as the plant is silent."""

    kind = "hello"
    identity: bytes  # see `frames.identity`
    boot: bytes  # random, and new with each process
    epoch: int | None
    tick: int  # the newest that the node has heard of, or -1


@dataclass(frozen=True)
class Done(RoleMessage):
    """The node has finished this tick. At a fixed speed it says so only now and then."""

    kind = "done"
    tick: int


@dataclass(frozen=True)
class Sent(RoleMessage):
    """Under `--speed auto`: the node has sent its frames of a round that is not a tick's last."""

    kind = "sent"
    round: int


@dataclass(frozen=True)
class Command(RoleMessage):
    """A command for the actuator, computed from a controlling node's estimate of this tick."""

    kind = "command"
    epoch: int
    tick: int
    u: list[float]


NODE_TO_PLANT = Vocabulary(Hello, Done, Sent, Command)

# From the plant to a node


@dataclass(frozen=True)
class Welcome(RoleMessage):
    kind = "welcome"
    sent: float


@dataclass(frozen=True)
class Refused(RoleMessage):
    kind = "refused"
    reason: str


@dataclass(frozen=True)
class Ticks(RoleMessage):
    """The node's own samples for one tick, or under `lockstep` for several."""

    kind = "ticks"
    epoch: int
    seed: int  # of the link models
    start: int
    due: float
    sent: float
    samples: Sequence[Sequence[Sample]]  # for each tick
    links: dict[int, LinkSettings] | None  # by sender; None while they stay as they are
    peers: list[int] | None  # under `lockstep`, the neighbours whose frames to wait for
    # A tick, and the inputs applied from then on that the node lacks, unless they are known ahead
    inputs: Sequence[Any] | None = None
    # Each `ForcedResponse` from that tick on; a plant of an earlier release sends none
    responses: Sequence[Any] = ()
    # Only to a captured node: its `Capture`, and the `AdversaryView` of each tick
    orders: Sequence[Any] = ()
    period: float = 0.0  # under `--speed auto`, the seconds that the tick will last at least

    def to_bytes(self) -> bytes:
        *fields, inputs, responses, orders, period = vars(self).values()
        optional = [inputs, responses, orders, period]
        while optional and not optional[-1]:
            optional.pop()
        return pack((self.kind, *fields, *optional))


@dataclass(frozen=True)
class Gone(RoleMessage):
    """Under `lockstep`: wait no longer for this neighbour."""

    kind = "gone"
    node: int


@dataclass(frozen=True)
class Proceed(RoleMessage):
    """The answer to `Sent`: this round of messages may begin."""

    kind = "proceed"
    round: int


@dataclass(frozen=True)
class Ping(RoleMessage):
    """A message without content. If the plant cannot send it, the node has died."""

    kind = "ping"


@dataclass(frozen=True)
class Stop(RoleMessage):
    kind = "stop"


PLANT_TO_NODE = Vocabulary(Welcome, Refused, Ticks, Gone, Proceed, Ping, Stop)

# To the monitor


@dataclass(frozen=True)
class ForRecording(RoleMessage):
    epoch: int | None


@dataclass(frozen=True)
class Reports(ForRecording):
    kind = "reports"
    records: bytes
    details: bytes | None = None  # a node of an earlier release sends none
    remarks: bytes | None = None  # as in `ReportsChunk`

    def to_bytes(self) -> bytes:
        *fields, remarks = vars(self).values()
        return pack((self.kind, *fields, remarks) if remarks else (self.kind, *fields))


@dataclass(frozen=True)
class LinkCounts(ForRecording):
    kind = "links"
    pid: int
    chunk: LinksChunk
    mark: int | None = None  # asks for `Stored`; an earlier release sends none


@dataclass(frozen=True)
class Waiting(ForRecording):
    """The node does not hear the plant."""

    kind = "waiting"
    pid: int


@dataclass(frozen=True)
class Leaving(ForRecording):
    kind = "bye"


@dataclass(frozen=True)
class OwnReadings(ForRecording):
    """What a node has taken from its own source since its last such message, up to `tick`."""

    kind = "readings"
    tick: int
    ticks: list[int]
    values: bytes  # a row of float64 for each of `ticks`
    fates: dict[Fate, int]  # as in `ReadingsChunk`, as is `skew`
    skew: dict[int, float]


NODE_TO_MONITOR = Vocabulary(Reports, LinkCounts, Waiting, Leaving, OwnReadings)


@dataclass(frozen=True)
class Record(ForRecording):
    kind = "chunk"
    chunk: Chunk
    mark: int | None = None  # as in `LinkCounts`


@dataclass(frozen=True)
class Sync(ForRecording):
    """Asks for the answer `Synced` once these nodes' reports of `tick` have come."""

    kind = "sync"
    tick: int
    nodes: list[int]


@dataclass(frozen=True)
class End(ForRecording):
    """Close the recording, and say `Closed`, once these nodes have left."""

    kind = "end"
    ticks: int
    nodes: list[int]


PLANT_TO_MONITOR = Vocabulary(Record, Sync, End)

# From the monitor


@dataclass(frozen=True)
class Fresh(RoleMessage):
    """This monitor has just started, so the plant repeats the events."""

    kind = "new"


@dataclass(frozen=True)
class Synced(RoleMessage):
    kind = "synced"
    tick: int


@dataclass(frozen=True)
class Reached(RoleMessage):
    """Under `--speed auto`: the monitor has read the first report of this tick."""

    kind = "reached"
    tick: int


@dataclass(frozen=True)
class Closed(RoleMessage):
    kind = "ended"


@dataclass(frozen=True)
class Farewell(RoleMessage):
    """The answer to `Leaving`: all that the node sent has come."""

    kind = "bye"


@dataclass(frozen=True)
class Stored(RoleMessage):
    """The message with this `mark` is in the recording, as is all that came before it."""

    kind = "stored"
    mark: int
    connection: bytes  # names the one on which it came


FROM_MONITOR = Vocabulary(Fresh, Synced, Reached, Closed, Farewell, Stored)
