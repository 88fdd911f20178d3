"""Membership, by script: who hears whom for some ticks, and what each node then believes.

Nodes count from 1. The graph is a triangle 1-2-3 with a tail 3-4. A belief is the nodes that a
node can reach, and after the bar its neighbours on the tree; "-" is a node that is not running.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from dsst_agents.core.graphs import members
from dsst_agents.node.membership import Membership, Silence


class Graph(SimpleNamespace):
    __hash__ = object.__hash__


GRAPH = Graph(
    p=4,
    dt=0.1,
    neighbours=[[1, 2], [0, 2], [0, 1, 3], [2]],
    roots=np.array([2, 0, 1, 3]),
    signed=False,
)
GRAPH.senders = GRAPH.neighbours
WHOLE = "1234|3 1234|3 1234|124 1234|3"

SCRIPTS = {
    "a death is noticed after 12 ticks of silence, and the news takes a tick a hop": [
        ("", 700, WHOLE),
        ("kill 4", 13, "1234|3 1234|3 1234|124 -"),
        ("", 1, "1234|3 1234|3 123|12 -"),
        ("", 1, "123|3 123|3 123|12 -"),
        ("start 4", 4, WHOLE),
    ],
    "a neighbour that was never heard gets 50 ticks": [
        ("kill 4", 51, "1234|3 1234|3 1234|124 -"),
        ("", 2, "123|3 123|3 123|12 -"),
    ],
    "a link that works one way is down at both ends": [
        ("", 700, WHOLE),
        ("cut 13", 16, "1234|2 1234|13 1234|24 1234|3"),
        ("heal 13", 3, WHOLE),
    ],
    "the root's death splits the network, and each part makes its own tree": [
        ("", 700, WHOLE),
        ("kill 3", 16, "12|2 12|1 - 4|"),
        ("start 3", 4, WHOLE),
    ],
    "a node that slept does not blame its neighbours, though they gave it up": [
        ("", 700, WHOLE),
        ("pause 4", 40, "123|3 123|3 123|12 -"),
        ("cut 34", 0, "123|3 123|3 123|12 -"),
        ("resume 4", 2, "123|3 123|3 1234|124 1234|3"),
        ("heal 34", 4, WHOLE),
    ],
    "a restarted node learns of a cut that it never saw": [
        ("", 700, WHOLE),
        ("cut 13", 16, "1234|2 1234|13 1234|24 1234|3"),
        ("start 4", 4, "1234|2 1234|13 1234|24 1234|3"),
    ],
}


class Network:
    def __init__(self):
        self.now, self.cut, self.away, self.flying = 0, set(), set(), []
        self.nodes = [Membership(GRAPH, node, 0) for node in range(4)]

    def do(self, verb=None, digits=""):
        nodes = tuple(int(digit) - 1 for digit in digits)
        if verb in ("kill", "pause"):
            self.away |= set(nodes)
        elif verb in ("start", "resume"):
            self.away -= set(nodes)
        elif verb:
            self.cut ^= {nodes}
        if verb == "start":
            self.nodes[nodes[0]] = Membership(GRAPH, nodes[0], self.now)

    def tick(self):
        arriving, self.flying = self.flying, []
        for node in set(range(4)) - self.away:
            view = self.nodes[node]
            view.skip_to(self.now)
            for sender, receiver, message in arriving:
                if receiver == node and (sender, node) not in self.cut:
                    view.receive(sender, *message, self.now)
            view.update(self.now)
            for other in GRAPH.neighbours[node]:
                message = view.digest, view.table_for(other)
                self.flying.append((node, other, message))
        self.now += 1

    def beliefs(self):
        def named(nodes):
            return "".join(str(node + 1) for node in nodes)

        return " ".join(
            "-" if node in self.away else f"{named(members(view.alive))}|{named(view.tree)}"
            for node, view in enumerate(self.nodes)
        )


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name):
    network = Network()
    for change, ticks, expected in SCRIPTS[name]:
        network.do(*change.split())
        for _ in range(ticks):
            network.tick()
        assert network.beliefs() == expected, (change, ticks)
    for _ in range(5):
        network.tick()
    running = [view for node, view in enumerate(network.nodes) if node not in network.away]
    assert len({view.digest for view in running}) == 1
    if not (network.cut or network.away):
        assert not any(table for _, _, (_, table) in network.flying)


@pytest.mark.parametrize("loss", [0.1, 0.3, 0.6])
def test_a_lossy_link_earns_patience_and_loses_it_once_it_is_clean(loss):
    silence, false_alarms = Silence(0, dt=0.1), 0
    for now in np.flatnonzero(np.random.default_rng(0).random(20_000) > loss).tolist():
        false_alarms += now - silence.last > silence.timeout()
        silence.heard(now)
    assert false_alarms <= 1
    assert silence.timeout() > 12 or loss < 0.5
    for now in range(20_000, 20_700):
        silence.heard(now)
    assert silence.timeout() == 12
