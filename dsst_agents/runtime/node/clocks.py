"""The clocks of a node's process. All get their ticks from the plant."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import zmq

from dsst_agents.network import ModelledLinks
from dsst_agents.node.loop import Clock
from dsst_agents.node.node import Node
from dsst_agents.protocol.messages import Ticks
from dsst_agents.runtime.node.neighbours import SocketNetwork
from dsst_agents.runtime.node.plant import LONGEST_WAIT_MS, PlantClient
from dsst_agents.runtime.node.reporting import MonitorClient
from dsst_agents.runtime.transport import NOBLOCK, POLLIN

# Seconds of silence before a node says that it waits for the plant. Roles take a while to start.
_SILENCE, _FIRST_SILENCE = 1.0, 10.0
CATCH_UP = 0.5  # seconds of backlog that are worked off tick by tick; older ticks are left out
CATCH_UP_TICKS = 4  # or so many ticks, for a slow plant
_RESEND_EVERY = 20  # timeouts of the socket; a broken connection loses what it held
WATCH_EVERY = 8  # ticks; dialling again costs a frame, and a link needs a few to come up

log = logging.getLogger(__name__)


class PlantClock(Clock):
    """Yields the ticks that the plant announces, and greets a plant that has fallen silent."""

    def __init__(
        self,
        plant: PlantClient,
        network: SocketNetwork,
        monitor: MonitorClient,
        stopping: Callable[[], bool],
    ) -> None:
        self._plant = plant
        self._network = network
        self._monitor = monitor
        self._stopping = stopping
        self._node: Node
        self._links: ModelledLinks | None = None  # until the first run begins

    def begin(self, node: Node, links: ModelledLinks) -> None:
        """Serve a new run's node. The plant's messages also set the models of its `links`."""
        self._node, self._links = node, links

    def upcoming(self) -> Ticks | None:
        """Wait for the plant's next ticks, and leave them in the queue. Return None at the end."""
        plant = self._plant
        while not (self._stopping() or plant.queue or plant.stopped):
            self._wait_for_plant()
            if not plant.queue:
                self._greet()
        return plant.queue[0] if plant.queue and not self._stopping() else None

    def ticks(self) -> Iterator[int]:
        """End when the plant stops, or begins another run."""
        newest = -1
        while (message := self.upcoming()) and message.epoch == self._monitor.epoch:
            self._plant.take()
            if self._links and message.links:
                self._links.configure(message.links)
            if message.start <= newest:
                continue  # a restarted plant that did not hear from this node repeats itself
            if self._monitor.waiting:
                self._monitor.stop_waiting()
                log.warning("%s hears the plant at tick %d", self._plant.name, message.start)
            yield from self._ticks_of(message)
            newest = self._node.tick

    def time(self) -> float:
        return self._plant.time()

    @abstractmethod
    def _ticks_of(self, message: Ticks) -> Iterator[int]: ...

    def _wait_for_plant(self) -> None:
        self._plant.wait()

    def _greet(self, for_neighbour: bool = False) -> bool:
        """Greet a silent plant, and tell the monitor once that lasts. Return whether it did."""
        plant, monitor = self._plant, self._monitor
        if not plant.greet_if_silent(monitor.epoch):
            return False
        monitor.flush()
        patience = max(_SILENCE if plant.started else _FIRST_SILENCE, 3 * plant.pause)
        if monitor.waiting:
            monitor.say_waiting()
        elif plant.silence() > patience and not for_neighbour:
            log.warning("%s is waiting for the plant", plant.name)
            monitor.say_waiting()
        return True


