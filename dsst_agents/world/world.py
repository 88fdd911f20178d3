"""The plant and its sensors, one tick at a time.

The trajectory depends only on the scenario and on the tick at which each event was applied, so a
restarted plant finds its place by stepping from tick 0. Each source of randomness has its own
stream: no attack or fault changes the noise.
"""

from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.catalogue import find_method
from dsst_agents.core.arrays import Array
from dsst_agents.errors import InputError
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.frames import Sample
from dsst_agents.world.samples import SamplePaths
from dsst_agents.world.spoofing import Spoofing
from dsst_agents.world.streams import Stream, generator
from dsst_agents.world.trajectory import known_input, trajectory

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario

_NO_INPUT = np.zeros(0)


class Moment(NamedTuple):
    """The truth at one tick, and what the nodes get to see of it."""

    tick: int
    x: Array  # NaN when the measurements come from a log or a live feed
    y: Array  # with noise and attacks; NaN where missing
    spoofed: Array
    deliveries: list[list[Sample]]  # per node
    u: Array = _NO_INPUT  # the known input applied at this tick
    d: Array = _NO_INPUT  # the unknown input; NaN with a log or a live feed


class World:
    """A scenario's plant, sensors and attacker. The caller applies the scenario's events."""

    def __init__(self, scenario: "Scenario") -> None:
        self.tick = 0  # the next one
        self._scenario = scenario
        self._trajectory = trajectory(scenario)
        self._inputs = chain.from_iterable(known_input(scenario))  # for a log or a live feed
        self._spoofing = Spoofing(scenario, Stream.ATTACKS.value)
        self._paths = SamplePaths(
            scenario.sensors,
            scenario.dt,
            generator(scenario.seed, Stream.SAMPLES),
            partial=find_method(scenario.tracker, scenario.plugin_path).partial_samples,
        )
        for condition in scenario.conditions:
            self.apply(condition)

    def apply(self, event: Event) -> None:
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
                x, honest, u, d = next(self._trajectory)
                missing = None
            else:
                x, honest = np.full(len(scenario.A), np.nan), self._measured(fed)
                unknown = scenario.unknown_input
                u = next(self._inputs)
                d = _NO_INPUT if unknown is None else np.full(len(unknown.step), np.nan)
                missing = np.isnan(honest)
            y, spoofed = self._spoofing.read(tick, honest)
        if missing is not None:
            y[missing] = np.nan
        self.tick += 1
        return Moment(tick, x, y, spoofed, self._paths.deliver(tick, y, missing), u, d)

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
