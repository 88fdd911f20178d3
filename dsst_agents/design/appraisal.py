"""The findings that each estimator contributes to the answer of `check`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.modes import Mode, balancing_units, find_modes
from dsst_agents.design.detectability import Weakness, by_node, unit_rows, weaknesses
from dsst_agents.scenario.loaded import Scenario

_ENDLESS = 2000  # the length in ticks that forecasts assume for a run without an end
_GROWTH = 1e8  # once the state has grown by this factor, rounding begins to outweigh any noise


class Forecast(NamedTuple):
    """The median error and bound that a typical node should have in mid-run, without faults."""

    error: float | None  # None if it is unknown, as for the bound
    bound: float | None
    smallest_named: list[float | None]  # each node's least lasting bias that is detected, if any
    notes: tuple[str, ...] = ()
    under_alert_limit: float | None = None  # the share of the run's ticks, if there is a limit

    @classmethod
    def unknown(cls, nodes: int) -> "Forecast":
        return cls(None, None, [None] * nodes)


class Odds(NamedTuple):
    """An estimator's detection thresholds, and the failure probabilities per node and tick."""

    risk: float  # of an error beyond the bound
    false_alarms: float  # that an honest sensor is named
    bound_sigmas: float  # the standard deviations of its noise that a state's bound allows for
    naming_sigmas: float  # the standard deviations by which a test must fail to name a sensor


@dataclass(frozen=True, eq=False)
class Appraisal:
    """What an estimator's design step found out about a scenario. `assess` makes a `Check` of it.

    `Check` documents the fields from `rows` to `max_attacked_measured`.
    """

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
    exchanges: int | None = None  # None: the scenario's
    sensors_used: bool = True
    max_attacked_measured: int | None = None
    odds: Odds | None = None  # None for an estimator that has no such thresholds
    needs_assumption_6: bool = False  # `assess` then finds the ticks to converge
    narrower: tuple[str, ...] = ()  # this estimator's ways to a smaller bound, as in "use ..."

    @classmethod
    def of_plant(cls, scenario: Scenario) -> "Appraisal":
        """Appraise only the plant's sparse detectability, for an estimator with nothing to add."""
        units = balancing_units(scenario.A)
        C = unit_rows(by_node(scenario.sensors, scenario.C * units))
        trusted = np.isin(np.arange(scenario.nodes), scenario.trusted)
        modes = find_modes(scenario.A * units / units[:, None])
        found = weaknesses(modes, C, trusted)
        return cls(
            weaknesses=found,
            hidden=[],
            problems=[],
            notes=[],
            forecast=Forecast.unknown(scenario.nodes),
            proven=not any(each.sampled for each in found),
            rows=0,
            window=0,
            ticks_to_converge=None,
        )


def declared_imperfections(scenario: Scenario) -> list[str]:
    """List the keys that declare errors of the sensors or the model, or unknown inputs."""
    given = {
        "plant.noise.calibration": scenario.calibration,
        "plant.noise.gain": scenario.gain_error,
        "plant.noise.model": scenario.model_error,
        "plant.noise.disturbance": scenario.disturbance,
        "plant.unknown_input": scenario.unknown_input,
        "plant.source's skew and jitter": scenario.timing_error or None,
    }
    return [key for key, value in given.items() if value is not None]


def run_length(scenario: Scenario) -> int:
    """Return the ticks up to the end or the first `stop`, or a typical length if there is none."""
    stops = [event["at"] for event in scenario.events if "stop" in event]
    return min(filter(None, [scenario.ticks, *stops]), default=_ENDLESS)


def forecast_tick(scenario: Scenario) -> int:
    """Return the tick to forecast: mid-run, or sooner if an unstable plant is huge by then."""
    ticks = min(scenario.ticks or _ENDLESS, _ENDLESS) // 2
    radius = float(np.abs(np.linalg.eigvals(scenario.A)).max())
    return min(ticks, math.ceil(math.log(_GROWTH, radius))) if radius > 1 else ticks
