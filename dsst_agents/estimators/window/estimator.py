"""The window method at one node: its parts, put together."""

from typing import cast

import numpy as np

from dsst_agents.core.plugins import load_plugin
from dsst_agents.estimators.window.averaging import Averaging
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.consensus import Consensus
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.estimators.window.paper import PaperTracker
from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.estimators.window.status import StatusMachine
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report


def averaging_tracker(design: Design) -> type[PaperTracker] | None:
    """The class of the design's tracker, or None for `consensus`."""
    if design.tracker == "consensus":
        return None
    if design.tracker == "paper":
        return PaperTracker
    return load_plugin(design.tracker, design.plugin_path)


class WindowEstimator:
    def __init__(self, geometry: Geometry, node: int, now: int) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        self._neighbours = design.neighbours[node]
        self._units = design.units if (design.units != 1).any() else None
        self._sensor = Sensor(geometry, node)
        self._consensus = Consensus(geometry)
        tracker = averaging_tracker(design)
        self.averaging = Averaging(geometry, node, tracker) if tracker else None
        self._certifier = Certifier(geometry)
        self._status = StatusMachine(geometry, now)
        self._newest = dict.fromkeys(self._neighbours, (-1, 0))  # the tick and phase of each sum
        self._age = design.depth  # of the oldest data in the last W
        self._phi: Partial
        self._W: Partial

    def add(self, tick: int, values: Readings, now: int) -> None:
        if None not in values:
            readings = self._geometry.without_known(self._node, tick, cast(list[float], values))
            self._sensor.add(tick, readings, now)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if self._sums_in(phase) and (tick, phase) > self._newest[sender]:
            self._newest[sender] = tick, phase
            self._consensus.receive(sender, tick, body.partial)
        if self.averaging:
            self.averaging.receive(sender, tick, phase, body.payload)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        averaging = self.averaging
        eta: dict[int, Partial] = {}
        if phase == 0:
            self._phi = self._sensor.contribution(now, self._certifier.unpooled, self._age)
            if averaging:
                averaging.sample(now, self._phi)
        if self._sums_in(phase):
            self._W, eta = self._consensus.step(now, self._phi, view.tree)
            self._age = now - self._W.oldest
        payloads = averaging.exchange(now, phase, view.up) if averaging else {}
        return {j: Body(eta.get(j), payloads.get(j)) for j in self._neighbours}

    def _sums_in(self, phase: int) -> bool:
        """Beside an averaging tracker, the later exchanges of a tick are that tracker's alone."""
        return phase == 0 or not self.averaging

    def report(self, now: int, view: View) -> Report:
        W = self._W
        result = self._certifier.estimate(now, W, view.alive)
        witness = result if isinstance(result, Estimate) else None
        self._sensor.judge(now, witness, W.accused)
        if witness and self.averaging:
            result = self.averaging.estimate(now, witness, W, view.alive)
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
