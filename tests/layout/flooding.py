"""An estimator in one file, for the tests: nodes flood their readings of a constant.

Each takes the median. With p > 2s exact sensors that is the constant, whatever the others say.
"""

from dataclasses import dataclass

import numpy as np

from dsst_agents.estimators import EstimatorFactory
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.reports import Reason, Report, Status


@dataclass(frozen=True, eq=False)
class FloodDesign(Design):
    tracker: str
    dt: float
    s: int
    channels: np.ndarray
    edges: np.ndarray
    roots: np.ndarray
    plugin_path: list

    n = 1


class Flooder:
    def __init__(self, design, node):
        self.design, self.node, self.readings = design, node, {}

    def add(self, tick, values, now):
        self.readings.setdefault(self.node, values[0])

    def receive(self, sender, tick, phase, body):
        self.readings = body | self.readings

    def exchange(self, now, phase, view):
        return {j: dict(self.readings) for j in self.design.neighbours[self.node]}

    def report(self, now, view):
        if len(self.readings) < self.design.p:
            nothing = np.full(1, np.nan)
            return Report(now, Status.STARTING, Reason.FILLING, np.nan, np.nan, nothing, 0, 0)
        median = np.median(list(self.readings.values()))
        liars = sum(1 << node for node, value in self.readings.items() if value != median)
        return Report(
            now, Status.TRACKING, Reason.NONE, 0, 0, np.array([median]), liars, view.alive
        )


class FloodModel:
    phases, longest, body_limit = 1, 10, 1000

    def __init__(self, design):
        self.design = design

    def estimator(self, node, now):
        return Flooder(self.design, node)

    def prepare(self):
        pass

    def encode(self, tick, body):
        return list(body), list(body.values())

    def decode(self, tick, fields):
        return {int(node): float(value) for node, value in zip(*fields, strict=True)}

    def usual_body(self, tick):
        return dict.fromkeys(range(self.design.p), 0.0)


class Flooding(EstimatorFactory):
    names = ("flooding",)

    def plan(self, scenario, topology):
        from dsst_agents.design.appraisal import Appraisal

        design = FloodDesign(
            tracker=scenario.tracker,
            dt=scenario.dt,
            s=scenario.max_attacked,
            channels=np.ones(scenario.nodes, int),
            edges=np.array(scenario.edges),
            roots=topology.roots,
            plugin_path=list(scenario.plugin_path),
        )
        return design, Appraisal.of_plant(scenario)

    def load(self, fields):
        return FloodModel(FloodDesign.from_fields(fields))

    def sizes(self, check):
        return f"a median of {check.nodes}"


FACTORY = Flooding
