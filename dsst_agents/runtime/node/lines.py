"""A node's sockets: to its neighbours and to the plant."""

import math
import os
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import zmq

from dsst_agents.engine.codec import frame_limit
from dsst_agents.engine.station import Station
from dsst_agents.errors import InputError
from dsst_agents.protocol import messages
from dsst_agents.protocol.estimator import Design, Model
from dsst_agents.protocol.frames import identity
from dsst_agents.protocol.reports import Report
from dsst_agents.protocol.roles import PLANT, role_name
from dsst_agents.runtime.transport import NOBLOCK, Dialer, Transport, sender_of

PATIENCE_MS = 100  # the longest that a socket is waited for, so that a stop is noticed soon
_HELLO_EVERY = 0.25  # seconds, while the plant is silent
_DRIFT = 1e-4  # by which two machines' clocks may differ in rate
_DRAIN = 4096  # frames read in one go, so that a flood cannot hold up a tick


class PlantLine:
    """The plant's messages are the node's clock."""

    def __init__(self, transport: Transport, design: Design) -> None:
        self._name = transport.role.name
        self._speed = transport.role.settings.get("speed", 1.0)
        self.period = design.dt / self._speed  # of a tick, by the wall clock
        self._identity = identity(design.fingerprint)
        self._boot = os.urandom(8)
        self._dialer = Dialer(transport, PLANT, zmq.DEALER, queue=16)
        self.socket = self._dialer.socket
        self.socket.rcvtimeo = PATIENCE_MS
        self._recv = self.socket.recv
        self.stopped = False
        self.peers: list[int] = []  # under lockstep, those of the ticks at work, less the gone
        self._todo: deque[messages.Ticks] = deque()
        self._newest = -1  # tick that the plant has announced
        self._offset = math.inf  # this clock minus the plant's
        self._heard = time.monotonic()
        self._greeted = 0.0

    @property
    def has_work(self) -> bool:
        return bool(self._todo)

    @property
    def started(self) -> bool:
        return self._newest >= 0

    def next_work(self) -> messages.Ticks:
        ticks = self._todo.popleft()
        self.peers = ticks.peers or []
        return ticks

    def clock(self) -> float:
        """The wall clock of the plant's machine."""
        return time.monotonic() - self._offset

    def time(self) -> float:
        """The same in the plant's own seconds, in which latencies are recorded."""
        return (time.monotonic() - self._offset) * self._speed

    def silence(self) -> float:
        """Seconds since the last ticks came."""
        return time.monotonic() - self._heard

    def wait(self) -> None:
        """For one message or, before the first greeting has left, for the connection."""
        if self._greeted or self.started:
            self.read()
        else:
            self.socket.poll(PATIENCE_MS, zmq.POLLOUT)

    def read(self) -> None:
        """Take one message, if it comes within the socket's timeout."""
        try:
            message = messages.PLANT_TO_NODE.read(self._recv())
        except zmq.Again:
            return
        if isinstance(message, messages.Ticks):
            self._todo.append(message)
            self._heard = time.monotonic()
            # The quickest recent delivery gives the offset.
            self._offset = min(self._offset + _DRIFT * self.period, self._heard - message.sent)
            self._newest = message.start + len(message.samples) - 1
        elif isinstance(message, messages.Welcome):
            self._offset = time.monotonic() - message.sent
        elif isinstance(message, messages.Gone):
            self.peers = [j for j in self.peers if j != message.node]
        elif isinstance(message, messages.Stop):
            self.stopped = True
        elif isinstance(message, messages.Refused):
            raise InputError(f"the plant refuses {self._name}: {message.reason}")

    def read_if_there(self) -> bool:
        if there := bool(self.socket.poll(0)):
            self.read()
        return there

    def greet_if_silent(self, epoch: int | None) -> bool:
        """Whether it was time to."""
        now = time.monotonic()
        silent = not self.started or now > self._heard + max(_HELLO_EVERY, 1.5 * self.period)
        if not silent or now < self._greeted + _HELLO_EVERY:
            return False
        hello = messages.Hello(self._identity, self._boot, epoch, self._newest)
        if self._dialer.tell(hello) or self.started:
            self._greeted = now
        return True

    def command(self, station: Station, report: Report, epoch: int) -> None:
        """Send the actuator its command, if this node is in control and has one."""
        if station.commander and (u := station.commander.command(report)) is not None:
            self._dialer.tell(messages.Command(epoch, report.tick, u.tolist()))

    def done(self, tick: int) -> None:
        self._dialer.tell(messages.Done(tick))


class NeighbourLines:
    """With `keep`, frames wait for a neighbour that is not connected yet."""

    def __init__(
        self, transport: Transport, model: Model[Any], node: int, keep: bool, fd: int | None
    ) -> None:
        self._senders = {role_name(j + 1): j for j in model.design.neighbours[node]}
        self.inbox = transport.socket(zmq.PULL)
        # ZeroMQ hangs up on a larger frame. A merely oversized one is to be counted instead.
        self.inbox.maxmsgsize = max(1 << 20, 4 * frame_limit(model))
        self.inbox.rcvtimeo = PATIENCE_MS
        transport.listen(self.inbox, fd)
        self._recv = self.inbox.recv  # a socket is slow to look in
        self._out = {
            j: Dialer(transport, name, zmq.PUSH, queue=64, keep=keep)
            for name, j in self._senders.items()
        }

    def send(self, frames: Iterable[tuple[int, bytes]]) -> None:
        for j, frame in frames:
            self._out[j].send(frame)

    def take(self, station: Station, plant: PlantLine, flags: int = 0) -> bool:
        """Hand the station one frame; False if none comes within the socket's timeout."""
        try:
            frame = self._recv(flags, False)
        except zmq.Again:
            return False
        station.receive(self._senders[sender_of(frame)], frame.bytes, plant.time())
        return True

    def drain(self, station: Station, plant: PlantLine, most: int = _DRAIN) -> bool:
        """Hand it those that have come. Returns whether there may be more."""
        while most and self.take(station, plant, NOBLOCK):
            most -= 1
        return not most

    def discard(self) -> None:
        """Unread, a neighbour's queue fills; it then dials again, and each queue stays."""
        with suppress(zmq.Again):
            for _ in range(_DRAIN):
                self.inbox.recv(NOBLOCK, False)

    def close(self) -> None:
        for dialer in self._out.values():
            dialer.drop_on_close()
