"""Closed loops for tests, and a textbook delay margin."""

from pathlib import Path

import control
import numpy as np

import dsst_agents as dsst
from tests.plants import document

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
UNDEFENDED = {
    "estimator.tracker": "distributed_kalman:DistributedKalman",
    "plugin_path": str(EXAMPLES),
}
SPOOF = {"at": 100, "spoof": [1], "attack": "bias", "size": 2}
# A pendulum falls if a busy machine delays its commands. Modelled delays stretch with the tick.
HALF_SPEED = "--speed", "0.5"
UPRIGHT = 0.3  # radians, within which the linear model of the pendulum is still fair
THREE = {"controller.node": [1, 3, 5], "security.signed": True}
BEHAVIOURS = {
    "forge": {"size": 100},
    "two-faced": {"size": 100},
    "hide": {"size": 1},
    "drop": {},
    "delay": {"delay": 20},
    "replay": {"delay": 20},
    "garbage": {},
}

A = np.array([[1.02, 0.1], [0, 0.99]])
B = np.array([[0.0], [0.1]])
C = np.array([[1, 0], [1, 1], [1, -1], [2, 1], [1, 0.5]])
K = np.array([[1.5, 2.5]])


def small(ticks=80, events=(), tracker="consensus", plant=None, **controller):
    """An unstable plant without noise, under the gain K."""
    plant = {"B": B.tolist(), "x0": [1, 0], **(plant or {})}
    more = {"controller": {"gain": K.tolist(), **controller}, "estimator": {"tracker": tracker}}
    return document(A, C, 1, ticks=ticks, events=events, plant=plant, **more)


def pendulum(events=(SPOOF,), ticks=300, **changes):
    return dsst.load_scenario("pendulum", {"ticks": ticks, "events": list(events), **changes})


def delay_margin(scenario, Q, R):
    """In ticks: the least phase margin over its crossover frequency, for python-control's LQR."""
    gain = control.dlqr(scenario.A, scenario.B, Q, R)[0]
    angles = np.linspace(1e-4, np.pi, 100_000)
    resolvent = np.exp(1j * angles)[:, None, None] * np.eye(len(scenario.A)) - scenario.A
    L = (gain @ np.linalg.solve(resolvent, scenario.B[None])).ravel()
    crossings = np.flatnonzero(np.diff(np.abs(L) > 1))
    return min(np.angle(-L[k]) % (2 * np.pi) / angles[k] for k in crossings)
