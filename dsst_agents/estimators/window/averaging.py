"""Trackers that converge to the average of phi: the paper's, and those that users plug in.

A node cannot tell from such a tracker's W whether it has converged: a wrongly scaled W fits a
wrongly scaled state exactly. So the exact sum of `consensus` travels in the same messages as a
witness. The estimate comes from the tracker's W, on the rows that the decoder accepts. Its bound
is the witness's bound plus the distance between the two estimates, which holds for any tracker.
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
from dsst_agents.estimators.window.basis import blocks
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.drive import Forced
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.protocol.reports import Reason
from dsst_agents.ssr.problem import Data

CONVERGED = 1e-2  # of the largest state seen
_DIVERGED = 1e3
_SPAN, _SPANS, _GROWTH = 50, 4, 1.2  # it also diverges if its worst error grows from span to span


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

    def __init__(self, model: Geometry, node: int, factory: Callable[[Setting], Tracker]) -> None:
        design = model.design
        self._model, self._node, self._factory = model, node, factory
        self._channels = design.C.shape[1]
        self._setting = Setting(
            node + 1,
            tuple(other + 1 for other in design.neighbours[node]),
            design.p,
            len(design.edges),
            float(design.laplacian_range[0]),
            float(design.laplacian_range[1]),
            design.F,
            (model.v * self._channels, len(design.F)),
        )
        self.tracker = factory(self._setting)
        self._held: dict[tuple[int, int], tuple[int, Array]] = {}
        self._fresh: set[tuple[int, int]] = set()
        self._phi = np.zeros(self._setting.shape)
        self._peak = 0.0
        self._worst, self._span = deque([math.inf], maxlen=_SPANS + 1), -1
        self._overflowed = -math.inf
        # These trackers need phi[t + 1] = F phi[t], so the input's whole effect is taken out.
        self._forced = None
        if model.drive:
            A = design.to_tracked @ design.A @ design.from_tracked
            self._forced = Forced(A, design.to_tracked @ design.B, model.drive.signal)
            self._T = blocks(model.C[[node]], design.Theta)[0]

    def receive(self, sender: int, tick: int, phase: int, payload: Array | None) -> None:
        key = sender, phase
        if payload is not None and tick > self._held.get(key, (-1,))[0]:
            self._held[key] = tick, payload
            self._fresh.add(key)

    def sample(self, now: int, phi: Partial) -> None:
        self._phi = np.zeros(self._setting.shape)
        if len(phi.rows):
            z = phi.rows[0, :-1]
            if self._forced:
                z = z - self._T @ self._forced.at(max(0, now - self._model.window + 1))
            first = self._model.row[self._node] * self._channels
            self._phi[first : first + self._channels] = z.reshape(self._channels, -1)

    def exchange(self, now: int, phase: int, up: tuple[int, ...]) -> dict[int, Array]:
        before, due = (phase - 1) % self.tracker.exchanges, now - (phase == 0)
        dynamics, m = self._model.dynamics, self._setting.shape[1]
        heard = {}
        for other in up:
            key = other, before
            if key in self._held and dynamics.usable(age := max(0, due - self._held[key][0])):
                value = self._held[key][1] @ dynamics.shift(age)[:m, :m]
                heard[other + 1] = Heard(value, key in self._fresh)
                self._fresh.discard(key)
        sent = self.tracker.exchange(phase, self._phi, heard)
        if not isinstance(sent, Mapping):
            sent = dict.fromkeys(self._setting.neighbours, sent)
        if all(norm(value) <= HUGE for value in sent.values()):
            return {other - 1: value for other, value in sent.items()}
        self.tracker, self._overflowed = self._factory(self._setting), now
        self._held.clear()
        return {}

    def estimate(self, now: int, witness: Estimate, W: Partial, alive: int) -> Estimate | Reason:
        model = self._model
        rows = model.rows(W.pooled | W.alone, 0)
        suspect = {row if row < model.v else model.row[row - model.v] for row in witness.excluded}
        suspect.update(model.row[node] for node in members(W.accused & W.alone))
        support = frozenset(rows.position[row] for row in suspect)
        total = alive.bit_count() * self.tracker.W.reshape(model.v, model.width - 1)
        w = total[list(rows.ids)] * rows.scale
        xi = rows.problem.fit(support).solve(Data(w, *np.zeros((2, len(w))))).state
        if self._forced:
            xi = xi + self._forced.at(max(0, now - model.window + 1))
        change = model.to_now @ (xi - witness.xi)
        gap = norm(change)
        self._peak = max(self._peak * 0.999, norm(witness.x))
        if now // _SPAN != self._span:
            self._span = now // _SPAN
            self._worst.append(0.0)
        self._worst[-1] = max(self._worst[-1], gap)
        if not gap <= witness.bound and self._diverges(now, gap):
            return Reason.DIVERGED
        if gap <= max(witness.bound, CONVERGED * self._peak):
            entries = witness.entries + np.abs(change)
            return witness._replace(
                x=witness.x + change, bound=witness.bound + gap, entries=entries
            )
        return Reason.CONVERGING

    def _diverges(self, now: int, gap: float) -> bool:
        if not gap <= _DIVERGED * self._peak:
            return True
        if now - self._overflowed < self._model.dynamics.longest:
            return True
        finished = list(self._worst)[:-1]
        return len(finished) == _SPANS and all(b > _GROWTH * a > 0 for a, b in pairwise(finished))
