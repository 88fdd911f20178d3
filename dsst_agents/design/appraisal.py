"""An estimator's part of `check`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.modes import Mode
from dsst_agents.design.detectability import Weakness
from dsst_agents.design.topology import Topology
from dsst_agents.protocol.estimator import Design
from dsst_agents.scenario.loaded import Scenario

_ENDLESS = 2000  # ticks that stand for a run without an end
_GROWTH = 1e8  # beyond this, rounding begins to outweigh any noise


class Forecast(NamedTuple):
    """The median error and bound of a typical node in mid-run, with no fault. None: unknown."""

    error: float | None
    bound: float | None
    smallest_named: list[float | None]  # a lasting bias, for each node; None if none will be
    notes: tuple[str, ...] = ()

    @classmethod
    def unknown(cls, nodes: int) -> "Forecast":
        return cls(None, None, [None] * nodes)


@dataclass(frozen=True, eq=False)
class Appraisal:
    """The fields from `rows` on are those of `Check`."""

    weaknesses: list[Weakness]  # one for each mode of the plant, largest magnitude first
    hidden: list[Mode]
    problems: list[str]  # those of this estimator alone, each with its cure
    notes: list[str]
    forecast: Forecast
    proven: bool
    rows: int
    window: int
    ticks_to_converge: int | None
    sparse_detectability_with_D: int | None = None
    noise_gain: float | None = None
    filters: int | None = None


# An estimator's design step. It returns a design whether or not that can track.
Planner = Callable[[Scenario, Topology], tuple[Design, Appraisal]]


def forecast_tick(scenario: Scenario) -> int:
    """The middle of the run; or sooner, while an unstable plant is still of a sensible size."""
    ticks = min(scenario.ticks or _ENDLESS, _ENDLESS) // 2
    radius = float(np.abs(np.linalg.eigvals(scenario.A)).max())
    return min(ticks, math.ceil(math.log(_GROWTH, radius))) if radius > 1 else ticks
