"""A node that runs an averaging tracker, and in the same messages the witness."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.graphs import members
from dsst_agents.estimators.window.averaging import Averaging, Setting, Tracker
from dsst_agents.estimators.window.budget import beside_witness
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.convergence import Convergence
from dsst_agents.estimators.window.estimator import WindowEstimator
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report
from dsst_agents.ssr.problem import Data


class Witnessed:
    """For a plug-in tracker. It gets the witness's phi, and is fitted on the witness's pools."""

    def __init__(
        self, geometry: Geometry, node: int, now: int, factory: Callable[[Setting], Tracker]
    ) -> None:
        self._geometry = geometry
        self._neighbours = geometry.design.neighbours[node]
        self.averaging = Averaging(geometry, node, factory)
        self._witness = WindowEstimator(geometry, node, now)
        self._convergence = Convergence()

    def add(self, tick: int, values: Readings, now: int) -> None:
        self._witness.add(tick, values, now)

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if phase == 0:  # the later exchanges of a tick are the tracker's alone
            self._witness.receive(sender, tick, phase, body)
        self.averaging.receive(sender, tick, phase, body.payload)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        sums: dict[int, Body] = {}
        if phase == 0:
            sums = self._witness.exchange(now, phase, view)
            own = self._witness.phi.sums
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

        return self._witness.report(now, view, instead)

    def _fit(self, now: int, witness: Estimate, W: Partial, alive: int) -> Array:
        """xi by least squares on the tracker's W, without the pools that hold a suspect."""
        geometry = self._geometry
        v, row = geometry.v, geometry.row
        convicted = W.accused & W.alone
        pools = geometry.blocks(W.pooled | W.alone, 0)  # the tracker leaves no sensor alone
        suspect = {block if block < v else row[block - v] for block in witness.excluded}
        suspect.update(row[node] for node in members(convicted))
        support = frozenset(pools.position[block] for block in suspect)
        w = self.averaging.total(alive)[list(pools.ids)] * pools.scale[:, None]
        zero = np.zeros(len(w))  # only the state is wanted, so tolerances play no part
        return self.averaging.with_input(
            now, pools.problem.fit(support).solve(Data(w, zero, zero)).state
        )


def bodies(
    neighbours: list[int], sums: dict[int, Body], payloads: dict[int, Array]
) -> dict[int, Body]:
    return {j: Body(sums[j].partial if sums else None, payloads.get(j)) for j in neighbours}
