"""What a node derives from the design: the blocks that a set of sensors makes, and their problem.

A block is what the decoder keeps or leaves out as one: the sum over the pool of a row of D, or a
sensor that stands alone. Block g < v is row g of D, and block v + j is sensor j alone. An array of
*sums* has a line for each block: z for each channel, and last the size of the windows in it.

Nothing here depends on what a node has measured or heard, so the nodes of a simulation share one
`Geometry`, and with it the factorisations.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, Modal, norm
from dsst_agents.core.graphs import flags, members
from dsst_agents.core.tolerances import RANK_CUT
from dsst_agents.estimators.window.basis import clean_basis, window_maps, window_metric
from dsst_agents.estimators.window.budget import Bound, Budget, Tolerances, block_radius
from dsst_agents.estimators.window.columns import Columns
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.drive import Drive
from dsst_agents.estimators.window.powers import Powers
from dsst_agents.ssr.certificate import Certificate, certify
from dsst_agents.ssr.problem import Data, Problem, Support


class Totals(NamedTuple):
    """The figures of the weighted sensors, summed over each block."""

    sensors: Array
    untrusted: Array
    process_noise_rms: Array
    sensor_norm: Array
    variances: Array  # blocks x channels, of the measurement noise
    C: Array  # blocks x channels x n


class Geometry:
    """The matrices that follow from a design, and the sums and predictions that use them."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.p = design.p
        self.v = design.v
        self.s = design.s
        self.window = design.window  # N
        self.length = len(design.clean)  # L: the samples that a node holds, N or N + 1
        channels, m = design.C.shape[1], len(design.F)
        self.width = channels * m + 1  # of an array of sums
        self.U = np.vstack([np.zeros((self.length - self.window, m)), design.U])  # L x m
        self.clean_T = design.clean.T.copy()
        self.C = design.weights[:, :, None] * design.C

        self.row: list[int] = design.row.tolist()  # of D, for each node
        self.pools = [0] * self.v  # the set of sensors in each row of D
        for node, row in enumerate(self.row):
            if row >= 0:
                self.pools[row] |= 1 << node
        self.sensors = sum(self.pools)
        self._by_row = np.argsort(design.row, kind="stable")
        self._figures = np.column_stack(  # in the order of `Totals`
            [
                np.ones(self.p),
                ~design.trusted,
                np.linalg.norm(design.weights * design.process_noise_rms, axis=1),
                np.linalg.norm(self.C, axis=(1, 2)),
                (design.weights * design.measurement_noise) ** 2,
                self.C.reshape(self.p, -1),
            ]
        )

        self.modal = Modal(
            basis=design.modal_basis,
            inverse=np.linalg.pinv(design.modal_basis),
            blocks=list(map(slice, design.modal_ends[:-1], design.modal_ends[1:])),
        )
        self.budget = Budget(design, lambda: self.metric)
        self.drive = Drive(design, design.signal) if design.signal else None

        # sums @ shift(k) applies F^k to each channel's z, and leaves the size as it is.
        one_tick = np.eye(self.width)
        one_tick[:-1, :-1] = np.kron(np.eye(channels), design.F.T)
        self.shift = lru_cache(128)(Powers(one_tick))
        self.power = lru_cache(16)(Powers(design.A))
        self.to_now: Array = self.power(self.window - 1) @ design.from_tracked  # xi to x[now]
        self._Theta = design.Theta @ design.to_tracked

        # A tree has about 2p directed links, each with its own sets; twice that spans a change.
        sets_in_use = 4 * self.p + 64
        self.block_ids = lru_cache(sets_in_use)(self._block_ids)
        self.blocks_without = lru_cache(16)(self._blocks_without)
        self._summed_C = lru_cache(sets_in_use)(partial(self.total, self.C))
        self.blocks = lru_cache(48)(partial(Blocks, self))

    @cached_property
    def metric(self) -> Array:
        """M'M = sum of T_i'T_i, so |M xi| is how large xi looks to all sensors together."""
        return window_metric(_triangle(self.C.reshape(-1, self.design.n)), self.design.Theta)

    @cached_property
    def metric_inverse(self) -> Array:
        return np.linalg.pinv(self.metric, rcond=RANK_CUT)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.design)

    @cached_property
    def tracked_windows(self) -> Array:
        """An orthonormal basis of the windows of L samples that the tracked modes can produce."""
        design = self.design
        if not len(design.to_tracked):
            return np.zeros((self.length, 0))
        return clean_basis(design.to_tracked @ design.A @ design.from_tracked, self.length)

    @cached_property
    def projection_gain(self) -> float:
        """The most by which a state's hidden part can exceed the state."""
        return 1 + norm(self.design.to_tracked)

    def predict(self, x: Array, bound: Bound, then: int, now: int) -> tuple[Array, Bound]:
        """Equation (14): x[now] = A^(now - then) x[then] + what the input adds."""
        power = self.power(now - then)
        onward = power @ x
        input_size = 0.0
        if self.drive:
            added, input_size = self.drive.response(then, now)
            onward = onward + added
        return onward, self.budget.prediction(bound, now - then, power, x, input_size)

    def untracked(self, now: int, age: int) -> tuple[Array | None, float]:
        """What the input adds to A^(N-1) xi, and the untracked size of (10)."""
        start = now - self.window + 1
        if not self.drive:
            hidden = self.design.hidden_start
            return None, self.budget.untracked_size(start - age, 0.0, 0.0) if hidden else 0.0
        # Any driven trajectory will do, once the free motion from its own start is taken off.
        states, input_size = self.drive.window(now - self.length + 1)
        remainder = self.drive.hidden(start) - states[-self.window]
        known = states[-1] + self.power(self.window - 1).dot(remainder)
        return known, self.budget.untracked_size(start - age, input_size, norm(remainder))

    def without_known(self, node: int, tick: int, values: Sequence[float]) -> Sequence[float]:
        """A node's readings less their known part: y - feedthrough @ u[tick] - offset."""
        design = self.design
        if design.offset is not None:
            values = (values - design.offset[node, : len(values)]).tolist()
        if design.feedthrough is not None and self.drive:
            u = self.drive.signal.between(tick, tick + 1)[0]
            values = (values - design.feedthrough[node, : len(values)] @ u).tolist()
        return values

    def _block_ids(self, pooled: int, alone: int) -> tuple[int, ...]:
        """The blocks that these sets of sensors fill, in the order of their sums."""
        shared = (row for row, pool in enumerate(self.pools) if pool & pooled)
        return (*shared, *(self.v + node for node in members(alone)))

    def _blocks_without(self, pooled: int, alone: int, dropped: int) -> Array:
        """The positions of the blocks that remain, without those of `dropped` that stand alone."""
        ids, v = self.block_ids(pooled, alone), self.v
        return np.flatnonzero([block < v or not dropped >> block - v & 1 for block in ids])

    def total(self, values: Array, pooled: int, alone: int) -> Array:
        """Sum values (nodes x ...) over each block."""
        apart = values[members(alone)]
        if not pooled:
            return apart
        nodes = self._by_row[flags(pooled, self.p)[self._by_row]]
        starts = np.flatnonzero(np.diff(self.design.row[nodes], prepend=-1))
        return np.concatenate([np.add.reduceat(values[nodes], starts), apart])

    def totals(self, pooled: int, alone: int) -> Totals:
        figures = self.total(self._figures, pooled, alone)
        first_of_C = 4 + self.C.shape[1]
        return Totals(
            sensors=figures[:, 0],
            untrusted=figures[:, 1],
            process_noise_rms=figures[:, 2],
            sensor_norm=figures[:, 3],
            variances=figures[:, 4:first_of_C],
            C=figures[:, first_of_C:].reshape(len(figures), *self.C.shape[1:]),
        )

    def z_of(self, C: Array, x: Array) -> Array:
        """The z of each of the stacked sensors C, for a window that begins in the state x."""
        return C.dot(self._Theta.dot(x).T).reshape(len(C), self.width - 1)

    def carry(self, sums: Array, pooled: int, alone: int, tick: int, now: int) -> Array:
        """The sums of `tick`, moved on to `now`."""
        if tick == now:
            return sums
        # z[now] = F^(now - tick) z[tick] + T (what the input adds between the windows' starts)
        sums = sums.dot(self.shift(now - tick))
        if self.drive:
            added, _ = self.drive.response(tick - self.window + 1, now - self.window + 1)
            sums[:, :-1] += self.z_of(self._summed_C(pooled, alone), added)
        return sums


