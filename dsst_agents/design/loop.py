"""What `check` says of a closed loop with a gain: is it stable, and with how much delay?"""

import math

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.scenario.loaded import Scenario

_LONGEST = 100  # ticks of delay that are tried
_LARGEST = 300  # states of the loop with its delay; the eigenvalues of more take too long


def delayed_radius(A: Array, B: Array, K: Array, delay: int) -> float:
    """The spectral radius of x[t+1] = A x[t] + B u[t], u[t] = -K x[t - delay].

    The state is [x[t]; u[t]; ...; u[t + delay - 1]], since those inputs are already on their way.
    """
    n, q = B.shape
    loop = A - B @ K
    if delay:
        loop = np.eye(n + q * delay, k=q)
        loop[:n] = np.hstack([A, B, np.zeros((n, q * (delay - 1)))])
        loop[-q:, :n] = -K
    return float(np.abs(np.linalg.eigvals(loop)).max())


def loop_notes(scenario: Scenario) -> list[str]:
    controller = scenario.controller
    if controller is None or controller.gain is None:
        return []
    A, B, K = scenario.A, scenario.B, controller.gain
    if (radius := delayed_radius(A, B, K, 0)) >= 1:
        return [
            f"The controller does not make every mode decay: A - B K has an eigenvalue of size "
            f"{radius:.4g}. K is for u = -K (estimate - reference), and for the sampled plant."
        ]
    tried = min(_LONGEST, (_LARGEST - len(A)) // B.shape[1])
    unstable = next((d for d in range(1, tried + 1) if delayed_radius(A, B, K, d) >= 1), None)
    if unstable is None:
        return []
    note = (
        f"With exact estimates, the loop stands a delay of up to {unstable - 1} ticks "
        f"({(unstable - 1) * scenario.dt:g} s) between node {controller.node + 1} and the actuator."
    )
    delay = math.ceil(controller.link.get("latency", 0.0) / scenario.dt - 1e-9)
    delay = max(delay, scenario.D is not None)
    return [f"{note} Here it is {delay}, so expect it to be lost." if delay >= unstable else note]
