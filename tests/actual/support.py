"""A damped oscillator with five sensors, for plants that differ from it."""

import numpy as np

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment, truth_chunk
from tests.plants import document, rotation

A = rotation(0.1, 0.99)
B = np.array([[0.0], [0.1]])
C = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1], [2, 1]])
SINE = {"kind": "sine", "frequency": 1}
NAMES = {"states": ["angle", "speed"], "readings": ["north", "east", "south", "west", "roof"]}
NOISE = {"measurement": 1e-3, "process": 1e-4}


def written(actual, ticks=60, noise=None, plant=None, **more):
    keys = {"x0": [1, 0], "x0_limit": 10, "names": NAMES, "units": {"states": ["rad", "rad/s"]}}
    keys |= {"actual": actual, "noise": noise, **(plant or {})}
    return document(A, C, 1, "complete", ticks=ticks, plant=keys, **more)


def case(*arguments, **options):
    return dsst.load_scenario(written(*arguments, **options))


def truth(scenario):
    """The plant alone, without nodes."""
    environment = Environment(scenario)
    chunk = truth_chunk([environment.step() for _ in range(scenario.ticks)])
    return {"excess": np.zeros((scenario.ticks, sum(scenario.C.shape))), **chunk}