def _triangle(matrix: Array) -> Array:
    """R with R'R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Blocks:
    """The reconstruction problem that some sensors pose, each block scaled to unit noise."""

    def __init__(self, geometry: Geometry, pooled: int, alone: int) -> None:
        self._geometry = geometry
        self.ids = geometry.block_ids(pooled, alone)
        self.position = {block: k for k, block in enumerate(self.ids)}
        totals = geometry.totals(pooled, alone)
        # These and `leverage` are the budget's `BlockLevels`.
        self.scale = 1 / np.sqrt(totals.sensors)
        self.sigma = self.scale * np.sqrt(totals.variances.max(axis=1))
        self.process_noise_rms = self.scale * totals.process_noise_rms
        self.sensor_norm = self.scale * totals.sensor_norm

        self._scale_column = self.scale[:, None]
        self._totals = totals
        self.tolerances = lru_cache(32)(partial(geometry.budget.block_tolerances, self))
        self.certificate = lru_cache(8)(self._certificate)

    @cached_property
    def problem(self) -> Problem:
        geometry, totals = self._geometry, self._totals
        T = window_maps(totals.C * self.scale[:, None, None], geometry.design.Theta)
        return Problem(T, geometry.s, totals.untrusted == 0, lambda: geometry.modal)

    def prepare(self) -> None:
        """Factor for the case that no block lies, ahead of need."""
        self.problem.fit(frozenset())
        self.certificate(frozenset())

    @cached_property
    def leverage(self) -> Array:
        """|T_g M^+|, so that |T_g xi| is at most this times |M xi|."""
        seen = self.problem.T @ self._geometry.metric_inverse
        return np.linalg.norm(seen, 2, axis=(1, 2)) if seen.size else np.zeros(len(seen))

    def data(self, sums: Array, tolerances: Tolerances, untracked_size: float) -> Data:
        """The blocks as measured, with the tolerance of equation (10) in docs/method.md."""
        w = sums[:, :-1] * self._scale_column
        radius = block_radius(tolerances, sums[:, -1], untracked_size)
        return Data(w, radius, tolerances.model_rounding)

    def _certificate(self, excluded: Support) -> Certificate | None:
        """For the state now, and for M xi. The excluded may be honest, so s liars may remain."""
        geometry = self._geometry
        kept = np.array([k for k in range(len(self.ids)) if k not in excluded], dtype=np.intp)
        outputs = [geometry.to_now, geometry.metric]
        tail = geometry.design.bound_sigmas
        return certify(
            self.problem, kept, liars=geometry.s, outputs=outputs, sigma=self.sigma, tail=tail
        )
