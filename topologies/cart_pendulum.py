"""The true plant of nonlinear-pendulum.yaml: a cart with a mass at the end of a light rod.

(M + m sin^2 a) p'' = u - b p' + m sin a (l a'^2 - g cos a),    l a'' = g sin a - p'' cos a

Here p is the cart's position, a the rod's angle from upright, and u the force on the cart.
"""

import math

import numpy as np
from numpy.typing import NDArray

CART, BOB = 2.0, 0.2  # M and m, in kg
LENGTH = 1.5  # l, in m
FRICTION = 0.5  # b, in N s/m
GRAVITY = 9.81  # g, in m/s^2
DT = 0.02  # the scenario's plant.dt
SUBSTEPS = 2  # within the scenario's limits, these leave an error below 1e-8 a tick

Vector = NDArray[np.float64]


def rate(x: Vector, force: float) -> Vector:
    """Return the derivative of the state [p, p', a, a']."""
    _, speed, angle, angle_rate = x
    sin, cos = math.sin(angle), math.cos(angle)
    push = force - FRICTION * speed + BOB * sin * (LENGTH * angle_rate**2 - GRAVITY * cos)
    acceleration = push / (CART + BOB * sin**2)
    return np.array(
        [speed, acceleration, angle_rate, (GRAVITY * sin - acceleration * cos) / LENGTH]
    )


def step(tick: int, x: Vector, u: Vector) -> Vector:
    """Return the state one tick later, by the classical Runge-Kutta method with the force held."""
    h, force = DT / SUBSTEPS, u[0]
    for _ in range(SUBSTEPS):
        k1 = rate(x, force)
        k2 = rate(x + h / 2 * k1, force)
        k3 = rate(x + h / 2 * k2, force)
        k4 = rate(x + h * k3, force)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
