"""The difference between neighbours' clocks, and the network that drops frames beyond its limit.

Each message begins with the time at which it left, and with the least recent delay that its sender
has seen from the receiver. Each is read from one clock. If the neighbour's clock is ahead by theta,

    delay in = latency - theta,    delay out = latency + theta.

No latency is negative, so  -(least delay in) <= theta <= least delay out. A neighbour whose theta
must be beyond the limit is not listened to. Its link is then as if cut, which a neighbour that
lies about the time could achieve by silence too.
"""

import math
import struct
import time
from collections import deque
from collections.abc import Iterable, Mapping

from dsst_agents.node.node import Node
from dsst_agents.runtime.node.neighbours import Inbox, SocketNetwork

_PREFIX = struct.Struct("<dd")
# Frames over which the least delay is taken. A few suffice to find one that was read at once, and a
# clock that has been set right is believed again after so many.
_RECENT = 8
_SILENT = 12  # ticks after which a neighbour's clock is no longer known
_RESOLUTION = 1e-6 + time.get_clock_info("time").resolution  # with the rounding of a float


class Skew:
    """What one node knows of its neighbours' clocks. Times are seconds of the wall clock."""

    def __init__(self, senders: Iterable[int], limit: float) -> None:
        self._limit = limit + _RESOLUTION
        self._delays: dict[int, deque[float]] = {j: deque(maxlen=_RECENT) for j in senders}
        self._delay_out = dict.fromkeys(self._delays, math.nan)
        self._heard = dict.fromkeys(self._delays, -math.inf)  # the tick

    def note(self, sender: int, delay_in: float, delay_out: float, tick: int) -> None:
        self._delays[sender].append(delay_in)
        self._delay_out[sender], self._heard[sender] = delay_out, tick

    def delay_in(self, neighbour: int) -> float:
        """Return the least recent delay from a neighbour, or NaN if it has not been heard."""
        return min(self._delays.get(neighbour, ()), default=math.nan)

    def agrees(self, sender: int) -> bool:
        """A sender that has not said what it sees must have a delay within the limit by itself."""
        delay_in, delay_out = self.delay_in(sender), self._delay_out[sender]
        if math.isnan(delay_out):
            return abs(delay_in) <= self._limit
        return min(delay_in, delay_out) >= -self._limit

    def offsets(self, tick: int) -> dict[int, float]:
        """Estimate theta for the neighbours that are heard, unless more frames may clear them."""
        found = {}
        for j in self._lately_heard(tick):
            delay_in, delay_out = self.delay_in(j), self._delay_out[j]
            proved = delay_in < -self._limit or delay_out < -self._limit
            if proved or len(self._delays[j]) == _RECENT:
                found[j] = -delay_in if math.isnan(delay_out) else delay_out / 2 - delay_in / 2
        return found

    def any_agrees(self, tick: int) -> bool:
        return any(map(self.agrees, self._lately_heard(tick)))

    def _lately_heard(self, tick: int) -> list[int]:
        return [j for j, last in self._heard.items() if tick - last <= _SILENT]


def _since(sent: float) -> float:
    return time.time() - sent


class TimedInbox(Inbox):
    """Measures each sender's clock, and keeps only the frames of those that agree."""

    def __init__(self, node: Node, skew: Skew) -> None:
        super().__init__(node)
        self.skew = skew

    def put(self, sender: int, frame: bytes, time: float = 0.0) -> None:
        sent, delay_out = _PREFIX.unpack_from(frame.ljust(_PREFIX.size, b"\xff"))
        if not math.isfinite(sent) or math.isinf(delay_out):
            return self._node.links[sender].missed("malformed")
        self.skew.note(sender, _since(sent), delay_out, self._node.tick)
        if self.skew.agrees(sender):
            super().put(sender, frame[_PREFIX.size :], time)
        else:
            self._node.links[sender].missed("future" if self.skew.delay_in(sender) < 0 else "stale")


class TimedNetwork(SocketNetwork):
    inbox: TimedInbox

    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        delay_in = self.inbox.skew.delay_in
        self.transmit({j: _PREFIX.pack(time.time(), delay_in(j)) + frames[j] for j in frames})
