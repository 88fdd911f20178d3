"""The loop that drives nodes, and the interfaces through which they meet the outside.

`simulate` gives it all nodes, with a network in memory. A node's process gives it one node, with
ZeroMQ and either the real-time or the lockstep clock.

A tick has one or more rounds of messages. `phase` numbers them within the tick, and `round` from
the start of the run. A frame that is sent in one round is received in a later one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from dsst_agents.core.arrays import Array
from dsst_agents.node.node import Node
from dsst_agents.protocol.frames import Inputs, Packet, Sample
from dsst_agents.protocol.reports import Report


class Sensor(Protocol):
    """Where a node's own samples come from."""

    def read(self, tick: int) -> Iterable[Sample]:
        """Return the samples that have arrived since the last call. They may be late."""


class Network(Protocol):
    """How a node's frames travel. One network may wrap another, as the link models do."""

    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        """Send each neighbour its frame, without blocking."""

    def receive(self, round: int) -> Iterable[Packet]:
        """Return the frames of earlier rounds that have arrived since the last call."""


class Recorder(Protocol):
    """Where a node's reports go."""

    def add(self, report: Report, missed: bool) -> None:
        """Take a report. `missed` says that the next tick was due before this one ended."""


class ActuatorLink(Protocol):
    """A node's connection to the plant's input, where that is not known ahead."""

    def applied(self) -> Iterable[Inputs]:
        """Return the inputs that were applied to the plant since the last call."""

    def command(self, tick: int, u: Array) -> None:
        """Send the actuator the command that was computed at `tick`."""


class Clock(ABC):
    """Says when each tick begins. By default it waits for no frame and has no deadline."""

    @abstractmethod
    def ticks(self) -> Iterable[int]:
        """Yield each tick when it is due. Ticks increase, but some may be left out."""

    def time(self) -> float:
        """Return the time in seconds with which frames are stamped, to measure their latency."""
        return 0.0

    def wait(self, round: int, neighbours: Sequence[int]) -> None:
        """Give the frames of `round` from these neighbours their time to arrive."""
        return

    def is_far_behind(self) -> bool:
        """Say whether the present tick is so long past that its work should be left out."""
        return False

    def is_overdue(self) -> bool:
        """Say whether the next tick is due already."""
        return False


class ConnectedNode(NamedTuple):
    """A node with all that it reads from and writes to."""

    node: Node
    sensor: Sensor
    network: Network
    recorder: Recorder
    actuator: ActuatorLink | None = None


def run(nodes: Sequence[ConnectedNode], clock: Clock) -> None:
    """Take these nodes through each tick of the clock. This is a node's whole tick."""
    phases = nodes[0].node.phases if nodes else 0
    for tick in clock.ticks():
        # 1. Take the input that was applied, and the node's own samples.
        for node, sensor, _, _, actuator in nodes:
            for inputs in actuator.applied() if actuator else ():
                node.set_input(inputs)
            node.measure(tick, sensor.read(tick))
        if clock.is_far_behind():
            for node, _, _, recorder, _ in nodes:
                recorder.add(node.empty_report(), True)
            continue

        # 2. In each round, read the neighbours' frames and send one to each of them.
        for phase in range(phases):
            round = tick * phases + phase
            for node, _, network, _, _ in nodes:
                clock.wait(round - 1, node.membership.up)
                node.receive(phase, network.receive(round))
            for node, _, network, _, _ in nodes:
                network.send(round, node.send(phase, clock.time()))

        # 3. Decode only now, so that a hard instance delays no frame. Then act and report.
        for node, _, _, recorder, actuator in nodes:
            report = node.report()
            if actuator and (u := node.command(report)) is not None:
                actuator.command(tick, u)
            recorder.add(report, clock.is_overdue())
