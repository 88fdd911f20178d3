"""A new sensor source, plant or network is one small class, and touches nothing else."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.environment.plants import Output
from dsst_agents.estimators import load_model
from dsst_agents.network import MemoryNetwork
from dsst_agents.node import loop
from dsst_agents.node.node import Node
from dsst_agents.planning import make_plan
from dsst_agents.protocol.reports import Status
from dsst_agents.simulation import Simulation
from tests.node.support import Ticks
from tests.plants import assert_promise, rotation, scenario, suspects

A, C = rotation(0.1), np.random.default_rng(0).normal(size=(5, 2))
PLAN = make_plan(scenario(A, C, 1, "ring", ticks=80, plant={"x0": [1, 0]}))


def state(tick):
    return 3 * np.array([np.cos(0.1 * tick), -np.sin(0.1 * tick)])


def simulate(**parts):
    return dsst.Run(PLAN.meta("simulate"), Simulation(PLAN, **parts).chunks())


class Formula:
    """A sensor source. That of node 2 is biased."""

    def __init__(self, index):
        self.index = index

    def read(self, tick):
        return [(tick, [C[self.index] @ state(tick) + (self.index == 1)])]


class Wheel:
    """A plant that is nonlinear in its own coordinate, an angle."""

    angle = 0.0

    def output(self, u):
        x = 3 * np.array([np.cos(self.angle), -np.sin(self.angle)])
        return Output(x, C @ x)

    def update(self, u):
        self.angle += 0.1


class Garbling:
    """A network wrapper that cuts every tenth round's frames short."""

    def __init__(self, network):
        self.network, self.receive = network, network.receive

    def send(self, round, frames):
        self.network.send(round, {j: f[:-1] if round % 10 == 0 else f for j, f in frames.items()})


def test_a_sensor_source():
    run = simulate(adapt=lambda each: each._replace(sensor=Formula(each.node.index)))
    assert (run.status[-1] == "tracking").all() and suspects(run) == {(2,)}
    assert_allclose(run.estimate[-1], [state(79)] * 5, atol=1e-9)


def test_a_plant():
    run = simulate(plant=Wheel())
    assert_allclose(run.x, [state(tick) for tick in range(80)], atol=1e-12)
    assert (run.status[-1] == "tracking").all()
    assert_promise(run)


def test_a_network_wrapper():
    run = simulate(adapt=lambda each: each._replace(network=Garbling(each.network)))
    assert [link["malformed"] for link in run.links.values()] == [8] * 10
    assert (run.status[-1] == "tracking").all()
    assert_promise(run)


def test_nodes_need_no_plant_and_no_environment():
    class Last:
        def add(self, report, missed):
            self.report = report

    model, networks = load_model(PLAN.design.to_bytes()), {}
    networks |= {index: MemoryNetwork(index, networks) for index in range(5)}
    nodes = [
        loop.ConnectedNode(Node(model, index, 0), Formula(index), networks[index], Last())
        for index in range(5)
    ]
    loop.run(nodes, Ticks(*range(80)))
    reports = [each.recorder.report for each in nodes]
    assert {(report.status, report.suspects) for report in reports} == {(Status.TRACKING, 0b10)}
    adapted = simulate(adapt=lambda each: each._replace(sensor=Formula(each.node.index)))
    assert_array_equal([report.estimate for report in reports], adapted.estimate[-1])
