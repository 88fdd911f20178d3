"""Running a tracker that converges to the average of phi: the paper's, or one of a user's."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.plugins import PluginError, blaming
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.window.basis import window_maps
from dsst_agents.estimators.window.drive import ZeroStateResponse
from dsst_agents.estimators.window.geometry import Geometry


@dataclass(frozen=True)
class Setting:
    """The network and the shapes that a tracker is built from. Nodes count from 1."""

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
        """Run one round on what was `heard`. Return one value for all neighbours, or one each."""


class Averaging:
    """Runs a `Tracker` at one node: holds late messages, checks shapes, restarts on overflow."""

    def __init__(
        self, geometry: Geometry, node: int, factory: Callable[[Setting], Tracker]
    ) -> None:
        design = geometry.design
        self._geometry = geometry
        self._node = node
        self._factory = factory
        self._name = f"the tracker {design.tracker}"
        self._setting = Setting(
            node=node + 1,
            neighbours=tuple(other + 1 for other in design.neighbours[node]),
            nodes=design.p,
            edges=len(design.edges),
            lambda_2=float(design.laplacian_range[0]),
            lambda_max=float(design.laplacian_range[1]),
            F=design.F,
            shape=geometry.columns.shape,
        )
        with blaming(self._name, "__init__"):
            self.tracker = factory(self._setting)
        self._held: dict[tuple[int, int], tuple[int, Array]] = {}  # by sender and phase
        self._fresh: set[tuple[int, int]] = set()
        self._phi = np.zeros(self._setting.shape)
        self._overflowed = -math.inf
        # These trackers need phi[t + 1] = F phi[t], so the input's whole effect is taken out.
        self._forced = None
        if geometry.drive:
            A = design.to_tracked @ design.A @ design.from_tracked
            self._forced = ZeroStateResponse(A, design.to_tracked @ design.B, geometry.drive.signal)
            self._T = window_maps(geometry.C[[node]], design.Theta)[0]

    def receive(self, sender: int, tick: int, phase: int, payload: Array | None) -> None:
        key = sender, phase
        if payload is not None and tick > self._held.get(key, (-1,))[0]:
            self._held[key] = tick, payload
            self._fresh.add(key)

    def sample(self, now: int, z: Array | None) -> None:
        """Set this tick's phi from the node's flat z, or to zero if it has none."""
        if z is None:
            self._phi = np.zeros(self._setting.shape)
            return
        if self._forced:
            z = z - self._T @ self._forced.at(max(0, now - self._geometry.window + 1))
        self._phi = self._geometry.columns.phi(self._node, z)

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
        with blaming(self._name, "exchange"):
            sent = self.tracker.exchange(phase, self._phi, heard)
            if not isinstance(sent, Mapping):
                sent = dict.fromkeys(self._setting.neighbours, sent)
            sent = {j: self._checked(value, "what exchange returns") for j, value in sent.items()}
        if all(norm(value) <= HUGE for value in sent.values()):
            return {other - 1: value for other, value in sent.items()}
        self.tracker = self._factory(self._setting)
        self._overflowed = now
        self._held.clear()
        return {}

    def _checked(self, value: object, what: str) -> Array:
        array = np.asarray(value)
        if array.shape != self._setting.shape or array.dtype.kind not in "fiu":
            found = (
                f"has the shape {array.shape}" if array.dtype.kind in "fiu" else f"is {value!r:.40}"
            )
            raise PluginError(
                f"{self._name}: {what} {found}, and must be a real array of setting.shape, "
                f"{self._setting.shape}"
            )
        return array

    def overflowed(self, now: int) -> bool:
        """Whether the tracker has lately overflowed and been restarted."""
        return now - self._overflowed < self._geometry.budget.longest

    def total(self, alive: int) -> Array:
        """Return W scaled from an average to a sum over the `alive` nodes, by rows of D."""
        with blaming(self._name, "W"):
            W = self._checked(self.tracker.W, "W")
        return alive.bit_count() * W.reshape(len(self._geometry.columns.entries), -1)

    def with_input(self, now: int, xi: Array) -> Array:
        """Add the input's zero-state response back to a state that was fitted to W."""
        if self._forced:
            return xi + self._forced.at(max(0, now - self._geometry.window + 1))
        return xi


def exchanges_of(factory: object, name: str) -> int:
    exchanges = getattr(factory, "exchanges", None)
    if not (isinstance(exchanges, int | np.integer) and exchanges >= 1):
        found = "no `exchanges`" if exchanges is None else f"exchanges = {exchanges!r:.40}"
        raise PluginError(
            f"the tracker {name} has {found}; set that class attribute to 1 or more. "
            "A whole estimator derives from dsst_agents.plugin.Estimator instead."
        )
    return int(exchanges)
