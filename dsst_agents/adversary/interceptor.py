"""The adversary's place at a node: between the honest node core and all that leaves it."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from dsst_agents import estimators
from dsst_agents.adversary.behaviours import ACTUATOR, BEHAVIOURS, Behaviour, Outgoing
from dsst_agents.adversary.plugin import UsersBehaviour
from dsst_agents.core.arrays import Array
from dsst_agents.core.plugins import blaming
from dsst_agents.node.codec import BadFrame
from dsst_agents.node.loop import ConnectedNode
from dsst_agents.protocol.captures import AdversaryView, Capture, Orders
from dsst_agents.protocol.frames import Inputs, Packet
from dsst_agents.protocol.tampering import Tampering

# Ticks after a release for which frames stay consistent with those before it. Else the node would
# repeat, as they truly were, readings that it has signed as forged. It repeats none for this long.
_AFTERWARDS = 64
_COMMANDS: Tampering[Array] = Tampering()


def capturable(connected: ConnectedNode, orders: Callable[[int], Orders | None]) -> ConnectedNode:
    """Return the node such that it lies at each tick for which it has `orders`."""
    interceptor = Interceptor(connected, orders)
    return connected._replace(network=interceptor, actuator=connected.actuator and interceptor)


class Interceptor:
    """A `Network` and an `ActuatorLink` that wrap a node's own, and change what it sends.

    It has what the node has, such as its own signing key, and beyond that only the orders.
    """

    def __init__(self, connected: ConnectedNode, orders: Callable[[int], Orders | None]) -> None:
        self._node, _, self._network, _, self._actuator = connected
        self._orders = orders
        self._behaviour: Behaviour | None = None
        self._tampering: Tampering[Any] | None = None  # from a capture until some time after it
        self._lied_at = 0

    def receive(self, round: int) -> Iterable[Packet]:
        packets = self._network.receive(round)
        if (present := self._present()) and present[0].listens:
            (behaviour, view), packets = present, list(packets)
            for sender, _, frame, _ in packets:
                if sender + 1 not in view.captured:
                    # It may have been captured when it sent this, so the frame may be anything.
                    with self._blamed(behaviour.capture), suppress(BadFrame):
                        heard = self._decoded(self._node.index, frame)
                        behaviour.hear(sender, heard.phase, heard.values())
        return packets

    def send(self, round: int, frames: Mapping[int, bytes]) -> None:
        present = self._present()
        if self._tampering:
            changed = ((j, self._changed(j, frame, present)) for j, frame in frames.items())
            frames = {j: frame for j, frame in changed if frame}
        self._network.send(round, frames)

    def applied(self) -> Iterable[Inputs]:
        return self._actuator.applied() if self._actuator else ()

    def command(self, tick: int, u: Array) -> None:
        sent: Outgoing | None = Outgoing(ACTUATOR, tick, 0, np.asarray(u, float), _COMMANDS)
        if sent and (present := self._present()):
            with self._blamed(present[0].capture):
                sent = present[0].change(sent, present[1])
        if sent and self._actuator:
            self._actuator.command(sent.tick, sent.body)

    def _present(self) -> tuple[Behaviour, AdversaryView] | None:
        """Return the behaviour and the view of this tick, if the node is captured."""
        node = self._node
        if not (orders := self._orders(node.tick)):
            self._behaviour = None
            if node.tick > self._lied_at + _AFTERWARDS:
                self._tampering = None
            return None
        (capture, view), design, self._lied_at = orders, node.model.design, node.tick
        if not self._behaviour or self._behaviour.capture["serial"] != capture["serial"]:
            with self._blamed(capture):
                kind = BEHAVIOURS.get(capture["behaviour"], UsersBehaviour)
                self._behaviour = kind(capture, design, node.index)
                if not self._tampering:
                    factory = estimators.factory(design.tracker, design.plugin_path)
                    own = node.model, node.estimator, node.index, node.tick, node.signer
                    self._tampering = factory.tampering(*own)
        return self._behaviour, view

    def _changed(
        self, receiver: int, frame: bytes, present: tuple[Behaviour, AdversaryView] | None
    ) -> bytes | None:
        try:
            sent = self._decoded(receiver, frame)
        except BadFrame:  # the honest estimator has overflowed, say
            return frame
        if present is None:
            return self._encoded(sent, consistent=True)
        behaviour, view = present
        with self._blamed(behaviour.capture):
            lie = behaviour.change(sent, view)
            return self._encoded(lie, behaviour.consistent) if lie else None

    def _decoded(self, receiver: int, frame: bytes) -> Outgoing:
        assert self._tampering
        tick, phase, digest, table, body = self._node.codec.decode(frame)
        time = self._node.codec.unpack(frame)[2]
        return Outgoing(receiver, tick, phase, body, self._tampering, digest, tuple(table), time)

    def _encoded(self, sent: Outgoing, consistent: bool) -> bytes:
        receiver, tick, phase, body, tampering, digest, table, time = sent
        if consistent:
            body = tampering.consistent(self._node.tick, receiver, body)
        return self._node.codec.encode(tick, phase, digest, table, body, time)

    def _blamed(self, capture: Capture) -> AbstractContextManager[None]:
        place = f"node {self._node.index + 1}, at tick {self._node.tick}"
        return blaming(f"the behaviour {capture['behaviour']}", place)
