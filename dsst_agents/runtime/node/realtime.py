"""The clock `realtime`: a node works each tick as it comes, with the frames that have arrived."""

import zmq

from dsst_agents.engine.station import Station
from dsst_agents.protocol.messages import Ticks
from dsst_agents.runtime.node.lines import PATIENCE_MS, NeighbourLines, PlantLine
from dsst_agents.runtime.node.reporting import MonitorLine
from dsst_agents.runtime.transport import NOBLOCK, POLLIN

_CATCH_UP = 0.5  # seconds of backlog that are worked off tick by tick; more is skipped
_CATCH_UP_TICKS = 4  # or so many ticks, for a slow plant


class RealTime:
    def __init__(
        self,
        plant: PlantLine,
        neighbours: NeighbourLines,
        monitor: MonitorLine,
        batch: int,
    ) -> None:
        """Reports leave every `batch` ticks."""
        self._period = plant.period
        self._plant = plant
        self._neighbours = neighbours
        self._monitor = monitor
        self._batch = batch
        self._both = [(plant.socket, POLLIN), (neighbours.inbox, POLLIN)]

    def wait(self, station: Station | None) -> None:
        """For the next tick. A frame whose latency is taken must be read as it comes."""
        if not station:
            return self._await_plant()
        if not station.timing:
            return self._plant.wait()
        for sock, _ in zmq.zmq_poll(self._both, PATIENCE_MS):
            if sock is self._plant.socket:
                self._plant.read()
            else:
                self._neighbours.take(station, self._plant, NOBLOCK)

    def _await_plant(self) -> None:
        """Frames may be just ahead of the first tick. Those that have sat out a wait are not."""
        waiting = self._neighbours.inbox.poll(0)
        self._plant.wait()
        if waiting and not self._plant.has_work:
            self._neighbours.discard()

    def without_plant(self, station: Station) -> None:
        self._neighbours.drain(station, self._plant)  # they may still have it

    def work(self, station: Station, ticks: Ticks) -> None:
        tick, samples = ticks.start, ticks.samples[0]
        if self._far_behind(ticks):
            return self._monitor.add(station.skip(tick, samples), missed=True)
        plant, neighbours = self._plant, self._neighbours
        first = tick * station.phases
        # Usually just the missing frames are there, and finding the queue empty is not free.
        more = neighbours.drain(station, plant, station.missing(first - 1))
        if more and station.missing(first - 1):
            neighbours.drain(station, plant)
        neighbours.send(station.exchange(tick, 0, samples, plant.time()))
        for phase in range(1, station.phases):
            # The neighbours' last exchange gets its share of the tick to arrive.
            deadline = ticks.due + self._period * phase / station.phases
            self._await(station, first + phase - 1, deadline)
            neighbours.send(station.exchange(tick, phase, (), plant.time()))
        report = station.report()
        plant.command(station, report, ticks.epoch)
        self._monitor.add(report, missed=plant.clock() > ticks.due + self._period)
        if (tick + station.node) % self._batch == 0:  # nodes take turns
            self._monitor.flush(station)

    def _far_behind(self, ticks: Ticks) -> bool:
        if self._plant.clock() - ticks.sent <= max(_CATCH_UP, _CATCH_UP_TICKS * self._period):
            return False
        if not self._plant.has_work:
            self._plant.read_if_there()
        return self._plant.has_work  # the newest tick is worked, however old

    def _await(self, station: Station, step: int, deadline: float) -> None:
        clock = self._plant.clock
        while not station.has_all_that_are_up(step):
            if not self._neighbours.inbox.poll(max(0, int(1000 * (deadline - clock())))):
                return
            self._neighbours.drain(station, self._plant)
            if clock() > deadline:
                return
