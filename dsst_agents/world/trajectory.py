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
from dsst_agents.core.inputs import Input
from dsst_agents.world.streams import Stream, generator

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import Scenario

_BLOCK = 32  # ticks of noise and input computed at once
_NULL = 1e-13  # per row: an eigenvalue of the correlations below this is a rounded 0


def trajectory(scenario: "Scenario") -> Iterator[tuple[Array, Array, Array, Array]]:
    """x, the honest y, u and d at ticks 0, 1, 2 and so on."""
    A, C, unknown = scenario.A, scenario.C, scenario.unknown_input
    process = _noise(
        generator(scenario.seed, Stream.PROCESS),
        scenario.process_noise,
        scenario.process_covariance,
    )
    measurement = _noise(
        generator(scenario.seed, Stream.MEASUREMENT),
        scenario.measurement_noise,
        scenario.measurement_covariance,
    )
    gain, bias = _sensor_errors(scenario)
    x = np.array(scenario.x0, float)
    blocks = process, measurement, known_input(scenario), _unknown_input(scenario)
    for drive, noise, u, d in zip(*blocks, strict=True):
        direct = []  # what the sensors see beside C x
        if scenario.input is not None:
            drive += u @ scenario.B.T
            if scenario.D is not None:
                direct.append(u @ scenario.D.T)
        if unknown is not None:
            drive += d @ unknown.B.T
            direct.append(d @ unknown.D.T)
        if scenario.offset is not None:
            direct.append(scenario.offset)
        for term in direct:
            noise += term if gain is None else gain * term
        if bias is not None:
            noise += bias
        for k in range(_BLOCK):
            now, x = x, A @ x + drive[k]
            seen = C @ now
            yield now, (seen if gain is None else gain * seen) + noise[k], u[k], d[k]


def known_input(scenario: "Scenario") -> Iterator[Array]:
    """u, in blocks with a row per tick. They have no columns if there is no input."""
    return _blocks(None if scenario.input is None else Input(scenario.input, scenario.dt))


def _blocks(signal: Input | None) -> Iterator[Array]:
    for start in count(0, _BLOCK):
        yield np.zeros((_BLOCK, 0)) if signal is None else signal.between(start, start + _BLOCK)


def _unknown_input(scenario: "Scenario") -> Iterator[Array]:
    unknown = scenario.unknown_input
    if unknown is None:
        return _blocks(None)
    if unknown.actual is not None:
        return _blocks(Input(unknown.actual, scenario.dt))
    return _walk(generator(scenario.seed, Stream.UNKNOWN_INPUT), unknown.step)


def _walk(rng: np.random.Generator, step: Array) -> Iterator[Array]:
    """d[0] = 0 and d[t+1] = d[t] + step * a standard normal draw."""
    level = np.zeros(len(step))
    for changes in _noise(rng, step, None):
        levels = np.cumsum(np.vstack([level, changes]), axis=0)
        level = levels[-1]
        yield levels[:-1]


def _sensor_errors(scenario: "Scenario") -> tuple[Array | None, Array | None]:
    """1 + g and b. Both are always drawn, so that neither depends on whether the other is used."""
    g, b = generator(scenario.seed, Stream.SENSOR_ERRORS).uniform(-1, 1, (2, len(scenario.C)))
    return (
        None if scenario.gain_error is None else 1 + g * scenario.gain_error,
        None if scenario.calibration is None else b * scenario.calibration,
    )


def _noise(
    rng: np.random.Generator, deviations: Array, covariance: Array | None
) -> Iterator[Array]:
    shape = _BLOCK, len(deviations)
    mixing = None if covariance is None else _mixing(covariance)
    while True:
        if not deviations.any():
            yield np.zeros(shape)
        elif mixing is None:
            yield rng.standard_normal(shape) * deviations
        else:
            yield rng.standard_normal(shape) @ mixing * deviations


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
