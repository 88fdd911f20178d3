"""The plant and its sensors, one tick at a time.

The trajectory depends only on the scenario and on the tick at which each event was applied, so a
restarted plant finds its place by stepping from tick 0. Each source of randomness has its own
stream: no attack or fault changes the noise.
"""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.errors import InputError
from dsst_agents.inputs import Input
from dsst_agents.packing import Array
from dsst_agents.world.samples import Sample, SamplePaths
from dsst_agents.world.spoofing import Spoofing

if TYPE_CHECKING:
    from dsst_agents.scenario.model import Scenario

_PROCESS, _MEASUREMENT, _SAMPLES, _ATTACKS = range(101, 105)  # random streams
_BLOCK = 32  # ticks of noise and input computed at once


class Moment(NamedTuple):
    """The truth at one tick, and what the nodes get to see of it."""

    tick: int
    x: Array  # NaN when the measurements come from a log or a live feed
    y: Array  # with noise and attacks; NaN where missing
    spoofed: Array
    deliveries: list[list[Sample]]  # per node


class World:
    """A scenario's plant, sensors and attacker. The caller applies the scenario's events."""

    def __init__(self, scenario: "Scenario") -> None:
        self.tick = 0  # the next one
        self._scenario = scenario
        self._trajectory = _trajectory(scenario)
        self._spoofing = Spoofing(scenario, _ATTACKS)
        self._paths = SamplePaths(
            scenario.sensors, scenario.dt, np.random.default_rng([scenario.seed, _SAMPLES])
        )
        for condition in scenario.conditions:
            self.apply(condition)

    def apply(self, event: Mapping[str, Any]) -> None:
        """Apply a `spoof`, `clear` or `samples` event from the next tick on; ignore the rest."""
        if "spoof" in event:
            with np.errstate(all="ignore"):
                self._spoofing.start(event, self.tick)
        elif "clear" in event:
            self._spoofing.clear([node - 1 for node in event["clear"]])
        elif "samples" in event:
            self._paths.configure(event)

    def step(self, fed: ArrayLike | None = None) -> Moment:
        """Take one tick. `fed` holds a live scenario's readings, with NaN where missing."""
        scenario, tick = self._scenario, self.tick
        with np.errstate(all="ignore"):
            if scenario.log is None and not scenario.live:
                x, honest = next(self._trajectory)
                missing = None
            else:
                x, honest = np.full(len(scenario.A), np.nan), self._measured(fed)
                missing = np.isnan(honest)
            y, spoofed = self._spoofing.read(tick, honest)
        if missing is not None:
            y[missing] = np.nan
        self.tick += 1
        return Moment(tick, x, y, spoofed, self._paths.deliver(tick, y, missing))

    def _measured(self, fed: ArrayLike | None) -> Array:
        log, outputs = self._scenario.log, len(self._scenario.C)
        if log is not None and self.tick < len(log):
            return np.asarray(log[self.tick], float)
        if fed is None:
            return np.full(outputs, np.nan)
        readings = np.asarray(fed, float)
        if readings.shape != (outputs,):
            raise InputError(
                f"the readings for tick {self.tick} have shape {readings.shape}; "
                f"give {outputs} numbers, one per row of C, with NaN where one is missing"
            )
        return readings


def _trajectory(scenario: "Scenario") -> Iterator[tuple[Array, Array]]:
    """The state and the honest readings at ticks 0, 1, 2 and so on."""
    A, B, C = scenario.A, scenario.B, scenario.C
    process = np.random.default_rng([scenario.seed, _PROCESS])
    measurement = np.random.default_rng([scenario.seed, _MEASUREMENT])
    known = None if scenario.input is None else Input(scenario.input, scenario.dt)
    x = np.array(scenario.x0, float)
    for start in count(0, _BLOCK):
        drive = _noise(process, scenario.process_noise)
        if known is not None:
            drive += known.between(start, start + _BLOCK) @ B.T
        for push, noise in zip(drive, _noise(measurement, scenario.measurement_noise), strict=True):
            now, x = x, A @ x + push
            yield now, C @ now + noise


def _noise(rng: np.random.Generator, deviations: Array) -> Array:
    shape = _BLOCK, len(deviations)
    return rng.standard_normal(shape) * deviations if deviations.any() else np.zeros(shape)
