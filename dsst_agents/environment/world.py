"""The plant and its sensors, one tick at a time.

The trajectory depends only on the scenario, the inputs applied and the tick at which each event was
applied, so a restarted plant can find its place again. Each source of randomness has its own
stream: no attack or fault changes the noise.

A tick is `step`, which takes the readings, and `close`, which applies the tick's input. A command
that arrives between the two still acts in that tick. With a feedthrough it cannot, as the readings
depend on it, so `step` then decides the input.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.catalogue import find_factory
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.environment.applied import PlantInput
from dsst_agents.environment.plants import LinearPlant
from dsst_agents.environment.samples import SamplePaths
from dsst_agents.environment.spoofing import Spoofing
from dsst_agents.environment.streams import Stream, generator
from dsst_agents.errors import InputError
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.frames import Sample

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario

_NO_INPUT = np.zeros(0)


class GroundTruth(NamedTuple):
    """The truth at one tick, and what the nodes get to see of it."""

    tick: int
    x: Array  # NaN when the measurements come from a log or a live feed
    y: Array  # with noise and attacks; NaN where missing
    spoofed: Array
    deliveries: list[list[Sample]]  # per node
    u: Array = _NO_INPUT  # the known input applied at this tick
    d: Array = _NO_INPUT  # the unknown input; NaN with a log or a live feed
    command_age: int | None = None  # in a closed loop: as in `Actuation`


class World:
    """A scenario's plant, sensors and attacker. The caller applies the scenario's events."""

    def __init__(self, scenario: "Scenario") -> None:
        self.tick = 0  # the next one
        self._scenario = scenario
        simulated = scenario.log is None and not scenario.live
        self._trajectory = LinearPlant(scenario) if simulated else None
        self._planned = signal_of(scenario.input, scenario.dt)
        self.applied = PlantInput(scenario) if scenario.tells_input else None
        self._open: GroundTruth | None = None  # the tick that awaits `close`
        self._spoofing = Spoofing(scenario, Stream.ATTACKS.value)
        self._paths = SamplePaths(
            scenario.sensors,
            scenario.dt,
            generator(scenario.seed, Stream.SAMPLES),
            partial=find_factory(scenario.tracker, scenario.plugin_path).partial_samples,
            # A fed reading that depends on u[t] is of no use until the next feed has told u[t].
            least_delay=int(scenario.live and scenario.D is not None),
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

    def step(self, fed: ArrayLike | None = None, u: Array | None = None) -> GroundTruth:
        """Take one tick's readings. `fed` holds a live scenario's, with NaN where missing.

        `u` is this tick's input, for a plant that retraces its steps.
        """
        scenario, tick, applied = self._scenario, self.tick, self.applied
        missing = None
        with np.errstate(all="ignore"):
            if self._trajectory:
                self.close()
                early = applied and (scenario.D is not None or u is not None)
                u = applied.settle(tick, u) if applied and early else None
                x, honest, u, d = self._trajectory.read(u)
            else:
                x, honest = np.full(len(scenario.A), np.nan), self.measured(fed)
                self.close()
                unknown = scenario.unknown_input
                if applied:
                    u = applied.planned(tick) if u is None else applied.settle(tick, u)
                else:
                    u = self._planned.between(tick, tick + 1)[0] if self._planned else _NO_INPUT
                d = _NO_INPUT if unknown is None else np.full(len(unknown.step), np.nan)
                missing = np.isnan(honest)
            y, spoofed = self._spoofing.read(tick, honest)
        if missing is not None:
            y[missing] = np.nan
        self.tick += 1
        self._open = GroundTruth(tick, x, y, spoofed, self._paths.deliver(tick, y, missing), u, d)
        return self._open

    def close(self, fed: Array | None = None) -> GroundTruth | None:
        """Apply the last step's input, or `fed`, and return that tick with it; None if done."""
        moment, self._open = self._open, None
        if moment is None:
            return None
        u = None
        with np.errstate(all="ignore"):
            if self.applied:
                u = self.applied.settle(moment.tick, fed)
                age = self.applied.age if self.applied.actuator else None
                moment = moment._replace(u=u, command_age=age)
            if self._trajectory:
                self._trajectory.advance(u)
        return moment

    def measured(self, fed: ArrayLike | None) -> Array:
        """The next tick's readings, from the log or as fed. Raises InputError for bad ones."""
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
