"""Trackers that converge to the average of phi: the paper's, and those that users plug in.

A node cannot tell from such a tracker's W whether it has converged: a wrongly scaled W fits a
wrongly scaled state exactly. So the exact sum of `consensus` travels in the same messages as a
witness. The estimate comes from the tracker's W, on the pools that the decoder accepts. Its bound
is the witness's bound plus the distance between the two estimates, which holds for any tracker:
equation (15) of docs/method.md.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.nodesets import members
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.window.basis import window_maps
from dsst_agents.estimators.window.budget import beside_witness
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.drive import Forced
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.protocol.reports import Reason
from dsst_agents.ssr.problem import Data

CONVERGED = 1e-2  # the distance from the witness that counts as tracking, over the state's peak
_PEAK_DECAY = 0.999  # per tick: the peak outlasts an oscillation, and still follows a decay
_DIVERGED = 1e3  # the distance, over that peak, which no transient reaches
# A tracker also diverges if its worst distance keeps growing from one span of ticks to the next.
_SPAN = 50  # ticks, enough for the distance to reach a crest
_SPANS = 4  # in a row, since a fault's transient may grow for one or two
_GROWTH = 1.2  # per span; less may be noise


@dataclass(frozen=True)
class Setting:
    """What a tracker is told. Nodes count from 1."""

    node: int
    neighbours: tuple[int, ...]
    nodes: int
    edges: int
    lambda_2: float  # of the graph's Laplacian
    lambda_max: float
    F: Array  # phi[t + 1] = phi[t] @ F.T
    shape: tuple[int, int]  # of phi, of W and of what is sent


class Heard(NamedTuple):
    """The newest value from a neighbour, carried forward by F as if it had come on time."""

    value: Array
    fresh: bool  # it has not been handed over before


class Tracker(Protocol):
    """Built from a `Setting`. W is to approach the average of phi over the reachable nodes."""

    exchanges: int  # per tick
    W: Array

    def exchange(
        self, phase: int, phi: Array, heard: Mapping[int, Heard]
    ) -> Array | Mapping[int, Array]:
        """Given what the links that are up brought, return one value for all, or one for each."""


class Averaging:
    """Runs a `Tracker` at one node."""

    def __init__(
        self, geometry: Geometry, node: int, factory: Callable[[Setting], Tracker]
    ) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        self._factory = factory
        self._channels = design.C.shape[1]
        self._setting = Setting(
            node=node + 1,
            neighbours=tuple(other + 1 for other in design.neighbours[node]),
            nodes=design.p,
            edges=len(design.edges),
            lambda_2=float(design.laplacian_range[0]),
            lambda_max=float(design.laplacian_range[1]),
            F=design.F,
            shape=(geometry.v * self._channels, len(design.F)),
        )
        self.tracker = factory(self._setting)
        self._held: dict[tuple[int, int], tuple[int, Array]] = {}  # by sender and phase
        self._fresh: set[tuple[int, int]] = set()
        self._phi = np.zeros(self._setting.shape)
        self._peak = 0.0
        self._worst = deque([math.inf], maxlen=_SPANS + 1)  # the distance in each span
        self._span = -1
        self._overflowed = -math.inf
        # These trackers need phi[t + 1] = F phi[t], so the input's whole effect is taken out.
        self._forced = None
        if geometry.drive:
            A = design.to_tracked @ design.A @ design.from_tracked
            self._forced = Forced(A, design.to_tracked @ design.B, geometry.drive.signal)
            self._T = window_maps(geometry.C[[node]], design.Theta)[0]

    def receive(self, sender: int, tick: int, phase: int, payload: Array | None) -> None:
        key = sender, phase
        if payload is not None and tick > self._held.get(key, (-1,))[0]:
            self._held[key] = tick, payload
            self._fresh.add(key)

    def sample(self, now: int, phi: Partial) -> None:
        self._phi = np.zeros(self._setting.shape)
        if len(phi.sums):
            z = phi.sums[0, :-1]
            if self._forced:
                z = z - self._T @ self._forced.at(max(0, now - self._geometry.window + 1))
            first = self._geometry.row[self._node] * self._channels
            self._phi[first : first + self._channels] = z.reshape(self._channels, -1)

    def exchange(self, now: int, phase: int, up: tuple[int, ...]) -> dict[int, Array]:
        geometry = self._geometry
        before = (phase - 1) % self.tracker.exchanges  # the exchange whose values are read
        due = now - (phase == 0)  # and its tick
        m = self._setting.shape[1]
        heard = {}
        for other in up:
            key = other, before
            if key not in self._held:
                continue
            tick, value = self._held[key]
            age = max(0, due - tick)
            if geometry.budget.usable(age):
                heard[other + 1] = Heard(value @ geometry.shift(age)[:m, :m], key in self._fresh)
                self._fresh.discard(key)
        sent = self.tracker.exchange(phase, self._phi, heard)
        if not isinstance(sent, Mapping):
            sent = dict.fromkeys(self._setting.neighbours, sent)
        if all(norm(value) <= HUGE for value in sent.values()):
            return {other - 1: value for other, value in sent.items()}
        self.tracker = self._factory(self._setting)
        self._overflowed = now
        self._held.clear()
        return {}

    def estimate(self, now: int, witness: Estimate, W: Partial, alive: int) -> Estimate | Reason:
        """The tracker's estimate, if it is near enough to the `witness`, which was made from W."""
        difference = self._geometry.to_now @ (self._fit(now, witness, W, alive) - witness.xi)
        distance = norm(difference)
        self._peak = max(self._peak * _PEAK_DECAY, norm(witness.x))
        if now // _SPAN != self._span:
            self._span = now // _SPAN
            self._worst.append(0.0)
        self._worst[-1] = max(self._worst[-1], distance)
        if not distance <= witness.bound.norm and self._diverges(now, distance):
            return Reason.DIVERGED
        if distance <= max(witness.bound.norm, CONVERGED * self._peak):
            bound = beside_witness(witness.bound, difference, distance)
            return witness._replace(x=witness.x + difference, bound=bound)
        return Reason.CONVERGING

    def _fit(self, now: int, witness: Estimate, W: Partial, alive: int) -> Array:
        """xi by least squares on the tracker's W, without the pools that hold a suspect."""
        geometry = self._geometry
        v, row = geometry.v, geometry.row
        pools = geometry.blocks(W.pooled | W.alone, 0)  # the tracker leaves no sensor alone
        suspect = {block if block < v else row[block - v] for block in witness.excluded}
        suspect.update(row[node] for node in members(W.accused & W.alone))
        support = frozenset(pools.position[block] for block in suspect)
        # The tracker's W is an average, and the blocks are sums.
        total = alive.bit_count() * self.tracker.W.reshape(v, geometry.width - 1)
        w = total[list(pools.ids)] * pools.scale[:, None]
        zero = np.zeros(len(w))  # only the state is wanted, so tolerances play no part
        xi = pools.problem.fit(support).solve(Data(w, zero, zero)).state
        if self._forced:
            xi = xi + self._forced.at(max(0, now - geometry.window + 1))
        return xi

    def _diverges(self, now: int, distance: float) -> bool:
        if not distance <= _DIVERGED * self._peak:
            return True
        if now - self._overflowed < self._geometry.budget.longest:
            return True
        finished = list(self._worst)[:-1]
        return len(finished) == _SPANS and all(b > _GROWTH * a > 0 for a, b in pairwise(finished))
