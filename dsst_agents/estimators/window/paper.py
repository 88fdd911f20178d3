"""The estimator `paper`, which is the published algorithm (docs/paper.md)."""

import math
from functools import partial
from typing import cast

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.estimators.window.averaging import Averaging
from dsst_agents.estimators.window.budget import Bound, beside_witness
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.decoder import proposer, work_per_tick
from dsst_agents.estimators.window.estimator import WindowEstimator
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.estimators.window.minimisation import Exhaustive, Paced
from dsst_agents.estimators.window.recursion import PaperTracker
from dsst_agents.estimators.window.samples import SampleWindow
from dsst_agents.estimators.window.sensor import SILENT_AFTER
from dsst_agents.estimators.window.witnessed import Convergence, bodies
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report, Status


class PaperEstimator:
    """Runs the paper's sanity check, recursion and minimisation at one node.

    The witness adds the status, the bound and the suspects. The estimate never depends on it.
    """

    def __init__(self, geometry: Geometry, node: int, now: int) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        tracker = partial(PaperTracker, gains=design.gains, weights=design.weights_at(node))
        self.averaging = Averaging(geometry, node, tracker)
        self._window = None
        if design.channels[node]:
            self._window = SampleWindow(geometry, node, design.epsilon)
        self._arrived_at = 0  # when the last sample came
        self._residual = math.nan  # of the sanity check, over its tolerance
        self._proposer = proposer(design)
        self._decoder: tuple[int, Exhaustive | Paced] | None = None  # with the nodes that it is for
        self.witness = WindowEstimator(geometry, node, now) if design.witness else None
        self._convergence = Convergence()

    def add(self, tick: int, values: Readings, now: int) -> bool:
        if self.witness:
            self.witness.add(tick, values, now)
        if not self._window or None in values:
            return True
        self._arrived_at = now
        readings = self._geometry.without_known(self._node, tick, cast(list[float], values))
        return self._window.add(tick, readings)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if self.witness and phase == 0:
            self.witness.receive(sender, tick, phase, body)
        self.averaging.receive(sender, tick, phase, body.payload)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        sums: dict[int, Body] = {}
        if phase == 0:
            self.averaging.sample(now, self._z(now))
            sums = self.witness.exchange(now, phase, view) if self.witness else {}
        neighbours = self._geometry.design.neighbours[self._node]
        return bodies(neighbours, sums, self.averaging.exchange(now, phase, view.up))

    def _z(self, now: int) -> Array | None:
        """Return the node's z, or None if it fails the sanity check. The decoder sees a lie."""
        geometry, window = self._geometry, self._window
        reading = None
        if window and now - self._arrived_at <= SILENT_AFTER:
            reading = window.read(state_size=1.0, current=False)
        self._residual = reading.residual if reading else math.nan
        if not (window and reading and reading.residual <= 1):
            return None
        if not geometry.budget.usable(now - window.newest):
            return None
        return geometry.carry(reading.sums, 0, 1 << self._node, window.newest, now)[0, :-1]

    def report(self, now: int, view: View) -> Report:
        design = self._geometry.design
        x = self._estimate(now, view.alive)
        has_one = bool(np.isfinite(x).all())
        report = Report(
            tick=now,
            status=Status.UNVERIFIED if has_one else Status.STARTING,
            reason=Reason.NONE if has_one else Reason.FILLING,
            bound=math.nan,
            residual=self._residual,
            estimate=x * design.units,
            suspects=(self._residual > 1) << self._node,
            alive=view.alive,
            internals=self._internals(),
        )
        if self.witness:
            witness = self.witness.report(now, view, partial(self._converged, now, x))
            return self._with_witness(report, witness)
        if self.averaging.overflowed(now):
            return report._replace(status=Status.LOST, reason=Reason.DIVERGED)
        return report

    def _estimate(self, now: int, alive: int) -> Array:
        """x[now] = A^(N-1) xi + what the input adds, in the design's units."""
        geometry = self._geometry
        if now < geometry.length - 1:
            return np.full(geometry.design.n, np.nan)
        if self._decoder is None or self._decoder[0] != alive:
            self._decoder = alive, self._decoder_for(alive)
        xi = self._decoder[1].solve(now, self.averaging.total(alive))
        known, _ = geometry.untracked(now, 0)
        x = geometry.to_now @ self.averaging.with_input(now, xi)
        return x + (0 if known is None else known)

    def _decoder_for(self, alive: int) -> Exhaustive | Paced:
        geometry = self._geometry
        problem = geometry.columns.minimisation(alive)
        if problem.exhaustive and not self._proposer:
            return Exhaustive(problem, ready=alive.bit_count() == geometry.p)
        return Paced(problem, work_per_tick(geometry.design), self._proposer)

    def _converged(self, now: int, x: Array, witness: Estimate, W: Partial) -> Estimate | Reason:
        overflowed = self.averaging.overflowed(now)
        return self._convergence.objection(now, witness, norm(x - witness.x), overflowed) or witness

    def _with_witness(self, own: Report, witness: Report) -> Report:
        """Equation (15) of docs/method.md. The bound is NaN where the witness has none."""
        assert witness.state_bound is not None
        difference = own.estimate - witness.estimate
        known = Bound(witness.bound, witness.state_bound)
        bound = beside_witness(known, difference, norm(difference))
        return own._replace(
            status=witness.status,
            reason=witness.reason,
            bound=bound.norm,
            state_bound=np.minimum(bound.entries, bound.norm),
            suspects=witness.suspects,
        )

    def _internals(self) -> Array | None:
        if not (names := self._geometry.design.record):
            return None
        return np.ravel([getattr(self.averaging.tracker, name) for name in names])
