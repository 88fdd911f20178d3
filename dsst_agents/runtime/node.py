"""The node process: a station between its neighbours' sockets, the plant and the monitor.

The plant's messages are the clock. Each holds this node's samples for one tick, or under
`lockstep` for several, and the settings of its link models when they change. Under `lockstep` it
also lists the neighbours whose frames to wait for. That list only orders the sockets, and the
agent never sees it: it finds out who has died from silence, as in real time.
"""

import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import zmq

from dsst_agents import estimators
from dsst_agents.engine.batch import Batch
from dsst_agents.engine.codec import frame_limit, identity
from dsst_agents.engine.station import Station
from dsst_agents.errors import InputError
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import Sample
from dsst_agents.protocol.reports import Reason, Report, Status
from dsst_agents.runtime.roles import MONITOR, PLANT, Role, node_index, role_name
from dsst_agents.runtime.transport import NOBLOCK, POLLIN, Dialer, Transport, parse, sender_of

_HELLO_EVERY = 0.25  # seconds, while the plant is silent
_CATCH_UP = 0.5  # seconds of backlog that are worked off tick by tick; more is skipped
_LAST_WORDS = 3.0
_TIMED_EVERY = 8  # ticks; a busy network wakes to time the frames of only so many
_BUSY = 400  # node-ticks a second
_DRAIN = 4096  # frames read in one go, so that a flood cannot hold up a tick

log = logging.getLogger(__name__)


class Ticks(NamedTuple):
    """The body of a "ticks" message from the plant. Times are on the plant's clock."""

    epoch: int  # names the run
    seed: int  # of the link models
    start: int
    due: float
    sent: float
    samples: Sequence[Sequence[Sample]]  # for each tick
    links: dict[int, dict[str, Any]] | None
    peers: list[int] | None


def load_model(role: Role) -> Model[Any]:
    try:
        return estimators.load_model(role.read("design.bin"))
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError):
        path = role.folder / "design.bin"
        raise InputError(f"{path} is damaged or of another release; deploy again") from None


def run_node(
    role: Role, stopping: Callable[[], bool], fd: int | None = None, model: Model[Any] | None = None
) -> None:
    """Run until the plant ends the run or `stopping` is true."""
    with Transport(role) as transport, np.errstate(all="ignore"):
        Node(transport, model or load_model(role), stopping, fd).run()


