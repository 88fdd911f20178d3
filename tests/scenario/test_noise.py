"""Covariances, and calibration and gain errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

IMPOSSIBLE = np.array([[1.0, 2], [2, 1]])  # a correlation of 2


def test_a_covariance_is_kept_and_gives_the_deviations(load):
    R = block_diag([[4e6, 1], [1, 1e-6]], 0, 9)
    Q = np.outer([1, 2, 3], [1, 2, 3]) / 7
    scenario = load(plant__noise={"measurement_covariance": R, "process_covariance": Q})
    assert_array_equal(scenario.measurement_covariance, R)
    assert_array_equal(scenario.process_covariance, Q)
    assert_allclose(scenario.measurement_noise, [2e3, 1e-3, 0, 3])
    assert_allclose(scenario.process_noise, np.array([1, 2, 3]) / np.sqrt(7))
    assert not scenario.notes


@pytest.mark.parametrize(("form", "decades"), [("%.2e", 6), ("%.6g", 6), ("%.4f", 1), ("%.6f", 2)])
def test_a_singular_covariance_survives_rounding(load, form, decades):
    rng, repaired = np.random.default_rng(0), 0
    for _ in range(40):
        factor = rng.normal(size=(4, 2)) * np.logspace(0, -2 * decades, 4)[:, None]
        factor[0] /= np.linalg.norm(factor[0])
        np.savetxt("R.csv", factor @ factor.T, form, ",")
        scenario = load(plant__noise__measurement_covariance="R.csv")
        R, repaired = scenario.measurement_covariance, repaired + len(scenario.notes)
        assert_array_equal(R, R.T)
        assert np.linalg.eigvalsh(R)[0] > -1e-14
        assert_allclose(R, factor @ factor.T, atol=0.02)
        assert_array_equal(load(plant__noise__measurement_covariance=R).measurement_covariance, R)
    assert repaired > 20


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (block_diag(1, IMPOSSIBLE), "not positive semi-definite: a combination of rows 2, 3"),
        (block_diag(1e6, 1e-6 * IMPOSSIBLE), "a combination of rows 2, 3"),
        (block_diag(1, 1e-6 * IMPOSSIBLE), "a combination of rows 2, 3"),
        (1.6 * np.eye(3) - 0.6, "a combination of rows 1, 2, 3"),
        (block_diag([[0, 0.5], [0.5, 1]], 1), "not positive semi-definite"),
        (np.diag([1, -1e-9, 1]), "on the diagonal; a variance is 0 or more"),
        (np.tril(np.ones((3, 3))), "is not symmetric: row 1, column 2 is 0"),
        (block_diag(1e6, [[1e-6, 5e-7], [0, 1e-6]]), "is not symmetric: row 2, column 3"),
        (np.eye(2), "process_covariance: is 2 x 2; give 3 x 3, a row and a column per state"),
        (np.ones(3), "or give standard deviations as process"),
    ],
)
def test_bad_covariances_at_any_scale(refusal, matrix, message, scale):
    assert message in refusal(plant__noise__process_covariance=scale * matrix)


@pytest.mark.parametrize(("key", "size"), [("measurement", 4), ("process", 3)])
def test_one_form_of_each_noise(load, refusal, key, size):
    noise = {f"{key}_covariance": np.eye(size)}
    assert f"{key}, which is given too; remove one" in refusal(plant__noise=noise | {key: 1})
    assert getattr(load(plant__noise=noise | {key: None}), f"{key}_noise").tolist() == [1] * size


def test_calibration_and_gain_for_all_per_row_or_per_node(load):
    def read(calibration, gain):
        noise = {"calibration": calibration, "gain": gain}
        scenario = load(plant__noise=noise, plant__sensors=[[1, 4], [2], [3]])
        return [
            None if a is None else a.tolist() for a in (scenario.calibration, scenario.gain_error)
        ]

    assert read(0.3, "1%") == read(0.3, 0.01) == [[0.3] * 4, [0.01] * 4]
    assert read([1, 2, 3], ["1%", 0.5, "0.7 %"]) == [[1, 2, 3, 1], [0.01, 0.5, 0.007, 0.01]]
    assert read([1, 2, 3, 0], np.array([0, 0, 0, 0.1])) == [[1, 2, 3, 0], [0, 0, 0, 0.1]]
    assert read([0, 0, 0], "0%") == [None, None]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"calibration": -1}, "noise.calibration: the largest error is 0 or more"),
        ({"calibration": [1, 2]}, "has 2 numbers; give one for all, or 4: one per row of C"),
        ({"calibration": "1%"}, "noise.calibration: is in the sensor's own unit"),
        ({"gain": 1}, "noise.gain: must be below 1, or 100%"),
        ({"gain": ["1%", "1%", "1%", "100%"]}, "must be below 1"),
        ({"gain": "-1%"}, "expected a percentage of 0 or more"),
    ],
)
def test_bad_sensor_errors(refusal, noise, message):
    assert message in refusal(plant__noise=noise)
