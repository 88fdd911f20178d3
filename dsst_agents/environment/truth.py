"""A simulated plant that differs from the nodes' model, as `plant.actual` describes it."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.environment.excess import Allowance, SensorErrors
from dsst_agents.environment.functions import PlantFunction
from dsst_agents.environment.plants import LinearPlant, Output
from dsst_agents.scenario.loaded import ActualPlant, Scenario


class TruePlant(LinearPlant):
    """Simulates `plant.actual`, with the noise and the inputs that the model's plant would get.

        x[t+1] = step(t, x, u) + E d + w
        y      = read(t, x, u) + F d + v

    Without the functions, these are A x + B u and C x + D u + offset. Sensors that differ from the
    model's are taken as given, so no calibration or gain error is drawn for them.
    """

    def __init__(self, scenario: Scenario, actual: ActualPlant) -> None:
        super().__init__(scenario)
        self._model, self._true = ActualPlant().matrices(scenario), actual.matrices(scenario)
        self._step = PlantFunction(scenario, "step", actual.step) if actual.step else None
        self._read = PlantFunction(scenario, "read", actual.read) if actual.read else None
        self._allowance = Allowance(scenario)
        self._sensor_errors: SensorErrors | None = None
        if self._read or any((self._true[key] != self._model[key]).any() for key in "CD"):
            self._gain = self._bias = None
            self._sensor_errors = SensorErrors(self._allowance)
        self._applied = np.zeros(self._model["B"].shape[1])  # at the last tick
        self._state_excess = np.zeros(len(scenario.A))  # of the step that led here

    def output(self, u: Array | None) -> Output:
        scenario, model, true = self._scenario, self._model, self._true
        x, k = self._x, self._row
        # Unless the model has a feedthrough, a tick's command is decided after its readings.
        u = self._input(None if scenario.D is None else u)
        offset = np.zeros(len(scenario.C)) if scenario.offset is None else scenario.offset
        unknown = scenario.unknown_input.D @ self._d[k] if scenario.unknown_input else 0.0
        seen = unknown + (
            self._read(self._tick, x, u) if self._read else true["C"] @ x + true["D"] @ u + offset
        )
        excess = np.zeros(len(seen))
        if self._sensor_errors:
            expected = unknown + (model["C"] @ x + model["D"] @ u + offset)
            scale = abs(model["C"]) @ abs(x) + abs(model["D"]) @ abs(u) + abs(offset) + abs(seen)
            excess = self._sensor_errors.excess(expected, seen - expected, scale)
        y = (seen if self._gain is None else self._gain * seen) + self._beside[k]
        y = y if self._bias is None else y + self._bias
        excess = np.concatenate([self._state_excess, excess])
        return Output(x, y, self._u[k], self._d[k], noiseless=seen, excess=excess)

    def update(self, u: Array | None) -> None:
        model, true = self._model, self._true
        x, u, d = self._x, self._input(u), self._d[self._row]
        moved = self._step(self._tick, x, u) if self._step else true["A"] @ x + true["B"] @ u
        moved += true["E"] @ d
        terms = (model["A"], x), (model["B"], u), (model["E"], d)
        expected = sum(matrix @ vector for matrix, vector in terms)
        scale = abs(moved) + sum(abs(matrix) @ abs(vector) for matrix, vector in terms)
        self._state_excess = self._allowance.state_excess(x, moved - expected, scale)
        self._x, self._applied = moved + self._drive[self._row], np.array(u)
        self._next_tick()

    def _input(self, u: Array | None) -> Array:
        """Return `u`, or the input that is known ahead, or else the last one."""
        if u is not None:
            return u
        return self._u[self._row] if self._known else self._applied

    def _add_inputs(self) -> None:
        """Leave the noise as it was drawn, since here the inputs act tick by tick."""
