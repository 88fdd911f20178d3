"""Networks without sockets: one in memory, and the link models, which wrap any other network."""

import heapq
import math
from collections.abc import Iterable, Mapping

from dsst_agents.core.packing import build
from dsst_agents.environment.links import Channel, is_cut
from dsst_agents.node.loop import Network
from dsst_agents.node.node import Node
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.frames import Packet


class MemoryNetwork:
    """One node's end of a perfect network within a process.

    `running` holds the ends of the nodes that run. A frame to any other node is lost.
    """

    def __init__(self, index: int, running: Mapping[int, "MemoryNetwork"]) -> None:
        self._index = index
        self._running = running
        self.inbox: list[Packet] = []

    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        index, running = self._index, self._running
        for receiver, frame in frames.items():
            if receiver in running:
                running[receiver].inbox.append(build(Packet, (index, round, frame, 0.0)))

    def receive(self, round: int) -> list[Packet]:
        """All are of earlier rounds, since in a round every node receives before any sends."""
        packets, self.inbox = self.inbox, []
        return packets


class ModelledLinks:
    """Loses, delays and duplicates the frames into one node, as each link's model says.

    It acts at the receiving end and counts time in rounds, so a model means the same in every mode.
    A frame of round k that is delayed by d seconds is handed over in the first later round that
    begins at least d after round k. It never looks inside a frame.
    """

    def __init__(self, network: Network, node: Node, seed: int) -> None:
        dt = node.model.design.dt
        self.send = network.send
        self._network = network
        self._counts = node.links
        longest = node.model.longest * dt  # a frame that takes longer is of no use
        self._channels = {j: Channel(seed, j, node.index, dt, longest) for j in node.links}
        self._perfect = True
        self._flapping: list[tuple[Channel, LinkSettings]] = []
        self._phases = node.phases
        self._in_flight: list[tuple[int, Packet]] = []  # a heap, by the round of arrival
        self._round_seconds = dt / node.phases

    def configure(self, settings: Mapping[int, LinkSettings]) -> None:
        """Set the models of all links into the node, by sender.

        A link without one carries nothing. That is a direction which the graph lacks, under an
        estimator that takes every link to work both ways and was run by force.
        """
        for sender, channel in self._channels.items():
            channel.configure(settings.get(sender, {"cut": True}))
        self._flapping = [(self._channels[j], own) for j, own in settings.items() if "flap" in own]
        self._perfect = all(channel.perfect for channel in self._channels.values())

    def receive(self, round: int) -> Iterable[Packet]:
        packets, in_flight = self._network.receive(round), self._in_flight
        if self._perfect and not in_flight:
            return packets
        for channel, settings in self._flapping:
            channel.cut = is_cut(settings, round // self._phases)
        seconds, arrived = self._round_seconds, []
        for sender, sent, frame, latency in packets:
            delays = self._channels[sender].transmit(sent * seconds, len(frame))
            if not delays:
                self._counts[sender].missed("lost")
            for delay in delays:
                # 0.14 / 0.02 is just over 7, hence the margin.
                due = sent + 1 if delay <= seconds else sent + math.ceil(delay / seconds - 1e-9)
                total = None if latency is None else latency + delay
                packet = build(Packet, (sender, sent, frame, total))
                if due <= round:
                    arrived.append((sender, due, packet))
                else:
                    heapq.heappush(in_flight, (due, packet))
        while in_flight and in_flight[0][0] <= round:
            due, packet = heapq.heappop(in_flight)
            arrived.append((packet.sender, due, packet))
        arrived.sort()
        return [packet for _, _, packet in arrived]
