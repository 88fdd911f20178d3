"""The witness: the exact sum of `consensus`, sent beside an averaging tracker to check it.

A node cannot tell from a tracker's W whether it has converged, since a wrongly scaled W fits a
wrongly scaled state exactly.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.graphs import members
from dsst_agents.estimators.window.averaging import Averaging, Setting, Tracker
from dsst_agents.estimators.window.budget import beside_witness
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.estimator import WindowEstimator
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report
from dsst_agents.ssr.problem import Data

CONVERGED = 1e-2  # the distance from the witness that counts as tracking, over the state's peak
_PEAK_DECAY = 0.999  # per tick: the peak outlasts an oscillation, and still follows a decay
_DIVERGED = 1e3  # the distance, over that peak, which no transient reaches
# A tracker also diverges if its worst distance keeps growing from one span of ticks to the next.
_SPAN = 50  # ticks, enough for the distance to reach a crest
_SPANS = 4  # in a row, since a fault's transient may grow for one or two
_GROWTH = 1.2  # per span; less may be noise


class Convergence:
    """Judges whether a tracker has converged or diverges, by its distance from the witness."""

    def __init__(self) -> None:
        self._peak = 0.0
        self._worst = deque([math.inf], maxlen=_SPANS + 1)  # the distance in each span
        self._span = -1
        self._near = False

    def objection(
        self, now: int, witness: Estimate, distance: float, overflowed: bool
    ) -> Reason | None:
        """Return why the tracker is not converged, or None. `overflowed`: it lately restarted."""
        self._peak = max(self._peak * _PEAK_DECAY, norm(witness.x))
        if now // _SPAN != self._span:
            self._span = now // _SPAN
            self._worst.append(0.0)
        self._worst[-1] = max(self._worst[-1], distance)
        was_near, self._near = self._near, distance <= CONVERGED * self._peak
        if distance <= witness.bound.norm:
            self._near = True
            return None
        if overflowed or self._diverges(distance):
            return Reason.DIVERGED
        # Twice in a row, since a transient may cross the truth.
        return None if self._near and was_near else Reason.CONVERGING

    def _diverges(self, distance: float) -> bool:
        if not distance <= _DIVERGED * self._peak:
            return True
        finished = list(self._worst)[:-1]
        return len(finished) == _SPANS and all(b > _GROWTH * a > 0 for a, b in pairwise(finished))


class Witnessed:
    """Runs a plug-in tracker at one node, on the witness's phi and with the witness's pools."""

    def __init__(
        self, geometry: Geometry, node: int, now: int, factory: Callable[[Setting], Tracker]
    ) -> None:
        self._geometry = geometry
        self._neighbours = geometry.design.neighbours[node]
        self.averaging = Averaging(geometry, node, factory)
        self.witness = WindowEstimator(geometry, node, now)
        self._convergence = Convergence()

    def add(self, tick: int, values: Readings, now: int) -> bool:
        return self.witness.add(tick, values, now)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if phase == 0:  # the later exchanges of a tick are the tracker's alone
            self.witness.receive(sender, tick, phase, body)
        self.averaging.receive(sender, tick, phase, body.payload)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        sums: dict[int, Body] = {}
        if phase == 0:
            sums = self.witness.exchange(now, phase, view)
            own = self.witness.phi.sums
            self.averaging.sample(now, own[0, :-1] if len(own) else None)
        return bodies(self._neighbours, sums, self.averaging.exchange(now, phase, view.up))

    def report(self, now: int, view: View) -> Report:
        def instead(witness: Estimate, W: Partial) -> Estimate | Reason:
            xi = self._fit(now, witness, W, view.alive)
            difference = self._geometry.to_now @ (xi - witness.xi)
            distance, overflowed = norm(difference), self.averaging.overflowed(now)
            if objection := self._convergence.objection(now, witness, distance, overflowed):
                return objection
            bound = beside_witness(witness.bound, difference, distance)  # (15)
            return replace(witness, x=witness.x + difference, bound=bound)

        return self.witness.report(now, view, instead)

    def _fit(self, now: int, witness: Estimate, W: Partial, alive: int) -> Array:
        """xi by least squares on the tracker's W, without the pools that hold a suspect."""
        geometry = self._geometry
        v, row = geometry.v, geometry.row
        excluded = W.flagged & W.alone
        pools = geometry.blocks(W.pooled | W.alone, 0)  # the tracker leaves no sensor alone
        suspect = {block if block < v else row[block - v] for block in witness.excluded}
        suspect.update(row[node] for node in members(excluded))
        support = frozenset(pools.position[block] for block in suspect)
        w = self.averaging.total(alive)[list(pools.ids)] * pools.scale[:, None]
        zero = np.zeros(len(w))  # only the state is wanted, so tolerances play no part
        solution = pools.problem.fit(support).solve(Data(w, zero, zero))
        return self.averaging.with_input(now, solution.state)


def bodies(
    neighbours: list[int], sums: dict[int, Body], payloads: dict[int, Array]
) -> dict[int, Body]:
    return {j: Body(sums[j].partial if sums else None, payloads.get(j)) for j in neighbours}
