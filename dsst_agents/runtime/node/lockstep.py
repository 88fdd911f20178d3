"""The clock `lockstep`: a node waits for its neighbours' frames, however long they take.

The plant lists the neighbours to wait for. That list only orders the sockets, and the agent never
sees it: it finds out who has died from silence, as in real time.
"""

from collections import deque
from collections.abc import Callable, Iterable

from dsst_agents.engine.station import Station
from dsst_agents.protocol.messages import Ticks
from dsst_agents.runtime.node.lines import NeighbourLines, PlantLine
from dsst_agents.runtime.node.reporting import MonitorLine

_RESEND_EVERY = 20  # timeouts of the inbox; a broken connection loses what it held


class Lockstep:
    def __init__(
        self,
        plant: PlantLine,
        neighbours: NeighbourLines,
        monitor: MonitorLine,
        keep_waiting: Callable[[], bool],
    ) -> None:
        """`keep_waiting` is asked whenever a neighbour is slow."""
        self._plant = plant
        self._neighbours = neighbours
        self._monitor = monitor
        self._keep_waiting = keep_waiting

    def wait(self, station: Station | None) -> None:
        self._plant.wait()

    def without_plant(self, station: Station) -> None:
        """The neighbours cannot run ahead, so their frames can stay in the socket."""

    def work(self, station: Station, ticks: Ticks) -> None:
        # A neighbour is at most one exchange behind, so it may lack either of the last two.
        recent: deque[list[tuple[int, bytes]]] = deque(maxlen=2)
        for tick, samples in enumerate(ticks.samples, ticks.start):
            for phase in range(station.phases):
                own = () if phase else samples
                recent.append(station.exchange(tick, phase, own, self._plant.clock()))
                self._send(recent[-1])
                if phase == station.phases - 1:
                    report = station.report()
                    self._plant.command(station, report, ticks.epoch)
                    self._monitor.add(report)
                if not self._await(station, tick * station.phases + phase, recent):
                    return
        self._monitor.flush(station)
        self._plant.done(station.tick)

    def _send(self, frames: list[tuple[int, bytes]]) -> None:
        peers = self._plant.peers
        self._neighbours.send([(j, frame) for j, frame in frames if j in peers])

    def _await(
        self, station: Station, step: int, recent: Iterable[list[tuple[int, bytes]]]
    ) -> bool:
        """Wait for every peer's frame of `step`. False if the plant has moved on without it."""
        plant = self._plant
        timeouts = 0
        for j in plant.peers:
            while not station.has(j, step) and j in plant.peers:
                if self._neighbours.take(station, plant):
                    continue
                while plant.read_if_there():
                    pass
                if plant.has_work or plant.stopped or not self._keep_waiting():
                    return False
                timeouts += 1
                if timeouts % _RESEND_EVERY == 0:
                    for frames in recent:
                        self._send(frames)
        return True
