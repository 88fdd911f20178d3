"""What a node derives from the design: the rows that a set of sensors makes, and their tolerances.

Nothing here depends on what a node has measured or heard, so the agents of a simulation share one
`Geometry`, and with it the factorisations.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, Modal
from dsst_agents.core.inputs import Input
from dsst_agents.core.nodesets import flags, members
from dsst_agents.core.tolerances import RANK_CUT, SIGMAS, TINY
from dsst_agents.estimators.window.basis import blocks
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.drive import Drive
from dsst_agents.estimators.window.dynamics import Dynamics
from dsst_agents.ssr.certificate import Certificate, certify
from dsst_agents.ssr.problem import Data, Problem, Support


class Tolerances(NamedTuple):
    """Per row, for data of one age and quality."""

    radius: Array  # for noise of both kinds
    gaussian: Array | None  # the share of that which is measurement noise, if any
    slack: Array  # rounding, per unit of state
    spill: Array  # rounding, per unit of the row's own size
    noise: float  # the factor by which measurement noise has grown


class Geometry:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.p, self.v, self.s = design.p, design.v, design.s
        self.window, self.length = design.window, len(design.clean)
        self.width = design.C.shape[1] * len(design.F) + 1
        self.U = np.vstack([np.zeros((self.length - self.window, len(design.F))), design.U])
        self.clean_T = design.clean.T.copy()
        self.row: list[int] = design.row.tolist()
        self.pools = [0] * self.v
        for node, row in enumerate(self.row):
            if row >= 0:
                self.pools[row] |= 1 << node
        self.sensors = sum(self.pools)
        self.C = design.weights[:, :, None] * design.C
        self._by_row = np.argsort(design.row, kind="stable")
        self._figures = np.column_stack(
            [
                np.ones(self.p),
                ~design.trusted,
                np.linalg.norm(design.weights * design.wander, axis=1),
                np.linalg.norm(self.C, axis=(1, 2)),
                (design.weights * design.measurement_noise) ** 2,
                self.C.reshape(self.p, -1),
            ]
        )
        self.modal = Modal(
            design.modal_basis,
            np.linalg.pinv(design.modal_basis),
            list(map(slice, design.modal_ends[:-1], design.modal_ends[1:])),
        )
        # |metric @ xi| is how large xi looks to all sensors together.
        together: Any = np.linalg.qr(self.C.reshape(-1, design.n), mode="r")
        self.metric = np.asarray(np.linalg.qr(blocks(together[None], design.Theta)[0], mode="r"))
        self.unmetric = np.linalg.pinv(self.metric, rcond=RANK_CUT)
        self.dynamics = Dynamics(design, self.metric)
        self.drive = Drive(design, Input(design.input, design.dt)) if design.input else None
        self.to_now = self.dynamics.power(self.window - 1) @ design.from_tracked
        self.row_ids = lru_cache(4 * self.p + 64)(self._row_ids)
        self.rows = lru_cache(48)(lambda pooled, alone: Rows(self, pooled, alone))
        self._pooled_C = lru_cache(4 * self.p + 64)(lambda *sets: self.total(self.C, *sets))
        self._Theta = design.Theta @ design.to_tracked

    @cached_property
    def hidden_share(self) -> Array:
        """The most of a hidden state that can be in each entry; it lies in to_tracked's kernel."""
        tracked = self.design.to_tracked
        return np.linalg.norm(np.linalg.svd(tracked)[2][len(tracked) :], axis=0)

    def without_known(self, node: int, tick: int, values: Sequence[float]) -> Sequence[float]:
        """A node's readings less their known part: y - feedthrough @ u[tick] - offset."""
        design, count = self.design, len(values)
        if design.offset is not None:
            values = (values - design.offset[node, :count]).tolist()
        if design.feedthrough is not None and self.drive:
            u = self.drive.signal.between(tick, tick + 1)[0]
            values = (values - design.feedthrough[node, :count] @ u).tolist()
        return values

    def _row_ids(self, pooled: int, alone: int) -> tuple[int, ...]:
        """The rows that these sensors fill: rows of D, then v + j for a sensor j on its own."""
        shared = (row for row, pool in enumerate(self.pools) if pool & pooled)
        return (*shared, *(self.v + node for node in members(alone)))

    def total(self, values: Array, pooled: int, alone: int) -> Array:
        """Sum per-node values by row."""
        apart = values[members(alone)]
        if not pooled:
            return apart
        nodes = self._by_row[flags(pooled, self.p)[self._by_row]]
        starts = np.flatnonzero(np.diff(self.design.row[nodes], prepend=-1))
        return np.concatenate([np.add.reduceat(values[nodes], starts), apart])

    def totals(self, pooled: int, alone: int) -> tuple[Array, Array, Array]:
        """By row: C; the sensors, untrusted ones, wander and size; each channel's variance."""
        sums, channels = self.total(self._figures, pooled, alone), self.C.shape[1]
        C = sums[:, 4 + channels :].reshape(len(sums), *self.C.shape[1:])
        return C, sums[:, :4].T, sums[:, 4 : 4 + channels]

    def z_of(self, C: Array, x: Array) -> Array:
        """The z of each of the stacked sensors C, for a window that begins in the state x."""
        return C.dot(self._Theta.dot(x).T).reshape(len(C), self.width - 1)

    def carry(self, rows: Array, pooled: int, alone: int, tick: int, now: int) -> Array:
        """Rows for `tick`, moved on to `now`."""
        if tick == now:
            return rows
        rows = rows.dot(self.dynamics.shift(now - tick))
        if self.drive:
            added, _ = self.drive.response(tick - self.window + 1, now - self.window + 1)
            rows[:, :-1] += self.z_of(self._pooled_C(pooled, alone), added)
        return rows


