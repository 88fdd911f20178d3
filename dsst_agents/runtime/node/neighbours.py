"""The network between node processes: a ZeroMQ socket to each neighbour, and one from them all."""

from collections import deque
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import zmq

from dsst_agents.core.packing import build
from dsst_agents.node.codec import BadFrame, frame_limit
from dsst_agents.node.node import Node
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import Packet
from dsst_agents.protocol.roles import role_name
from dsst_agents.runtime.allowance import Allowance
from dsst_agents.runtime.node.plant import LONGEST_WAIT_MS
from dsst_agents.runtime.transport import NOBLOCK, Dialer, Transport, sender_of

HORIZON = 256  # ticks by which a neighbour may be ahead
_ROOM, _LEAST = 16 << 20, 4  # bytes of one neighbour's frames that may wait, and frames at least
# In real time, so many frames are read in one go, and in the long run so many for each neighbour
# and round. That soon clears a backlog, and a flood cannot hold up the ticks. ZeroMQ takes from its
# connections in turn, so it is the flood that waits.
_MOST_AT_ONCE, _MOST_PER_ROUND = 4096, 8
_ROUND, _FRAME = attrgetter("round"), attrgetter("frame")


class Inbox:
    """Keeps the frames that have come to a node until the round after that in which they left.

    Processes are not in step, so a frame may come early. It may also come twice, since lockstep
    resends. What is repeated, too early or unreadable is counted and dropped here.
    """

    def __init__(self, node: Node, timed_every: int = 1) -> None:
        """Latencies are taken from the frames of every `timed_every`th tick."""
        self._node = node
        self._timed_every = timed_every
        self._waiting: dict[int, list[Packet]] = {sender: [] for sender in node.links}
        self._taken = dict.fromkeys(node.links, -1)  # the newest round that was handed over

    @property
    def timing(self) -> bool:
        """Whether the latencies of this tick's frames are taken."""
        return self._node.tick % self._timed_every == 0

    def put(self, sender: int, frame: bytes, time: float = 0.0) -> None:
        """Take a frame that arrived at `time`."""
        node, waiting = self._node, self._waiting[sender]
        try:
            tick, phase, sent_at = node.codec.unpack(frame)[:3]
        except BadFrame as bad:
            return node.reject(sender, bad)
        round = tick * node.phases + phase
        if tick > node.tick + HORIZON:
            node.links[sender].missed("future")
        elif round <= self._taken[sender] or frame in map(_FRAME, waiting):
            node.links[sender].missed("stale")
        else:
            latency = None if tick % self._timed_every else time - sent_at
            self._keep(build(Packet, (sender, round, frame, latency)))

    def _keep(self, packet: Packet) -> None:
        """Add a frame. If its sender has too much waiting, drop that sender's oldest."""
        node, waiting = self._node, self._waiting[packet.sender]
        waiting.append(packet)
        while len(waiting) > _LEAST and (
            len(waiting) > 2 * HORIZON * node.phases or sum(map(len, map(_FRAME, waiting))) > _ROOM
        ):
            del waiting[0]
            node.links[packet.sender].missed("stale")

    def has(self, sender: int, round: int) -> bool:
        """In a directed graph a neighbour may only listen, and then no frame is awaited."""
        return sender not in self._waiting or round in map(_ROUND, self._waiting[sender])

    def missing(self, round: int) -> int:
        """Count the neighbours whose frame of `round` has not come."""
        return [round in map(_ROUND, waiting) for waiting in self._waiting.values()].count(False)

    def take(self, round: int) -> list[Packet]:
        """Remove and return the frames from before `round`, by sender and in the order sent."""
        packets = []
        for sender, waiting in self._waiting.items():
            waiting.sort(key=_ROUND)
            while waiting and waiting[0].round < round:
                self._taken[sender] = waiting[0].round
                packets.append(waiting.pop(0))
        return packets


class SocketNetwork:
    """A node's `Network` over ZeroMQ. The clock decides when its socket is read, and how long."""

    inbox: Inbox  # of the present run

    def __init__(
        self,
        transport: Transport,
        model: Model[Any],
        index: int,
        time: Callable[[], float],
        fd: int | None,
    ) -> None:
        """`fd` is a listening socket to take over."""
        self._senders = {role_name(j + 1): j for j in model.design.senders[index]}
        self._time = time
        rounds = model.phases * transport.role.settings.get("speed", 1.0) / model.design.dt
        self._reads = Allowance(_MOST_AT_ONCE, _MOST_PER_ROUND * len(self._senders) * rounds)
        self.socket = transport.socket(zmq.PULL)
        # ZeroMQ hangs up on a larger frame. A merely oversized one is to be counted instead.
        self.socket.maxmsgsize = max(1 << 20, 4 * frame_limit(model))
        self.socket.rcvtimeo = LONGEST_WAIT_MS
        transport.listen(self.socket, fd)
        self._recv = self.socket.recv  # looking up a socket's attribute is slow
        # Under lockstep, frames wait for a neighbour that is not connected yet.
        keep = transport.role.settings["clock"] == "lockstep"
        self._dialers = {
            j: Dialer(transport, role_name(j + 1), zmq.PUSH, queue=64, keep=keep)
            for j in model.design.receivers[index]
        }
        self.receivers: Container[int] = self._dialers  # lockstep sends only to those that run
        # Under lockstep a neighbour is at most one round behind, so it may lack either of two.
        # One that only listens cannot hold this node back, and may lack a whole tick.
        behind = model.phases if model.design.absent_directions else 1
        self.recent: deque[Mapping[int, bytes]] = deque(maxlen=behind + 1)

    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        self.recent.append(frames)
        self.transmit(frames)

    def receive(self, round: int) -> list[Packet]:
        return self.inbox.take(round)

    def transmit(self, frames: Mapping[int, bytes]) -> None:
        for j, frame in frames.items():
            if j in self.receivers:
                self._dialers[j].send(frame)

    def watch(self, working: Container[int]) -> None:
        """Name the links that carry frames. One that does not for long is dialled again."""
        for j, dialer in self._dialers.items():
            dialer.watch(j in working)

    def read(self, flags: int = 0) -> bool:
        """Move one frame to the inbox. Return False if none comes within the socket's timeout."""
        try:
            frame = self._recv(flags, False)
        except zmq.Again:
            return False
        self.inbox.put(self._senders[sender_of(frame)], frame.bytes, self._time())
        while frame.more:  # no honest frame has parts, and no other is read before the last
            frame = self._recv(0, False)
        return True

    def drain(self, most: int = _MOST_AT_ONCE) -> bool:
        """Move the frames that have come to the inbox. Return whether there may be more."""
        while most and self._reads.spend() and self.read(NOBLOCK):
            most -= 1
        return not most

    def discard(self) -> None:
        """Drop the frames that have come. Else a neighbour's queue fills, and it dials again."""
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE):
                self._recv(NOBLOCK, False)

    def close(self) -> None:
        for dialer in self._dialers.values():
            dialer.drop_on_close()
