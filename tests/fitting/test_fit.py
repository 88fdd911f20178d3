"""`fit` on logs of known plants, on logs that cannot be fitted, and on real recordings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.fitting.support import NOISE, OFFSET, PROCESS, A, C, eigenvalues, log, shares
from tests.plants import document, rotation

pytestmark = pytest.mark.long


def test_it_recovers_the_order_the_eigenvalues_and_the_noise_despite_gaps():
    y = log(3000)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[500:700] = np.nan
    fitted = dsst.fit(y, 1, dt="20ms")
    assert (fitted.dt, fitted.tracker, fitted.calibration) == (0.02, "kalman", None)
    assert_allclose(eigenvalues(fitted.A), eigenvalues(A), atol=0.015)
    assert_allclose(fitted.measurement_noise, NOISE, rtol=0.1)
    seen = np.linalg.norm(fitted.C * fitted.process_noise, axis=1)
    assert_allclose(seen, PROCESS * np.linalg.norm(C, axis=1), rtol=0.1)
    assert_allclose(fitted.offset, OFFSET, atol=0.05)


@pytest.mark.parametrize("noise", [1, 0])
def test_it_recovers_an_undisturbed_oscillation(noise):
    A, C = block_diag(rotation(0.06), rotation(0.15)), np.random.default_rng(1).normal(size=(6, 4))
    fitted = dsst.fit(log(900, A=A, C=C, process=0, noise=noise * NOISE), 1)
    assert_allclose(eigenvalues(fitted.A), eigenvalues(A), atol=1e-4)
    assert_allclose(fitted.measurement_noise, noise * NOISE, rtol=0.1, atol=1e-5)
    assert (dsst.simulate(fitted, ticks=100).status[30:] == "tracking").all()


def test_a_given_order_is_kept():
    assert dsst.fit(log(600), 1, states=5).A.shape == (5, 5)


def test_with_a_model_only_offsets_and_noise_are_fitted():
    B, D = np.array([[0.1], [0], [0.2]]), np.arange(6.0)[:, None]
    u = np.sin(2 * np.pi * 0.02 * np.arange(2000))[:, None]
    plant = {"B": B, "D": D, "input": {"kind": "sine", "frequency": 1}}
    fitted = dsst.fit(log(drive=u @ B.T) + u @ D.T, 1, model=document(A, C, 2, plant=plant))
    for ours, given in ((fitted.A, A), (fitted.B, B), (fitted.C, C), (fitted.D, D)):
        assert_array_equal(ours, given)
    assert_allclose(fitted.measurement_noise, NOISE, rtol=0.1)
    assert_allclose(fitted.process_covariance, PROCESS**2 * np.eye(3), atol=0.2 * PROCESS**2)
    assert_allclose(fitted.offset, OFFSET, atol=0.03)
    assert (fitted.max_attacked, fitted.ticks) == (1, 2000)


def test_an_integrators_level_stays_in_the_state_and_an_unknown_input_gets_its_step():
    A, C = np.array([[1, 0.1], [0, 1.0]]), np.array([[1, 0]] * 3 + [[1, 1], [1, -1], [1, 2]])
    y = log(1500, A=A, C=C, process=[0.01, 0.004]) - OFFSET + 50
    unknown = {"unknown_input": {"B": [[0.1]], "D": C[:, 1:], "step": 1}}
    fitted = dsst.fit(y, 1, model=document([[1]], C[:, :1], 1, plant=unknown))
    assert np.abs(fitted.offset).max() < 0.05
    assert fitted.unknown_input.step == pytest.approx([0.004], rel=0.25)
    assert fitted.process_noise == pytest.approx([0.01], rel=0.15)


def test_what_sensors_did_before_the_held_out_rows_is_honest_too():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.05, (1500, 1)), axis=0) + rng.normal(0, 0.05, (1500, 4))
    y[200:400, 1] += 0.4
    run = dsst.simulate(dsst.fit(y, 1, states=1))
    assert run.suspected.any(axis=(1, 2)).mean() <= 0.02


def test_drifting_sensors_get_calibration_errors_and_a_spoof_is_still_named(tmp_path):
    spells = np.sin(np.arange(3000) / 150)[:, None] ** 64 * (np.arange(3000) > 1400)[:, None]
    y = log(3000, process=0.1) + spells * [0, 0.3, 0, 0, 0, 0]
    fitted = dsst.fit(y[:2000], 1, states=3, out=tmp_path / "fit.yaml")
    assert fitted.calibration is not None

    def later(**changes):
        changes["plant.log"] = y[2000:]
        return dsst.simulate(dsst.load_scenario(tmp_path / "fit.yaml", changes))

    spoof = {"at": 200, "spoof": [3], "attack": "bias", "size": 3 * y[:, 2].std()}
    tracking, wrongly, named = shares(later(), later(events=[spoof]), [3], 200)
    assert tracking > 0.9 and wrongly < 0.05 and named > 0.9
    bare = {"plant.noise.calibration": 0, "estimator.detector": None}
    assert later(**bare).suspected.any(axis=(1, 2)).mean() > 0.05


def spoilt(where, value):
    y = log(600)
    y[where] = value
    return y


@pytest.mark.parametrize(
    "y, words",
    [
        (log(40), "too short: it has samples at 40 ticks"),
        (spoilt(np.s_[100:], np.nan), "too short: it has samples at 100 ticks"),
        (np.ones((600, 6)), "are constant"),
        (spoilt(np.s_[10:, 4], np.nan), "under 30 samples .*: column 5;"),
        (spoilt(np.random.default_rng(0).random((600, 6)) < 0.8, np.nan), "full of gaps: 80%"),
        (np.where(np.arange(2000)[:, None] % 50 < 10, log(), np.nan), "its gaps leave no stretch"),
    ],
    ids=range(6),
)
def test_a_log_that_carries_no_model_is_refused(y, words):
    with pytest.raises(dsst.InputError, match=words):
        dsst.fit(y, 1)


def test_too_large_an_s_is_refused_with_the_largest():
    with pytest.raises(dsst.Unsolvable, match="the largest s is 2"):
        dsst.fit(log(600), 3)
