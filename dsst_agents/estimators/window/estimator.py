"""`consensus` at one node. It also runs beside `paper` and plug-in trackers, to bound them."""

from collections.abc import Callable
from typing import cast

from numpy import minimum

from dsst_agents.core.packing import build
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.consensus import Consensus
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import NOTHING, Body, Partial
from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.estimators.window.status import StatusMachine
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report

# What is to be reported in place of a certified estimate, which was made from that W
Instead = Callable[[Estimate, Partial], Estimate | Reason]


class WindowEstimator:
    """Tests the node's own sensor, sums over the tree, decodes W and certifies the result."""

    def __init__(self, geometry: Geometry, node: int, now: int) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        self._neighbours = design.neighbours[node]
        self._units = design.units if (design.units != 1).any() else None
        self._largest_unit = float(design.units.max())
        self._sensor = Sensor(geometry, node)
        self._consensus = Consensus(geometry)
        self._certifier = Certifier(geometry)
        self._status = StatusMachine(geometry, now)
        self._newest = dict.fromkeys(self._neighbours, (-1, 0))  # the tick and phase of each sum
        self._age = design.depth  # of the oldest data in the last W
        self.phi: Partial
        self._W: Partial

    def add(self, tick: int, values: Readings, now: int) -> bool:
        if None in values:
            return True
        readings = self._geometry.without_known(self._node, tick, cast("list[float]", values))
        return self._sensor.add(tick, readings, now)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if (sent := (tick, phase)) > self._newest[sender]:
            self._newest[sender] = sent
            self._consensus.receive(sender, tick, body.partial)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        if phase == 0:
            self.phi = self._sensor.contribution(now, self._certifier.unpooled, self._age)
        *eta, self._W = self._consensus.step(now, self.phi, view.tree)
        self._age = now - self._W.oldest
        bodies = dict.fromkeys(self._neighbours, NOTHING)
        for j, partial in zip(view.tree, eta, strict=True):
            bodies[j] = build(Body, (partial, None))
        return bodies

    def report(self, now: int, view: View, instead: Instead | None = None) -> Report:
        W = self._W
        result = self._certifier.estimate(now, W, view.alive)
        witness = result if isinstance(result, Estimate) else None
        self._sensor.judge(now, witness, W.flagged)
        if witness and instead:
            result = instead(witness, W)
        status, reason, x, bounds = self._status.update(now, result, W.flagged, self._age)
        if not witness and reason is Reason.UNEXPLAINED:
            self._sensor.forget()
        bound = bounds.norm
        entries = minimum(bounds.entries, bound)
        if self._units is not None:  # from the balanced plant's units to the user's
            x = x * self._units
            entries = entries * self._units
            bound *= self._largest_unit
        residual, suspects = self._sensor.residual, self._status.suspects
        return Report(now, status, reason, bound, residual, x, suspects, view.alive, entries)