class RealTime(PlantClock):
    """The clock `realtime`: a node works each tick as it comes, with the frames that are there."""

    _skipped = False  # the present tick's work was left out

    def wait(self, round: int, neighbours: Sequence[int]) -> None:
        """A tick's first round does not wait. Each later one waits for its share of the tick."""
        network, inbox, plant = self._network, self._network.inbox, self._plant
        phase = (round + 1) % self._node.phases
        if phase == 0:
            if self._node.tick % WATCH_EVERY == 0:
                network.watch(neighbours)
            # Usually just the missing frames are there, and finding the queue empty takes time.
            if network.drain(inbox.missing(round)) and inbox.missing(round):
                network.drain()
            return
        deadline = plant.current.due + plant.shortest * phase / self._node.phases
        while not all(inbox.has(sender, round) for sender in neighbours):
            if not network.socket.poll(max(0, int(1000 * (deadline - plant.wall_time())))):
                return
            network.drain()
            if plant.wall_time() > deadline:
                return

    def is_far_behind(self) -> bool:
        plant = self._plant
        if plant.wall_time() - plant.current.sent <= max(CATCH_UP, CATCH_UP_TICKS * plant.period):
            return False
        if not plant.queue:
            plant.poll()
        self._skipped = bool(plant.queue)  # the newest tick is worked, however old it is
        return self._skipped

    def is_overdue(self) -> bool:
        return self._plant.wall_time() > self._plant.current.due + self._plant.period

    def _ticks_of(self, message: Ticks) -> Iterator[int]:
        self._skipped = False
        yield message.start
        self._plant.confirm(message.start)
        if not self._skipped:
            self._monitor.flush_in_turn()

    def _wait_for_plant(self) -> None:
        plant, network = self._plant, self._network
        if not self._links:
            # Frames may come just ahead of the first tick. Those that sat out a wait are older.
            waiting = network.socket.poll(0) and not self._is_first_tick_coming()
            plant.wait()
            if waiting and not plant.queue:
                network.discard()
        elif not network.inbox.timing:
            plant.wait()
        else:  # a frame whose latency is taken must be read as it comes
            both = [(plant.socket, POLLIN), (network.socket, POLLIN)]
            for socket, _ in zmq.zmq_poll(both, LONGEST_WAIT_MS):
                if socket is plant.socket:
                    plant.listen()
                else:
                    network.read(NOBLOCK)

    def _is_first_tick_coming(self) -> bool:
        """Say whether this node will get the tick at which its neighbours are, however late."""
        return False

    def _greet(self, for_neighbour: bool = False) -> bool:
        if (greeted := super()._greet()) and self._links:
            self._network.drain()  # the neighbours may still hear the plant, and go on sending
        return greeted


class AutoSpeed(RealTime):
    """Real time under `--speed auto`: the node confirms each round, and the plant begins the next.

    So the node's deadline is the next tick's arrival. It is told of no neighbour, and finds out who
    has died from their silence.
    """

    def wait(self, round: int, neighbours: Sequence[int]) -> None:
        plant = self._plant
        if (round + 1) % self._node.phases:
            plant.sent(round)
            while plant.cleared <= round and not (plant.queue or plant.stopped or self._stopping()):
                self._wait_for_plant()
                self._greet()
        super().wait(round, neighbours)

    def is_overdue(self) -> bool:
        while self._plant.poll():
            pass
        return bool(self._plant.queue)

    def _ticks_of(self, message: Ticks) -> Iterator[int]:
        self._skipped = False
        yield message.start
        if not self._skipped:
            self._monitor.follow(self._plant.period)
            self._monitor.flush_in_turn()
        self._plant.done(message.start)

    def _is_first_tick_coming(self) -> bool:
        return self._plant.welcomed


class Lockstep(PlantClock):
    """The clock `lockstep`: a node waits for its neighbours' frames, however long they take.

    The plant lists the neighbours to wait for. The node never sees that list: it finds out who has
    died from their silence, as in real time.
    """

    _abandoned = False  # the plant has moved on, so the rest of the present ticks are left out

    def wait(self, round: int, neighbours: Sequence[int]) -> None:
        if (round + 1) % self._node.phases:  # a tick's last round is waited for at the tick's end
            self._wait_for_peers(round)

    def _ticks_of(self, message: Ticks) -> Iterator[int]:
        self._abandoned = False
        self._network.receivers = self._plant.peers
        self._network.recent.clear()
        for tick in range(message.start, message.start + len(message.samples)):
            yield tick
            self._wait_for_peers((tick + 1) * self._node.phases - 1)
            if self._abandoned:
                return
        self._monitor.flush()
        self._plant.done(self._node.tick)

    def _wait_for_peers(self, round: int) -> None:
        """Wait for each peer's frame of `round`, unless the plant moves on without this node."""
        plant, network, timeouts = self._plant, self._network, 0
        for j in plant.peers:
            while not (self._abandoned or network.inbox.has(j, round)) and j in plant.peers:
                if network.read():
                    continue
                while plant.poll():
                    network.receivers = plant.peers
                if plant.queue or plant.stopped or self._stopping():
                    self._abandoned = True
                    return
                self._greet(for_neighbour=True)
                timeouts += 1
                if timeouts % _RESEND_EVERY == 0:
                    network.watch(())  # what holds all up may be a frame of this node's
                    for frames in network.recent:
                        network.transmit(frames)
        if timeouts >= _RESEND_EVERY:
            network.watch(plant.peers)
