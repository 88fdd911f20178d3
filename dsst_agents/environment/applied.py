"""The input that is applied, where a controller or a live feed has a say in it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput, signal_of
from dsst_agents.environment.actuator import Actuator
from dsst_agents.errors import InputError

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario


class _Response:
    """What the input has done since tick 0, as a `ForcedResponse` holds it.

    The modes that do not decay span an invariant subspace. So the coordinates z on its orthogonal
    complement move by themselves, with the other eigenvalues, and stay bounded.
    """

    def __init__(self, A: Array, B: Array) -> None:
        from dsst_agents.core.modes import find_modes, span  # only a closed loop needs scipy

        lasting = span([mode for mode in find_modes(A) if not mode.stable], len(A))
        self._basis = np.linalg.qr(lasting, mode="complete")[0][:, lasting.shape[1] :]
        self._A, self._B = self._basis.T @ A @ self._basis, self._basis.T @ B
        self._z = np.zeros(len(self._A))

    def advance(self, u: Array) -> None:
        self._z = self._A.dot(self._z) + self._B.dot(u)

    @property
    def x(self) -> Array:
        return self._basis @ self._z


class PlantInput:
    """u[t] = the scenario's input + the actuator's command, or else what the feed says."""

    _response: _Response | None = None  # a snapshot of an earlier release has none

    def __init__(self, scenario: "Scenario") -> None:
        width = scenario.B.shape[1]
        self._planned = signal_of(scenario.input, scenario.dt)
        self.tape = AppliedInput({"kind": "told", "peak": [0.0] * width})
        self._response = _Response(scenario.A, scenario.B)
        self.actuator = None
        if scenario.controller:
            self.actuator = Actuator(scenario.controller, scenario.seed, scenario.dt, width)
        self.age = -1  # of the command in the last input

    def planned(self, tick: int) -> Array:
        if self._planned is None:
            return np.zeros(self.tape.width)
        return np.asarray(self._planned.between(tick, tick + 1)[0])

    def settle(self, tick: int, given: Array | None = None) -> Array:
        """u[tick]. The first call decides it for good; `given` stands in for that decision."""
        if tick < self.tape.end:
            return np.asarray(self.tape.between(tick, tick + 1)[0])
        u = self.planned(tick)
        if self.actuator:
            command, self.age = self.actuator.act(tick)
            u = u + command
        u = u if given is None else given
        responses = []
        if self._response:
            self._response.advance(u)
            if self.tape.response_due(tick + 1):
                responses.append((tick + 1, self._response.x))
        self.tape.extend(tick, u[None], responses)
        return u

    def checked(self, fed: ArrayLike) -> Array:
        u = np.atleast_1d(np.asarray(fed, float))
        if u.shape != (self.tape.width,) or not np.isfinite(u).all():
            raise InputError(
                f"u is {u.tolist()!r:.60}; give a finite number for each of the "
                f"{self.tape.width} columns of plant.B"
            )
        return u
