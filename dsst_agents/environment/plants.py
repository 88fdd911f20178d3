"""Where the truth comes from: a simulated linear plant, a log, or a live feed."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.errors import InputError
from dsst_agents.scenario.loaded import Scenario

_BLOCK = 32  # ticks of noise and input computed at once
_NULL = 1e-13  # per row: an eigenvalue of the correlations below this is a rounded 0


class Stream(IntEnum):
    """The sources of randomness. The numbers are part of what a seed means, and never change."""

    PROCESS = 101
    MEASUREMENT = 102
    SAMPLES = 103
    ATTACKS = 104
    SENSOR_ERRORS = 105
    UNKNOWN_INPUT = 106


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, stream.value])


class Output(NamedTuple):
    """A plant at one tick, before any attack."""

    x: Array  # NaN if it is not known
    y: Array  # a reading for each row of C
    u: Array = np.zeros(0)  # the scenario's input, if that is known ahead
    d: Array = np.zeros(0)  # the unknown input
    missing: Array | None = None  # True for each reading that the plant lacks
    # Of a plant that differs from the model:
    noiseless: Array | None = None  # y without noise
    excess: Array | None = None  # beyond the declared errors, for each state and then each reading


class Plant(Protocol):
    """The true system. At each tick the environment calls `output` and then `update`.

    `u` is the input that a controller or a feed has decided. It is None if the input is known
    ahead, and `output` gets it only where the readings depend on it.
    """

    def output(self, u: Array | None) -> Output:
        """Return the state and the honest readings at this tick."""

    def update(self, u: Array | None) -> None:
        """Move on to the next tick."""


class ReplayedPlant:
    """Plays a log, with a row of readings for each tick. Its state is not known."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._planned = signal_of(scenario.input, scenario.dt)
        self._tick = 0

    def _readings(self) -> Array:
        log = self._scenario.log
        if log is None or self._tick >= len(log):
            return np.full(len(self._scenario.C), np.nan)
        return np.asarray(log[self._tick], float)

    def output(self, u: Array | None) -> Output:
        scenario, tick, y = self._scenario, self._tick, self._readings()
        known = np.zeros(scenario.B.shape[1] if scenario.tells_input else 0)
        if self._planned:
            known = self._planned.between(tick, tick + 1)[0]
        d = np.full(len(scenario.unknown_input.step) if scenario.unknown_input else 0, np.nan)
        return Output(np.full(len(scenario.A), np.nan), y, known, d, missing=np.isnan(y))

    def update(self, u: Array | None) -> None:
        self._tick += 1


class FedPlant(ReplayedPlant):
    """A real plant, whose readings a user's program feeds tick by tick."""

    next_readings: Array | None = None

    def _readings(self) -> Array:
        y, self.next_readings = self.next_readings, None
        return super()._readings() if y is None else y

    def checked(self, readings: ArrayLike, tick: int) -> Array:
        y, outputs = np.asarray(readings, float), len(self._scenario.C)
        if y.shape != (outputs,):
            raise InputError(
                f"the readings for tick {tick} have shape {y.shape}; "
                f"give {outputs} numbers, one per row of C, with NaN where one is missing"
            )
        return y


