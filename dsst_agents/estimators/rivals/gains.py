"""Options and start-up gains for `median` and `saturated`.

Both move their estimate by at most a gain g per tick, and keep an error in proportion to g. A small
g would take long to reach the state, so they use g + g0 fade^t, which tends to the published gain.
"""

from collections.abc import Sequence

import numpy as np

from dsst_agents.plugin import Array, Model

_UNSET = 1e6  # the default of plant.x0_limit, which says nothing of the state's size
_USUAL_REACH = 100.0  # stands in for it
PRECISION = 1e-5  # of the reach: the steady error that the default gains aim at without noise


def option(model: Model, name: str, default: float, zero: bool = False) -> float:
    value = model.options.get(name)
    if value is None:
        return default
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (number and (0 < value < np.inf or (zero and value == 0))):
        raise ValueError(f"estimator.options.{name} is {value!r}; make it a positive number")
    return float(value)


def usual_reach(model: Model) -> float:
    return model.x0_limit if 0 < model.x0_limit < _UNSET else _USUAL_REACH


def start(model: Model, speed: float, fade: float) -> dict[str, float]:
    """g0 and fade, such that a gain that moves the estimate by `speed` g covers the reach."""
    reach = option(model, "reach", usual_reach(model), zero=True)
    fade = min(fade, 0.9999)  # where an assumption fails, and the run is forced
    return {"first_gain": reach * (1 - fade) / max(speed, 1e-3), "fade": fade}


def reach_note(model: Model) -> list[str]:
    if model.options.get("reach") is not None or model.x0_limit < _UNSET:
        return []
    return [
        f"The gains suit a state of norm up to {_USUAL_REACH:g}, to within about "
        f"{_USUAL_REACH * PRECISION:g}. For another size, set plant.x0_limit."
    ]


class Joining:
    """Starts a late node at its neighbours' mean, so that its zero does not drag them along."""

    _PATIENCE = 10  # ticks for which it is silent if it hears nobody

    def __init__(self, tick: int) -> None:
        self._silent_until = tick + self._PATIENCE if tick else 0
        self._waits = tick > 0

    def start(self, x: Array, others: Sequence[Array]) -> Array:
        if not (self._waits and others):
            return x
        self._waits = False
        return np.mean(others, axis=0)

    def speaks(self, tick: int) -> bool:
        return not self._waits or tick >= self._silent_until
