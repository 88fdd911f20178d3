"""Small networks with a captured node, and a record of what that node sends."""

from collections import namedtuple

import numpy as np

import dsst_agents as dsst
from dsst_agents.node.codec import BadFrame
from dsst_agents.planning import make_plan
from dsst_agents.simulation import Simulation
from tests.plants import document, errors, rotation

SIGMA = 0.01
C = np.array([[np.cos(0.4 * k + 0.2), np.sin(0.4 * k + 0.2)] for k in range(7)])
DEGREE_4 = {"kind": "ring", "degree": 4}
BEHAVIOURS = "forge", "two-faced", "hide", "drop", "delay", "replay", "garbage"
Frame = namedtuple("Frame", "tick phase digest table body")


def case(tracker, events, ticks=80, graph="ring", A=None, C=C, **more):
    """`tracker` may also be "signed"."""
    signed = tracker == "signed"
    noise = {"measurement": SIGMA, "process": 1e-3 if signed or tracker == "kalman" else 0}
    return document(
        rotation(0.1) if A is None else A,
        C,
        1,
        graph,
        ticks=ticks,
        events=events,
        plant={"noise": noise, **more.pop("plant", {})},
        security={"signed": signed},
        estimator={"tracker": "kalman" if signed else tracker},
        **more,
    )


def capture(behaviour, node=3, at=40, **more):
    return {"at": at, "capture": [node], "behaviour": behaviour, **more}


class Tap:
    """`honest` has the frames that a node's core made, and `sent` those that left it.

    Both are by round, and by receiver from 1. A frame that its codec refuses is None.
    """

    def __init__(self, scenario, node=3):
        self._index, self.honest, self.raw = node - 1, {}, {}
        plan = make_plan(dsst.load_scenario(scenario), force=True)
        self.run = dsst.Run(plan.meta("simulate"), Simulation(plan, adapt=self._adapt).chunks())
        self.sent = {round: self._decoded(frames) for round, frames in self.raw.items()}

    def _adapt(self, connected):
        if connected.node.index != self._index:
            return connected
        self.node, self._network, make = connected.node, connected.network, connected.node.send
        self.receive = self._network.receive

        def send(phase, time):
            frames = make(phase, time)
            self.honest[self.node.tick * self.node.phases + phase] = self._decoded(frames)
            return frames

        self.node.send = send
        return connected._replace(network=self)

    def send(self, round, frames):
        self.raw[round] = frames
        self._network.send(round, frames)

    def _decoded(self, frames):
        def decode(frame):
            try:
                return Frame(*self.node.codec.decode(frame))
            except BadFrame:
                return None

        return {to + 1: decode(frame) for to, frame in frames.items()}

    def pairs(self, start=40, stop=None):
        """Yield the round, the receiver, and the honest and the sent body."""
        for round in range(start, stop or len(self.honest)):
            for to, frame in self.honest[round].items():
                yield round, to, frame.body, self.sent[round][to].body


def wrongly_tracking(run):
    """Ticks x nodes: an honest node says `tracking`, and is outside its bound."""
    return (run.status == "tracking") & ~run.captured & (errors(run) > run.bound)
