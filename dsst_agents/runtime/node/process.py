"""A node's life: find the plant, hand each tick to the clock, and start afresh with each run."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dsst_agents import estimators
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput, ForcedResponse
from dsst_agents.engine.station import Station
from dsst_agents.errors import InputError
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.messages import Ticks
from dsst_agents.protocol.roles import node_index
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.node.lines import NeighbourLines, PlantLine
from dsst_agents.runtime.node.lockstep import Lockstep
from dsst_agents.runtime.node.realtime import RealTime
from dsst_agents.runtime.node.reporting import MonitorLine
from dsst_agents.runtime.transport import Transport

_BUSY = 400  # node-ticks a second, above which waking for every frame costs too much
# A busy network takes the latencies of one tick in so many, and of one in so many seconds at most.
_TIMED_EVERY, _TIMED_SECONDS = 8, 0.4
# Seconds of silence before a node says that it waits. Roles take a while to start.
_SILENCE, _FIRST_SILENCE = 1.0, 10.0

log = logging.getLogger(__name__)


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


def _timed_every(p: int, period: float) -> int:
    return max(_TIMED_EVERY, round(_TIMED_SECONDS / period)) if p / period > _BUSY else 1


class Node:
    def __init__(
        self, transport: Transport, model: Model[Any], stopping: Callable[[], bool], fd: int | None
    ) -> None:
        role, design = transport.role, model.design
        lockstep = role.settings["clock"] == "lockstep"
        self._name = role.name
        self._index = node_index(role.name) or 0
        self._model = model
        self._stopping = stopping
        self._station: Station | None = None
        self._neighbours = NeighbourLines(transport, model, self._index, keep=lockstep, fd=fd)
        self._plant = PlantLine(transport, design)
        self._timed_every = _TIMED_EVERY if lockstep else _timed_every(design.p, self._plant.period)
        self._monitor = MonitorLine(transport, design)
        lines = self._plant, self._neighbours, self._monitor
        self._clock = (
            Lockstep(*lines, keep_waiting=self._keep_waiting)
            if lockstep
            else RealTime(*lines, batch=role.settings["batch"])
        )

    def run(self) -> None:
        plant = self._plant
        while not self._stopping() and (plant.has_work or not plant.stopped):
            if plant.has_work:
                self._work(plant.next_work())
                continue
            self._clock.wait(self._station)
            if not plant.has_work:
                self._idle()
        self._monitor.flush(self._station, everything=True)
        self._monitor.leave(confirmed=plant.stopped)
        self._neighbours.close()

    def _work(self, ticks: Ticks) -> None:
        station = self._station
        new = station is None or ticks.epoch != self._monitor.epoch
        if station and new and isinstance(self._model.design.signal, AppliedInput):
            self._model = estimators.load_model(self._model.design.to_bytes())  # a run's own
        if ticks.inputs:
            start, rows = ticks.inputs
            self._take_inputs(start, rows, ticks.responses)
        if station is None or new:
            self._monitor.flush(station)
            self._monitor.begin(ticks.epoch)
            station = self._station = Station(
                self._model, self._index, ticks.start, ticks.epoch, ticks.seed, self._timed_every
            )
        elif ticks.start <= station.tick:
            # A restarted plant that did not hear from this node repeats itself.
            return station.configure(ticks.links)
        if self._monitor.waiting:
            self._monitor.stop_waiting()
            log.warning("%s hears the plant at tick %d", self._name, ticks.start)
        station.move_to(ticks.start)
        station.configure(ticks.links)
        self._clock.work(station, ticks)

    def _take_inputs(self, start: int, rows: Array, responses: Sequence[ForcedResponse]) -> None:
        signal = self._model.design.signal
        if isinstance(signal, AppliedInput):
            signal.extend(start, rows, responses)
        elif signal is None or not np.array_equal(signal.between(start, start + len(rows)), rows):
            raise InputError(f"{self._name} was deployed before inputs could be fed; deploy again")

    def _keep_waiting(self) -> bool:
        if self._stopping():
            return False
        self._idle(for_neighbour=True)
        return True

    def _idle(self, for_neighbour: bool = False) -> None:
        """Greet a silent plant, and say so once that lasts."""
        plant, monitor = self._plant, self._monitor
        if not plant.greet_if_silent(monitor.epoch):
            return
        if self._station:
            self._clock.without_plant(self._station)
        monitor.flush(self._station)
        patience = max(_SILENCE if plant.started else _FIRST_SILENCE, 3 * plant.period)
        if monitor.waiting:
            monitor.say_waiting()
        elif plant.silence() > patience and not for_neighbour:
            log.warning("%s is waiting for the plant", self._name)
            monitor.say_waiting()