class LinearPlant:
    """Simulates the scenario's own model, with its noise and its sensors' errors.

        x[t+1] = A x + B u + E d + w
        y      = (1 + g) * (C x + D u + F d + offset) + b + v

    E and F are the unknown input's B and D. Each sensor's g and b are drawn once. A term that a
    scenario lacks is skipped, not added as zero, and each source of randomness has its own stream:
    so adding one term to a scenario leaves the others as they were, to the last bit.
    """

    def __init__(self, scenario: Scenario) -> None:
        seed, unknown = scenario.seed, scenario.unknown_input
        self._scenario = scenario
        self._process = _Noise(
            generator(seed, Stream.PROCESS), scenario.process_noise, scenario.process_covariance
        )
        self._measurement = _Noise(
            generator(seed, Stream.MEASUREMENT),
            scenario.measurement_noise,
            scenario.measurement_covariance,
        )
        self._gain, self._bias = _sensor_errors(scenario)
        # An input that is not known ahead comes with `output` and `update`.
        self._known = None if scenario.tells_input else signal_of(scenario.input, scenario.dt)
        self._actual = signal_of(unknown.actual, scenario.dt) if unknown else None
        steps = unknown.step if unknown else np.zeros(0)
        self._walk = _Noise(generator(seed, Stream.UNKNOWN_INPUT), steps, None)
        self._level = np.zeros(len(steps))  # of the walk
        self._x = np.array(scenario.x0, float)
        self._tick = 0
        self._draw()

    def output(self, u: Array | None) -> Output:
        scenario, k = self._scenario, self._row
        seen = scenario.C @ self._x
        if u is not None and scenario.D is not None:
            seen += scenario.D @ u
        y = (seen if self._gain is None else self._gain * seen) + self._beside[k]
        return Output(self._x, y, self._u[k], self._d[k])

    def update(self, u: Array | None) -> None:
        self._x = self._scenario.A @ self._x + self._drive[self._row]
        if u is not None:
            self._x += self._scenario.B @ u
        self._next_tick()

    @property
    def _row(self) -> int:
        return self._tick % _BLOCK

    def _next_tick(self) -> None:
        self._tick += 1
        if self._row == 0:
            self._draw()

    def _draw(self) -> None:
        """Compute every term but A x and C x, for the next block of ticks."""
        ticks = self._tick, self._tick + _BLOCK
        self._drive, self._beside = self._process.block(), self._measurement.block()
        self._u = self._known.between(*ticks) if self._known else np.zeros((_BLOCK, 0))
        self._d = self._actual.between(*ticks) if self._actual else self._walked()
        self._add_inputs()

    def _add_inputs(self) -> None:
        """Add the inputs, the offset and the sensors' errors to the block's noise."""
        scenario, gain = self._scenario, self._gain
        direct = []  # what the sensors see beside C x
        if self._known:
            self._drive += self._u @ scenario.B.T
            if scenario.D is not None:
                direct.append(self._u @ scenario.D.T)
        if unknown := scenario.unknown_input:
            self._drive += self._d @ unknown.B.T
            direct.append(self._d @ unknown.D.T)
        if scenario.offset is not None:
            direct.append(scenario.offset)
        for term in direct:
            self._beside += term if gain is None else gain * term
        if self._bias is not None:
            self._beside += self._bias

    def _walked(self) -> Array:
        """d[0] = 0 and d[t+1] = d[t] + step * a standard normal draw."""
        levels = np.cumsum(np.vstack([self._level, self._walk.block()]), axis=0)
        self._level = levels[-1]
        return levels[:-1]


def nominal(scenario: Scenario) -> Iterator[tuple[Array, Array]]:
    """Yield x and y at ticks 0, 1, 2 and so on, as if a controller had the true state at once.

    What a plug-in law would do is not known, so under one this stays at tick 0. The plant is
    the model and never `plant.actual`, since designs rest on this.
    """
    plant, controller = LinearPlant(scenario), scenario.controller
    planned = signal_of(scenario.input, scenario.dt)
    for tick in count():
        x, y, *_ = plant.output(None)
        yield x, y
        if controller is None:
            plant.update(None)
        elif controller.gain is not None:
            u = -controller.gain @ (x - controller.reference)
            plant.update(u + planned.between(tick, tick + 1)[0] if planned else u)


def _sensor_errors(scenario: Scenario) -> tuple[Array | None, Array | None]:
    """1 + g and b. Both are always drawn, so that neither depends on whether the other is used."""
    g, b = generator(scenario.seed, Stream.SENSOR_ERRORS).uniform(-1, 1, (2, len(scenario.C)))
    return (
        None if scenario.gain_error is None else 1 + g * scenario.gain_error,
        None if scenario.calibration is None else b * scenario.calibration,
    )


class _Noise:
    def __init__(
        self, rng: np.random.Generator, deviations: Array, covariance: Array | None
    ) -> None:
        self._rng, self._deviations = rng, deviations
        self._mixing = None if covariance is None else _mixing(covariance)

    def block(self) -> Array:
        shape = _BLOCK, len(self._deviations)
        if not self._deviations.any():
            return np.zeros(shape)
        draws = self._rng.standard_normal(shape)
        return (draws if self._mixing is None else draws @ self._mixing) * self._deviations


def _mixing(covariance: Array) -> Array:
    """The symmetric square root of the correlations.

    Unlike a Cholesky factor it exists for a singular matrix, and unlike eigenvectors it is unique,
    so a seed means the same noise on every machine.
    """
    deviations = np.sqrt(np.diag(covariance))
    scale = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    roots = np.sqrt(np.where(values > _NULL * len(values), values, 0.0))
    return np.asarray(vectors * roots @ vectors.T)
