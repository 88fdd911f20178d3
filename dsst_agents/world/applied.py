"""The input that is applied, where a controller or a live feed has a say in it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import ToldInput, signal_of
from dsst_agents.errors import InputError
from dsst_agents.world.actuator import Actuator

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario


class AppliedInput:
    """u[t] = the scenario's input + the actuator's command, or else what the feed says."""

    def __init__(self, scenario: "Scenario") -> None:
        width = scenario.B.shape[1]
        self._planned = signal_of(scenario.input, scenario.dt)
        self.tape = ToldInput({"kind": "told", "peak": [0.0] * width})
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
        self.tape.extend(tick, u[None])
        return u

    def checked(self, fed: ArrayLike) -> Array:
        u = np.atleast_1d(np.asarray(fed, float))
        if u.shape != (self.tape.width,) or not np.isfinite(u).all():
            raise InputError(
                f"u is {u.tolist()!r:.60}; give a finite number for each of the "
                f"{self.tape.width} columns of plant.B"
            )
        return u