class Rows:
    """The reconstruction problem that some sensors pose, each row scaled to unit noise."""

    def __init__(self, model: Geometry, pooled: int, alone: int) -> None:
        self._model = model
        self.ids = model.row_ids(pooled, alone)
        self.position = {row: k for k, row in enumerate(self.ids)}
        C, (count, untrusted, wander, size), variances = model.totals(pooled, alone)
        scale = 1 / np.sqrt(count)
        self.scale = scale[:, None]
        T = blocks(C * scale[:, None, None], model.design.Theta)
        self.problem = Problem(T, model.s, untrusted == 0, lambda: model.modal)
        self._sigma = scale * np.sqrt(variances.max(axis=1))
        self._wander, self._size = scale * wander, scale * size
        self.tolerances = lru_cache(32)(self._tolerances)
        self.certificate = lru_cache(8)(self._certificate)

    def prepare(self) -> None:
        """Factor for the case that no row lies, ahead of need."""
        self.problem.fit(frozenset())
        self.certificate(frozenset())

    @cached_property
    def leverage(self) -> Array:
        """|T_g xi| is at most this times |metric xi|."""
        seen = self.problem.T @ self._model.unmetric
        return np.linalg.norm(seen, 2, axis=(1, 2)) if seen.size else np.zeros(len(seen))

    def _tolerances(self, age: int, inflation: float) -> Tolerances:
        model = self._model
        growth = model.dynamics.growth(age)
        noise = growth.z * inflation
        other = (1 + SIGMAS) * noise * self._wander + TINY
        if growth.z_drift:
            other = other + growth.z_drift * self.leverage
        gaussian = (math.sqrt(model.width - 1) + SIGMAS) * noise * self._sigma
        slack = noise * (1 + age / model.length) * model.design.rounding * self._size
        spill = noise * (4 + age) * model.dynamics.step_rounding * self.scale[:, 0]
        return Tolerances(
            other + gaussian, gaussian if gaussian.any() else None, slack, spill, noise
        )

    def data(self, rows: Array, tolerances: Tolerances, unseen: float) -> Data:
        """`unseen` is the size of what the plant rounds besides the tracked state."""
        radius = tolerances.radius + rows[:, -1] * tolerances.spill
        if unseen:
            radius += tolerances.slack * unseen
        return Data(rows[:, :-1] * self.scale, radius, tolerances.slack)

    def _certificate(self, excluded: Support) -> Certificate | None:
        model = self._model
        kept = np.array([k for k in range(len(self.ids)) if k not in excluded], dtype=np.intp)
        return certify(self.problem, kept, model.s, [model.to_now, model.metric], self._sigma)
