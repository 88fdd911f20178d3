"""Readings of plants that are not as declared, made without the product's world."""

import numpy as np
from scipy.linalg import expm

import dsst_agents as dsst
from tests.plants import document

DT, TICKS = 0.02, 500
ONSET = 300


def masses(stiffness=1.0):
    """Two coupled masses: positions, then speeds."""
    K = stiffness * np.array([[-20, 10], [10, -20]])
    return expm(DT * np.block([[np.zeros((2, 2)), np.eye(2)], [K, np.zeros((2, 2))]]))


C = np.array(
    [
        [1, 0, 0, 0],
        [0, 1, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [1, -1, 0, 0],
        [2, 1, 0, 0],
        [1, 0, 0, 1.0],
    ]
)


def readings(seed=0, stiffness=1.0, push=0.0, noise=1e-3):
    rng, x, states = np.random.default_rng(seed), np.array([1.0, -0.3, 0, 0.5]), []
    for tick in range(TICKS):
        states.append(x)
        x = masses(stiffness) @ x + (tick >= ONSET) * push * np.array([DT**2 / 2, 0, DT, 0])
    return states @ C.T + noise * rng.normal(size=(TICKS, len(C)))


def late(change):
    return (np.arange(TICKS) >= ONSET)[:, None] * np.array(change)


# The readings, and the cause, remedy and onset that they should get.
CASES = {
    "stiffness": (lambda: readings(stiffness=1.002), "model", "dynamics", 0),
    "gains": (
        lambda: readings() * (1 + 0.01 * np.array([1, -1, 1, 1, -1, 0, -1])),
        "model",
        "gain",
        0,
    ),
    "noise": (lambda: readings(noise=2e-3), "model", "noise", 0),
    "quantisation": (lambda: np.round(readings() / 0.05) * 0.05, "model", "quantisation", 0),
    "uncentred": (lambda: readings() + np.array([20, 21, 0.3, -4, 5, 19, 7]), "model", "offset", 0),
    "input": (lambda: readings(push=5), "model", "dynamics", ONSET),
    "two biases": (lambda: readings() + late([0, 1, 0, 0, -2, 0, 0]), "attack", None, ONSET),
    "all biased": (lambda: readings() + late([1, 1, 3, -1, -2, 2, 1]), "attack", None, ONSET),
}


def replay(y, tracker, **changes):
    plant = {"log": y.tolist(), "noise": {"measurement": 1e-3}}
    case = document(masses(), C, 1, ticks=len(y), plant=plant, estimator={"tracker": tracker})
    return dsst.simulate(dsst.load_scenario(case, changes))
