"""The bundled nonlinear pendulum."""

from itertools import product

import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dsst_agents as dsst
from dsst_agents.core.plugins import load_plugin

SCENARIO = dsst.load_scenario("nonlinear-pendulum")
step = load_plugin(SCENARIO.actual.step, SCENARIO.plugin_path)
LIMITS = np.array([10, *SCENARIO.limits[1:], *SCENARIO.controller.limit])


def lagrange(t, x, force, M=2.0, m=0.2, length=1.5, b=0.5, g=9.81):
    _, speed, angle, rate = x
    coupling = m * length * np.cos(angle)
    forces = (
        force - b * speed + m * length * rate**2 * np.sin(angle),
        m * g * length * np.sin(angle),
    )
    cart, rod = np.linalg.solve([[M + m, coupling], [coupling, m * length**2]], forces)
    return speed, cart, rate, rod


def test_the_step_follows_lagranges_equations():
    for *x, force in LIMITS * list(product([1], *[[-1, 1]] * 4)):
        exact = solve_ivp(lagrange, (0, SCENARIO.dt), x, args=(force,), rtol=1e-12, atol=1e-14)
        assert_allclose(step(0, np.array(x), [force]), exact.y[:, -1], rtol=0, atol=1e-8)


def test_the_declared_errors_hold_everywhere_within_the_limits():
    angles = [*np.linspace(-1, 1, 21), -0.01, 0.01]
    grid = list(product([0], [-1, 1], angles, [-1, 0, 1], [-1, 0, 1]))
    points = LIMITS * np.vstack([grid, np.random.default_rng(0).uniform(-1, 1, (500, 5))])
    x, u = points[:, :4], points[:, 4:]
    moved = np.array([step(0, *each) for each in zip(x, u, strict=True)])
    used = abs(moved - x @ SCENARIO.A.T - u @ SCENARIO.B.T)
    used /= abs(x) @ SCENARIO.model_error.T + SCENARIO.disturbance
    assert (used.max(axis=0) <= 1).all()
    assert (used.max(axis=0) > 0.8).all()  # and they are not padded
