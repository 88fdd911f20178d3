"""The network under `lockstep`, where a node waits for each neighbour's word in each round.

A frame cannot be that word, since a captured node may send none, or one that claims any tick. So
every node sends the number of the round, followed by its frame if it has one. The frames then reach
a node just as they do in `simulate`.
"""

from collections.abc import Mapping
from contextlib import suppress

from dsst_agents.core.packing import build
from dsst_agents.node.codec import BadFrame
from dsst_agents.protocol.frames import Packet
from dsst_agents.runtime.node.neighbours import HORIZON, Inbox, SocketNetwork

_NUMBER = 8  # bytes


class NumberedNetwork(SocketNetwork):
    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        number = round.to_bytes(_NUMBER, "little")
        super().send(round, {j: number + frames.get(j, b"") for j in self._dialers})


class NumberedInbox(Inbox):
    """Keeps one message of each round from each neighbour. Only the node checks the frame in it."""

    def put(self, sender: int, frame: bytes, time: float = 0.0) -> None:
        node, round, frame = self._node, int.from_bytes(frame[:_NUMBER], "little"), frame[_NUMBER:]
        tick, latency = round // node.phases, None
        if tick > node.tick + HORIZON:
            node.links[sender].missed("future")
        elif round <= self._taken[sender] or self.has(sender, round):
            node.links[sender].missed("stale")
        else:
            if tick % self._timed_every == 0:
                with suppress(BadFrame):
                    latency = time - node.codec.unpack(frame)[2]
            self._keep(build(Packet, (sender, round, frame, latency)))

    def take(self, round: int) -> list[Packet]:
        return [packet for packet in super().take(round) if packet.frame]
