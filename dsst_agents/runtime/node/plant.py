"""A node's connection to the plant's process."""

import math
import os
import time
from collections import deque
from collections.abc import Sequence

import zmq

from dsst_agents.core.arrays import Array
from dsst_agents.errors import InputError
from dsst_agents.protocol import messages
from dsst_agents.protocol.captures import AdversaryView, Orders
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.frames import Inputs, Sample, identity
from dsst_agents.protocol.roles import PLANT
from dsst_agents.runtime.transport import Dialer, Transport

LONGEST_WAIT_MS = 100  # on a socket, so that a request to stop is noticed soon
_HELLO_EVERY = 0.25  # seconds, while the plant is silent
_DRIFT = 1e-4  # by which two machines' clocks may differ in rate
_CONFIRM_EVERY = 256  # ticks; far fewer than the plant sends ahead, and too many to cost anything


class PlantClient:
    """Receives the plant's `Ticks`, and is the node's `Sensor` and `ActuatorLink`.

    It also estimates the time on the plant's machine, against which deadlines are measured.
    """

    current: messages.Ticks  # the message whose ticks are being worked

    def __init__(self, transport: Transport, design: Design) -> None:
        self.name = transport.role.name
        self._speed = transport.role.settings.get("speed", 1.0)
        # The length of a tick by the wall clock. Under `--speed auto` the plant makes it longer.
        self.period = self.shortest = design.dt / self._speed
        self._auto = transport.role.settings.get("auto_speed", False)
        # The longest silence of a plant that is there
        self.pause = self.shortest + messages.PING_EVERY * self._auto
        self._identity = identity(design.fingerprint)
        self._boot = os.urandom(8)
        self._dialer = Dialer(transport, PLANT, zmq.DEALER, queue=16)
        self.socket = self._dialer.socket
        self.socket.rcvtimeo = LONGEST_WAIT_MS
        self._recv = self.socket.recv
        self.stopped = False
        self.queue: deque[messages.Ticks] = deque()
        self.peers: list[int] = []  # under lockstep, the neighbours to wait for
        self.welcomed = False
        self.cleared = -1  # under `--speed auto`, the newest round that may begin
        self._inputs: list[Inputs] = []
        self._newest = -1  # the last tick that the plant has announced
        self._offset = math.inf  # this machine's clock minus the plant's
        self._heard = time.monotonic()
        self._greeted = 0.0
        self._confirmed = -math.inf

    def read(self, tick: int) -> Sequence[Sample]:
        return self.current.samples[tick - self.current.start]

    def applied(self) -> list[Inputs]:
        inputs, self._inputs = self._inputs, []
        return inputs

    def command(self, tick: int, u: Array) -> None:
        self._dialer.tell(messages.Command(self.current.epoch, tick, u.tolist()))

    def orders(self, tick: int) -> Orders | None:
        """Return what the adversary tells this node, if it is captured."""
        if not self.current.orders:
            return None
        capture, views = self.current.orders
        view = AdversaryView(*views[tick - self.current.start])
        return Orders(capture, view._replace(captured=tuple(view.captured)))

    def take(self) -> messages.Ticks:
        """Make the first message of the queue the current one."""
        self.current = ticks = self.queue.popleft()
        self.peers = ticks.peers or []
        self.period = ticks.period or self.shortest
        if ticks.inputs:
            self._inputs.append(Inputs(ticks.inputs[0], ticks.inputs[1], ticks.responses))
        return ticks

    @property
    def started(self) -> bool:
        return self._newest >= 0

    def wall_time(self) -> float:
        """Return the time on the plant's machine."""
        return time.monotonic() - self._offset

    def time(self) -> float:
        """Return the same in the simulated plant's seconds, in which latencies are recorded."""
        if self._auto:  # that time stands still while a tick is stretched
            passed = (self.wall_time() - self.current.due) / self.period
            return (self.current.start + min(passed, 1.0)) * self.shortest
        return (time.monotonic() - self._offset) * self._speed

    def silence(self) -> float:
        """Return the seconds since the last ticks came, or word that they are delayed."""
        return time.monotonic() - self._heard

    def wait(self) -> None:
        """Wait for one message or, before the first greeting has left, for the connection."""
        if self._greeted or self.started:
            self.listen()
        else:
            self.socket.poll(LONGEST_WAIT_MS, zmq.POLLOUT)

    def listen(self) -> None:
        """Take one message, if it comes within the socket's timeout."""
        try:
            message = messages.PLANT_TO_NODE.read(self._recv())
        except zmq.Again:
            return
        if isinstance(message, messages.Ticks):
            self.queue.append(message)
            self._heard = time.monotonic()
            # The quickest recent delivery gives the offset.
            self._offset = min(self._offset + _DRIFT * self.period, self._heard - message.sent)
            self._newest = message.start + len(message.samples) - 1
            self.cleared = -1
        elif isinstance(message, messages.Proceed):
            self._heard, self.cleared = time.monotonic(), message.round
        elif isinstance(message, messages.Ping) and self._auto:
            self._heard = time.monotonic()
        elif isinstance(message, messages.Welcome):
            self._offset, self.welcomed = time.monotonic() - message.sent, True
        elif isinstance(message, messages.Gone):
            self.peers = [j for j in self.peers if j != message.node]
        elif isinstance(message, messages.Stop):
            self.stopped = True
        elif isinstance(message, messages.Refused):
            raise InputError(f"the plant refuses {self.name}: {message.reason}")

    def poll(self) -> bool:
        """Take one message if one has come, and say whether it had."""
        if there := bool(self.socket.poll(0)):
            self.listen()
        return there

    def greet_if_silent(self, epoch: int | None) -> bool:
        """Send `Hello` to a silent plant, a few times a second. Return whether it was time to."""
        now = time.monotonic()
        silent = not self.started or now > self._heard + max(_HELLO_EVERY, 1.5 * self.pause)
        if not silent or now < self._greeted + _HELLO_EVERY:
            return False
        hello = messages.Hello(self._identity, self._boot, epoch, self._newest)
        if self._dialer.tell(hello) or self.started:
            self._greeted, self._confirmed = now, -math.inf
        return True

    def confirm(self, tick: int) -> None:
        """At a fixed speed, tell the plant now and then how far this node has read."""
        if tick >= self._confirmed + _CONFIRM_EVERY:
            self._confirmed = tick
            self.done(tick)

    def sent(self, round: int) -> None:
        self._dialer.tell(messages.Sent(round))

    def done(self, tick: int) -> None:
        self._dialer.tell(messages.Done(tick))
