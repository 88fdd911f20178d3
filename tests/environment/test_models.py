"""Feedthrough, offsets, correlated noise, sensor errors and unknown inputs in the environment."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from dsst_agents.environment.environment import Environment, truth_chunk
from dsst_agents.scenario.loaded import UnknownInput
from tests.environment.support import play, scenario, spoof, stack

B, E = np.array([[0.5], [1.0]]), np.array([[1.0, 0], [0.3, -1]])
D, F = np.array([[1.0], [0], [-2], [3]]), np.arange(8.0).reshape(4, 2)
OFFSET = np.array([20.0, 0, -5, 1])
SINE = {"kind": "sine", "amplitude": [2], "frequency": [1.3], "phase": [0], "offset": [0]}
JUMP = {"kind": "steps", "steps": [{"at": 40, "value": [1, -2]}]}
STEP = np.array([0.1, 3])
NOISE = {"measurement_noise": np.full(4, 0.1), "process_noise": np.full(2, 0.2)}


def full(actual=JUMP, **changes):
    unknown = UnknownInput(E, F, STEP, actual)
    return scenario(B=B, D=D, offset=OFFSET, input=SINE, unknown_input=unknown, **changes)


def test_against_dlsim():
    plant, ticks = full(), np.arange(100)[:, None]
    u, d = 2 * np.sin(2 * np.pi * 1.3 * 0.02 * ticks), (ticks >= 40) * [1, -2]
    system = plant.A, np.hstack([B, E]), plant.C, np.hstack([D, F]), plant.dt
    _, y, x = signal.dlsim(system, np.hstack([u, d]), x0=plant.x0)
    chunk = truth_chunk(play(plant, 100))
    for name, expected in {"x": x, "y": y + OFFSET, "u": u, "d": d}.items():
        assert_allclose(chunk[name], expected, atol=1e-10, err_msg=name)


def test_without_inputs_there_are_none_to_record():
    moments = play(scenario(), 2)
    assert moments[0].u.shape == moments[0].d.shape == (0,)
    assert not truth_chunk(moments).keys() & {"u", "d"}


def test_an_unknown_input_walks_from_zero_and_drives_the_plant():
    plant = full(actual=None)
    moments = play(plant, 4000)
    x, u, d = (stack(moments, name) for name in "xud")
    changes = np.diff(d, axis=0) / STEP
    assert not d[0].any()
    assert changes.all()
    assert_allclose(changes.T @ changes / len(changes), np.eye(2), atol=0.07)
    assert_allclose(x[1:], (x @ plant.A.T + u @ B.T + d @ E.T)[:-1], atol=1e-8)


def test_noise_has_its_covariance_even_if_singular_and_badly_scaled():
    scale = np.array([1e6, 1e-6, 1, 1])
    correlations = np.array([[1, -0.8, 0, 0], [-0.8, 1, 0.3, 0], [0, 0.3, 1, 0], [0, 0, 0, 0]])
    R, Q = correlations * np.outer(scale, scale), np.outer([0.1, 0.3], [0.1, 0.3])
    plant = scenario(
        A=np.zeros((2, 2)),
        C=np.zeros((4, 2)),
        measurement_covariance=R,
        measurement_noise=np.sqrt(np.diag(R)),
        process_covariance=Q,
        process_noise=np.sqrt(np.diag(Q)),
    )
    moments = play(plant, 10_000)[1:]
    w, v = stack(moments, "x"), stack(moments, "y")
    assert_allclose(np.cov((v / scale).T), correlations, atol=0.05)
    assert_allclose(np.cov(w.T), Q, rtol=0.05)
    assert_allclose(w[:, 1], 3 * w[:, 0], atol=1e-14)
    assert not v[:, 3].any()


def test_gain_scales_the_whole_signal_and_not_the_noise_or_the_calibration_error():
    errors = {"gain_error": np.array([0.1, 0.2, 0, 0.1]), "calibration": np.array([1, 0, 2, 3.0])}
    noise = {"measurement_noise": NOISE["measurement_noise"]}
    clean, noisy = (stack(play(full(**more), 80), "y") for more in ({}, noise))
    read = stack(play(full(**errors, **noise), 80), "y") - (noisy - clean)
    g, b = np.transpose([np.polyfit(clean[:, i], (read - clean)[:, i], 1) for i in range(4)])
    assert_allclose(read, (1 + g) * clean + b, atol=1e-10)
    assert_array_equal(abs(g) > 1e-9, errors["gain_error"] > 0)
    alone = stack(play(full(calibration=errors["calibration"]), 80), "y") - clean
    assert_allclose(alone, np.tile(b, (80, 1)), atol=1e-10)


def test_sensor_errors_are_uniform_independent_and_seeded():
    plant = scenario(A=[[0]], C=np.ones((2000, 1)))  # x is 1 and then 0
    plant = replace(plant, gain_error=np.full(2000, 0.01), calibration=np.full(2000, 0.3))
    first, b = stack(play(plant, 2), "y")
    g = first - b - 1
    for errors in (g / 0.01, b / 0.3):
        assert abs(errors).max() <= 1
        assert stats.kstest(errors, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(g, b)[0, 1]) < 0.1
    assert_array_equal(play(plant, 2)[1].y, b)
    assert (play(replace(plant, seed=8), 2)[1].y != b).all()


def test_a_seed_keeps_its_noise_whatever_else_is_drawn():
    w, v = (np.random.default_rng([7, stream]) for stream in (101, 102))
    plant = scenario(**NOISE)
    idle = UnknownInput(0 * E, 0 * F, STEP)
    other = replace(plant, unknown_input=idle, gain_error=np.zeros(4), calibration=np.zeros(4))
    x = plant.x0
    for moments in zip(play(plant, 70), play(other, 70), strict=True):
        y = plant.C @ x + 0.1 * v.standard_normal(4)
        assert all((moment.x == x).all() and (moment.y == y).all() for moment in moments)
        x = plant.A @ x + 0.2 * w.standard_normal(2)


@pytest.mark.parametrize("live", [False, True])
def test_real_readings_get_nothing_added_and_keep_their_input(live):
    log = np.arange(280.0).reshape(70, 4)
    environment = Environment(full(live=live, log=None if live else log, calibration=np.ones(4)))
    truths = []
    for row in log:
        if live:
            environment.feed(row)
        truths.append(environment.step())
    chunk = truth_chunk(truths)
    assert_array_equal(chunk["y"], log)
    assert_array_equal(chunk["u"], stack(play(full(), 70), "u"))
    assert_array_equal(chunk["d"], np.full((70, 2), np.nan))


def test_only_kalman_gets_a_sample_with_missing_readings():
    log = np.array([[1, 2, np.nan, 4], [np.nan, 2, np.nan, np.nan]])
    plant = scenario(log=log, sensors=((2, 0), (), (1, 3)))
    assert [m.deliveries for m in play(plant, 2)] == [[[], [], [(0, (2, 4))]], [[], [], []]]
    plant = replace(plant, tracker="kalman")
    assert [m.deliveries for m in play(plant, 2)] == [
        [[(0, (None, 1))], [], [(0, (2, 4))]],
        [[], [], [(1, (2, None))]],
    ]
    ((_, (missing, forged)),) = play(plant, 1, spoof(0, [1], "nan"))[0].deliveries[0]
    assert missing is None
    assert np.isnan(forged)
