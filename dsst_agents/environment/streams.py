"""The world's sources of randomness. Each has its own stream of the scenario's seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers are part of what a seed means, so they never change."""

    PROCESS = 101
    MEASUREMENT = 102
    SAMPLES = 103
    ATTACKS = 104
    SENSOR_ERRORS = 105
    UNKNOWN_INPUT = 106


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, stream.value])
