"""Nodes that a test drives by hand, over perfect links."""

from dsst_agents.network import MemoryNetwork
from dsst_agents.node import loop
from dsst_agents.node.node import Node


class Ticks(loop.Clock):
    def __init__(self, *ticks):
        self._ticks = ticks

    def ticks(self):
        return self._ticks


class Bench:
    """All nodes of a model. It keeps each frame by tick, sender and receiver, and each report."""

    def __init__(self, model, start=0):
        self.nodes = [Node(model, index, start) for index in range(model.design.p)]
        self.networks, self.frames, self.reports = {}, {}, {}
        self._connected = []
        for node in self.nodes:
            self.networks[node.index] = MemoryNetwork(node.index, self.networks)
            ends = _Ends(self, node)
            self._connected.append(loop.ConnectedNode(node, ends, ends, ends))

    def tick(self, tick, y):
        """`y` has one reading for each node. Returns the reports."""
        self.y = y
        loop.run(self._connected, Ticks(tick))
        return list(self.reports.values())


class _Ends:
    def __init__(self, bench, node):
        self._bench, self._node = bench, node

    def read(self, tick):
        return [(tick, [float(self._bench.y[self._node.index])])]

    def send(self, round, frames):
        node = self._node
        self._bench.frames |= {(node.tick, node.index, to): frame for to, frame in frames.items()}
        self._bench.networks[node.index].send(round, frames)

    def receive(self, round):
        return self._bench.networks[self._node.index].receive(round)

    def add(self, report, missed):
        self._bench.reports[self._node.index] = report