class Node:
    def __init__(
        self, transport: Transport, model: Model[Any], stopping: Callable[[], bool], fd: int | None
    ) -> None:
        role, design = transport.role, model.design
        self._name, self._model, self._dt = role.name, model, design.dt
        self._index = int(node_index(role.name) or 0)
        self._lockstep = role.settings["clock"] == "lockstep"
        self._batch: int = role.settings["batch"]
        self._stopping, self._stopped = stopping, False
        self._senders = {role_name(j + 1): j for j in design.neighbours[self._index]}
        self._inbox = transport.socket(zmq.PULL)
        self._inbox.maxmsgsize = max(1 << 20, 4 * frame_limit(model))
        self._inbox.rcvtimeo = 100
        transport.listen(self._inbox, fd)
        self._out = {
            j: Dialer(transport, name, zmq.PUSH, queue=64, keep=self._lockstep)
            for name, j in self._senders.items()
        }
        self._plant = Dialer(transport, PLANT, zmq.DEALER, queue=16)
        self._plant.socket.rcvtimeo = 100
        self._monitor = Dialer(transport, MONITOR, zmq.DEALER, queue=1000, keep=True)
        self._boot = os.urandom(8)
        self._station: Station | None = None
        self._epoch: int | None = None
        self._last = -1  # the newest tick that the plant has announced
        self._todo: deque[Ticks] = deque()
        self._peers: list[int] = []
        self._reports = Batch(design)
        self._offset = math.inf  # this clock minus the plant's
        self._heard = self._links_sent = time.monotonic()
        self._greeted, self._waiting = 0.0, False

    def run(self) -> None:
        both = [(self._plant.socket, POLLIN), (self._inbox, POLLIN)]
        while not self._stopping() and (self._todo or not self._stopped):
            if self._todo:
                self._work(self._todo.popleft())
                continue
            station = self._station
            timed = station and not self._lockstep and station.tick % station.timed_every == 0
            if timed:
                for sock, _ in zmq.zmq_poll(both, 100):
                    self._drain() if sock is self._inbox else self._read_plant()
            elif self._greeted or self._last >= 0:
                self._read_plant()
            else:
                self._plant.socket.poll(100, zmq.POLLOUT)  # until it connects
            if not self._todo:
                self._idle()
        self._flush(everything=True)
        if self._monitor.tell("bye", self._epoch) and self._stopped:
            self._monitor.receive(_LAST_WORDS)  # closing before it answers could lose reports
        for dialer in self._out.values():
            dialer.socket.linger = 0

    def _new_station(self, tick: int, epoch: int, seed: int) -> Station:
        every = _TIMED_EVERY if self._model.design.p / self._dt > _BUSY or self._lockstep else 1
        return Station(self._model, self._index, tick, epoch, seed, every)

    def _clock(self) -> float:
        return time.monotonic() - self._offset

    def _read_plant(self) -> None:
        """Take one message, if it comes within the socket's timeout."""
        try:
            kind, *body = parse(self._plant.socket.recv())
        except zmq.Again:
            return
        if kind == "ticks":
            self._todo.append(ticks := Ticks(*body))
            self._heard = time.monotonic()
            # The quickest recent delivery gives the offset; the margin lets clocks drift.
            self._offset = min(self._offset + 1e-4 * self._dt, self._heard - ticks.sent)
            self._last = ticks.start + len(ticks.samples) - 1
        elif kind == "welcome":
            self._offset = time.monotonic() - body[0]
        elif kind == "gone":
            self._peers = [j for j in self._peers if j != body[0]]
        elif kind == "stop":
            self._stopped = True
        elif kind == "refused":
            raise InputError(f"the plant refuses {self._name}: {body[0]}")

    def _idle(self, busy: bool = False) -> None:
        """Greet a silent plant. `busy`: this node is waiting for a neighbour instead."""
        now = time.monotonic()
        silent = self._last < 0 or now > self._heard + max(_HELLO_EVERY, 1.5 * self._dt)
        if not silent or now < self._greeted + _HELLO_EVERY:
            return
        ours = identity(self._model.design.fingerprint)
        if self._plant.tell("hello", ours, self._boot, self._epoch, self._last) or self._last >= 0:
            self._greeted = now
        if self._last >= 0 and not self._lockstep:
            self._drain()  # the neighbours may still have the plant
        self._flush()
        patience = max(1.0 if self._last >= 0 else 10.0, 3 * self._dt)
        if now > self._heard + patience and not self._waiting and not busy:
            self._waiting = True
            log.warning("%s is waiting for the plant", self._name)
        if self._waiting and now > self._links_sent + 1:
            self._links_sent = now
            self._monitor.tell("waiting", self._epoch, os.getpid())

    def _take(self, frame: zmq.Frame) -> None:
        if self._station is not None:
            self._station.receive(self._senders[sender_of(frame)], frame.bytes, self._clock())

    def _drain(self, most: int = _DRAIN) -> None:
        try:
            for _ in range(most):
                self._take(self._inbox.recv(NOBLOCK, False))
        except zmq.Again:
            pass

    def _work(self, ticks: Ticks) -> None:
        if self._station is None or ticks.epoch != self._epoch:
            self._flush()
            self._station = self._new_station(ticks.start, ticks.epoch, ticks.seed)
            self._epoch, self._links_sent = ticks.epoch, 0.0
        elif ticks.start <= self._station.tick:
            # A restarted plant that did not hear from this node repeats itself.
            return self._station.configure(ticks.links)
        if self._waiting:
            self._waiting, self._links_sent = False, 0.0
            log.warning("%s hears the plant at tick %d", self._name, ticks.start)
        station = self._station
        station.tick = ticks.start
        station.configure(ticks.links)
        if self._lockstep:
            self._run_lockstep(station, ticks)
        elif self._far_behind(ticks):
            self._skip(station, ticks)
        else:
            self._run_realtime(station, ticks)

    def _far_behind(self, ticks: Ticks) -> bool:
        if self._clock() - ticks.sent <= max(_CATCH_UP, 4 * self._dt):
            return False
        if not self._todo and self._plant.socket.poll(0):
            self._read_plant()
        return bool(self._todo)  # the newest tick is worked, however old

    def _skip(self, station: Station, ticks: Ticks) -> None:
        """Keep the samples of a tick that is long past, and leave out the rest of its work."""
        station.agent.keep(ticks.start, ticks.samples[0])
        nothing = np.full(self._model.design.n, np.nan)
        report = Report(ticks.start, Status.DOWN, Reason.NONE, math.nan, math.nan, nothing, 0, 0)
        self._reports.add(report, missed=True)

    def _run_realtime(self, station: Station, ticks: Ticks) -> None:
        tick = ticks.start
        # Usually just the missing frames are there, and finding the queue empty is not free.
        self._drain(station.missing(tick * station.phases - 1))
        if station.missing(tick * station.phases - 1):
            self._drain()
        for phase in range(station.phases):
            if phase:  # give the neighbours' last exchange its share of the tick to arrive
                step = tick * station.phases + phase - 1
                deadline = ticks.due + self._dt * phase / station.phases
                while not all(station.has(j, step) for j in station.agent.membership.up):
                    if not self._inbox.poll(max(0, int(1000 * (deadline - self._clock())))):
                        break
                    self._drain()
                    if self._clock() > deadline:
                        break
            samples = () if phase else ticks.samples[0]
            for j, frame in station.exchange(tick, phase, samples, self._clock()):
                self._out[j].send(frame)
        report = station.agent.report()
        missed = self._clock() > ticks.due + self._dt
        self._reports.add(report, missed)
        if (tick + self._index) % self._batch == 0:
            self._flush()

    def _run_lockstep(self, station: Station, ticks: Ticks) -> None:
        self._peers = ticks.peers or []
        recent: deque[list[tuple[int, bytes]]] = deque(maxlen=2)
        for tick, samples in enumerate(ticks.samples, ticks.start):
            for phase in range(station.phases):
                recent.append(
                    station.exchange(tick, phase, () if phase else samples, self._clock())
                )
                self._send(recent[-1])
                if phase == station.phases - 1:
                    self._reports.add(station.agent.report())
                if not self._await(station, tick * station.phases + phase, recent):
                    return
        self._flush()
        self._plant.tell("done", station.tick)

    def _send(self, frames: list[tuple[int, bytes]]) -> None:
        for j, frame in frames:
            if j in self._peers:
                self._out[j].send(frame)

    def _await(self, station: Station, step: int, recent: deque[list[tuple[int, bytes]]]) -> bool:
        """Wait for every peer's frame of `step`. False if the plant has moved on without it."""
        waits = 0
        for j in self._peers:
            while not station.has(j, step) and j in self._peers:
                try:
                    self._take(self._inbox.recv(0, False))
                except zmq.Again:
                    while self._plant.socket.poll(0):
                        self._read_plant()
                    if self._todo or self._stopped or self._stopping():
                        return False
                    self._idle(busy=True)
                    if (waits := waits + 1) % 20 == 0:  # a broken connection loses what it held
                        for frames in recent:
                            self._send(frames)
        return True

    def _flush(self, everything: bool = False) -> None:
        if self._reports:
            self._monitor.tell("reports", self._epoch, *self._reports.take())
        now, period = time.monotonic(), max(1.0, self._model.design.p / 100)
        if self._station and (
            everything or (now > self._links_sent + period and not self._waiting)
        ):
            self._links_sent = now
            self._monitor.tell("links", self._epoch, os.getpid(), self._station.link_chunk())
