"""Calling the user's `plant.actual.step` and `read`, and checking what they return."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.plugins import PluginError, blaming, load_plugin
from dsst_agents.core.tolerances import HUGE
from dsst_agents.formats.problems import counted, show
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.systems import is_nonlinear_system

# The integrator's tolerances. Its error is part of the truth, so it must be far below any noise.
_RELATIVE, _ABSOLUTE = 1e-10, 1e-12
_MOST_CALLS = 100_000  # in a tick. A smooth system needs dozens, and one that chatters never ends.


class PlantFunction:
    """`step` or `read` as a function of (tick, x, u), which returns finite numbers or raises."""

    def __init__(self, scenario: Scenario, key: str, path: str) -> None:
        self._name = f"plant.actual.{key} ({path.partition('#')[0]})"
        self._size, self._per = len(scenario.A), "state"
        if key == "read":
            self._size, self._per = len(scenario.C), "row of C"
        found = load_plugin(path, scenario.plugin_path)
        if isinstance(found, type):
            with blaming(self._name, "its constructor"):
                found = found()
        if is_nonlinear_system(found):
            found = partial(_advance if key == "step" else _outputs, found, scenario.dt)
        self._function: Callable[[int, Array, Array], object] = found

    def __call__(self, tick: int, x: Array, u: Array) -> Array:
        if not np.abs(x).max() < HUGE:  # the plant has diverged, which is no fault of the function
            return np.full(self._size, np.nan)
        try:
            returned = self._function(tick, x.copy(), u.copy())
        except Exception as error:
            raise self._failure(f"raised {type(error).__name__}: {error}", tick, x, u) from error
        try:
            values = np.asarray(returned).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise self._misfit(show(returned), tick, x, u) from None
        if values.size != self._size or values.squeeze().ndim > 1:
            raise self._misfit(f"an array of shape {values.shape}", tick, x, u)
        if not np.isfinite(values).all():
            entry = int(np.isfinite(values).argmin())
            raise self._failure(f"returned {values.flat[entry]} in entry {entry + 1}", tick, x, u)
        return values.ravel()

    def _misfit(self, returned: str, tick: int, x: Array, u: Array) -> PluginError:
        wanted = f"{counted(self._size, 'real number')}, one per {self._per}"
        return self._failure(f"must return {wanted}, and returned {returned}", tick, x, u)

    def _failure(self, what: str, tick: int, x: Array, u: Array) -> PluginError:
        return PluginError(
            f"at tick {tick}, with x = {_short(x)} and u = {_short(u)}, {self._name} {what}"
        )


def _short(values: Array) -> str:
    return np.array2string(
        values, 1000, separator=", ", threshold=8, formatter={"all": "{:.3g}".format}
    )


def _input_of(system: Any, u: Array) -> Array:
    """A system's input is zero if the model has none."""
    return u if u.size else np.zeros(system.ninputs or 0)


def _outputs(system: Any, dt: float, tick: int, x: Array, u: Array) -> object:
    return system.output(tick * dt, x, _input_of(system, u))


def _advance(system: Any, dt: float, tick: int, x: Array, u: Array) -> object:
    """Step a system through one tick. A continuous one is integrated with its input held."""
    u, calls = _input_of(system, u), iter(range(_MOST_CALLS))
    if system.dt:
        return system.dynamics(tick * dt, x, u)
    from scipy.integrate import solve_ivp

    def rate(t: float, x: Array) -> Array:
        if next(calls, None) is None:
            raise ArithmeticError("the integration does not end; smooth any sign() in the system")
        values = np.asarray(system.dynamics(tick * dt + t, x, u), float)
        if values.shape != x.shape or not np.isfinite(values).all():
            raise ValueError(f"dx/dt is {_short(values)}, and not {len(x)} finite numbers")
        return values

    # LSODA changes its method if the system is stiff.
    solution = solve_ivp(rate, (0.0, dt), x, "LSODA", rtol=_RELATIVE, atol=_ABSOLUTE)
    if not solution.success:
        raise ArithmeticError(f"the integration failed: {solution.message}")
    return solution.y[:, -1]
