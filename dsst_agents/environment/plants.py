"""A simulated plant, and what its sensors read while nobody spoofs them.

    x[t+1] = A x + B u + E d + w
    y      = (1 + g) * (C x + D u + F d + offset) + b + v

E and F are the unknown input's B and D. Each sensor's g and b are drawn once. A term that a
scenario lacks is skipped, not added as zero, and each source of randomness has its own stream: so
adding one term to a scenario leaves the others as they were, to the last bit.
"""

from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.environment.streams import Stream, generator

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario

_BLOCK = 32  # ticks of noise and input computed at once
_NULL = 1e-13  # per row: an eigenvalue of the correlations below this is a rounded 0


class LinearPlant:
    """Its state is plain data, so that a plant can save its place."""

    def __init__(self, scenario: "Scenario") -> None:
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
        # An input that is not known ahead comes with `read` and `advance`.
        self._known = None if scenario.tells_input else signal_of(scenario.input, scenario.dt)
        self._actual = signal_of(unknown.actual, scenario.dt) if unknown else None
        steps = unknown.step if unknown else np.zeros(0)
        self._walk = _Noise(generator(seed, Stream.UNKNOWN_INPUT), steps, None)
        self._level = np.zeros(len(steps))  # of the walk
        self._x = np.array(scenario.x0, float)
        self._tick = 0
        self._draw()

    def read(self, u: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """x, the honest y, the input that is known ahead, and d. `u` is for the feedthrough."""
        scenario, k = self._scenario, self._tick % _BLOCK
        seen = scenario.C @ self._x
        if u is not None and scenario.D is not None:
            seen += scenario.D @ u
        y = (seen if self._gain is None else self._gain * seen) + self._beside[k]
        return self._x, y, self._u[k], self._d[k]

    def advance(self, u: Array | None = None) -> None:
        self._x = self._scenario.A @ self._x + self._drive[self._tick % _BLOCK]
        if u is not None:
            self._x += self._scenario.B @ u
        self._tick += 1
        if self._tick % _BLOCK == 0:
            self._draw()

    def _draw(self) -> None:
        """All but A x and C x, for the next block of ticks."""
        scenario, gain = self._scenario, self._gain
        ticks = self._tick, self._tick + _BLOCK
        self._drive, self._beside = self._process.block(), self._measurement.block()
        self._u = self._known.between(*ticks) if self._known else np.zeros((_BLOCK, 0))
        self._d = self._actual.between(*ticks) if self._actual else self._walked()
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


def nominal(scenario: "Scenario") -> Iterator[tuple[Array, Array]]:
    """x and y at ticks 0, 1, 2 and so on, where a controller has the true state at once.

    What a plug-in law would do is not known, so under one this stays at tick 0.
    """
    trajectory, controller = LinearPlant(scenario), scenario.controller
    planned = signal_of(scenario.input, scenario.dt)
    for tick in count():
        x, y, *_ = trajectory.read()
        yield x, y
        if controller is None:
            trajectory.advance()
        elif controller.gain is not None:
            u = -controller.gain @ (x - controller.reference)
            trajectory.advance(u + planned.between(tick, tick + 1)[0] if planned else u)


def _sensor_errors(scenario: "Scenario") -> tuple[Array | None, Array | None]:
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
