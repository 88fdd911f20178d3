"""`consensus` at one node: its parts, put together. It is also the other trackers' witness."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.consensus import Consensus
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import NO_VALUES, NOTHING, Body, Partial
from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.estimators.window.status import StatusMachine
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report

# What is to be reported in place of a certified estimate, which was made from that W
Instead = Callable[[Estimate, Partial], Estimate | Reason]


class WindowEstimator:
    def __init__(self, geometry: Geometry, node: int, now: int) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        self._neighbours = design.neighbours[node]
        self._units = design.units if (design.units != 1).any() else None
        self._sensor = Sensor(geometry, node)
        self._consensus = Consensus(geometry)
        self._certifier = Certifier(geometry)
        self._status = StatusMachine(geometry, now)
        self._newest = dict.fromkeys(self._neighbours, (-1, 0))  # the tick and phase of each sum
        self._age = design.depth  # of the oldest data in the last W
        self._contributed_at = -1
        self._received: tuple[int, dict[int, Array]] = -1, {}  # by the last `again`
        self.phi: Partial
        self._W: Partial

    def add(self, tick: int, values: Readings, now: int) -> None:
        if None not in values:
            readings = self._geometry.without_known(self._node, tick, cast(list[float], values))
            self._sensor.add(tick, readings, now)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if (sent := (tick, phase)) > self._newest[sender]:
            self._newest[sender] = sent
            self._consensus.receive(sender, tick, body.partial)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        if phase == 0:
            self._contribute(now)
        self._W, eta = self._consensus.step(now, self.phi, view.tree)
        self._age = now - self._W.oldest
        return {j: Body(eta[j], None) if j in eta else NOTHING for j in self._neighbours}

    def again(self, now: int, values: Sequence[Array]) -> list[Array] | None:
        self._contribute(now)
        received = dict(zip(self._neighbours, values, strict=True))
        if (summed := self._consensus.again(now, self.phi, received)) is None:
            return None
        self._W, eta = summed
        self._received = now - 1, received
        return [eta.get(j, NO_VALUES) for j in self._neighbours]

    def resume(self) -> None:
        self._consensus.renew(*self._received)

    def _contribute(self, now: int) -> None:
        if now != self._contributed_at:
            self._contributed_at = now
            self.phi = self._sensor.contribution(now, self._certifier.unpooled, self._age)

    def report(self, now: int, view: View, instead: Instead | None = None) -> Report:
        W = self._W
        result = self._certifier.estimate(now, W, view.alive)
        witness = result if isinstance(result, Estimate) else None
        self._sensor.judge(now, witness, W.accused)
        if witness and instead:
            result = instead(witness, W)
        verdict = self._status.update(now, result, W.accused, self._age)
        status, reason, x, (bound, entries) = verdict
        if reason is Reason.UNEXPLAINED and not witness:
            self._sensor.forget()
        entries = np.minimum(entries, bound)
        if self._units is not None:  # from the balanced plant's units to the user's
            x = x * self._units
            entries = entries * self._units
            bound *= float(self._units.max())
        return Report(
            tick=now,
            status=status,
            reason=reason,
            bound=bound,
            residual=self._sensor.residual,
            estimate=x,
            suspects=self._status.suspects,
            alive=view.alive,
            state_bound=entries,
        )
