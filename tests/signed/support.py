"""Signed networks in which a test plays the captured nodes, entry by entry."""

import numpy as np

from dsst_agents import load_scenario
from dsst_agents.estimators.kalman.entries import GAP_BYTES, SignedSamples, node_and_tick
from dsst_agents.planning import make_plan
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation
from tests.kalman.support import NOISE, A
from tests.plants import errors, scenario


def case(p=10, graph="ring", s=1, ticks=200, events=(), A=A, C=None, plant=None, **more):
    C = np.random.default_rng(0).normal(size=(p, len(A))) if C is None else C
    plant = {"noise": NOISE, **(plant or {})}
    loaded = scenario(A, C, s, graph, ticks=ticks, events=events, plant=plant, **more)
    return load_scenario(loaded, {"security.signed": True, "estimator.tracker": "kalman"})


def reading(entry):
    return np.frombuffer(entry[GAP_BYTES:])


class Liar:
    """Stands between a node and the network. `choose(liar, to, now)` gives the entries to send.

    `held` has every entry that the node has had to pass on, by node (from 0) and tick.
    """

    def __init__(self, connected, choose, start):
        self.node, self._network = connected.node, connected.network
        self._choose, self._start = choose, start
        self.receive = self._network.receive
        self.held = {}

    def send(self, round, frames):
        codec, changed = self.node.codec, {}
        decoded = {to: codec.decode(frame) for to, frame in frames.items()}
        for *_, body in decoded.values():
            self.held |= {node_and_tick(entry): entry for entry in body.entries}
        for to, (tick, phase, digest, table, body) in decoded.items():
            if tick >= self._start:
                body = SignedSamples(body.acknowledged, self._choose(self, to, tick, body.entries))
            changed[to] = codec.encode(tick, phase, digest, table, body, 0.0)
        self._network.send(round, changed)


def play(scenario, liars=(), choose=None, start=40, watch=None):
    """Simulate with these nodes (from 0) as `Liar`s. `watch` gets each node as it starts."""

    def adapt(connected):
        if watch:
            watch(connected.node)
        if connected.node.index not in liars:
            return connected
        return connected._replace(network=Liar(connected, choose, start))

    plan = make_plan(scenario, force=True)
    return Run(plan.meta("simulate"), Simulation(plan, adapt=adapt).chunks())


def honest(run, liars):
    return [k for k in range(run.status.shape[1]) if k not in liars]


def worst_share_of_bound(run, nodes):
    """The largest error over its bound, in norm or in any entry, where these nodes track."""
    tracks = run.status[:, nodes] == "tracking"
    entries = (np.abs(run.estimate - run.x[:, None]) / run.state_bound).max(axis=2)
    return np.maximum(errors(run) / run.bound, entries)[:, nodes][tracks].max()


def named(run, by, start=0):
    return set(np.flatnonzero(run.suspected[start:, by].any(axis=(0, 1))).tolist())
