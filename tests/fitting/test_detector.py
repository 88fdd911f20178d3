"""The detector by itself, on made-up logs whose biases are known."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from dsst_agents.estimators.kalman.detector import Detector
from dsst_agents.estimators.kalman.predictor import SPANS, Predictor
from dsst_agents.fitting.alarms import evidence, set_thresholds
from dsst_agents.fitting.autoregression import fit_autoregression
from dsst_agents.fitting.model import Rows
from dsst_agents.fitting.redundancy import checked_by, groups
from tests.fitting.support import loads

FITTED = 1500


def detector_of(parameters, s=1, trusted=()):
    return Detector(parameters, np.arange(6), np.isin(np.arange(6), trusted), s)


def calibrated(y, share=0.01):
    return set_thresholds(fit_autoregression(Rows.of(y), y), detector_of, share)


@cache
def parameters():
    return calibrated(loads(FITTED)).parameters


def said(y, given=None, **options):
    """Return ticks x sensors twice: the suspects, and the group of which one lies."""
    detector = detector_of(given or parameters(), **options)
    rows = Rows(y, np.arange(len(y)) > 0, np.arange(len(y)), np.zeros((len(y), 0)))
    verdicts = np.array([detector.verdict(known) for known in evidence(detector, rows)])
    return verdicts[:, 0], verdicts[:, 1]


def only(named, sensors):
    return (named == np.isin(np.arange(6), sensors)).all(axis=1).mean()


@pytest.mark.parametrize("sensor, size", [(0, 1.5), (1, -1.5), (3, 1.0), (5, 3.0)])
def test_a_bias_is_named_from_its_start_to_its_end(sensor, size):
    y = loads(600, seed=2)
    y[100:500, sensor] += size
    named, _ = said(y)
    assert only(named[102:500], [sensor]) > 0.97
    assert named[:100].mean() + named[502:].mean() < 0.01


def test_a_start_that_was_not_seen_gives_the_group_and_no_guess():
    y = loads(500, seed=3)
    y[:300, 2] += 1.0
    named, group = said(y)
    assert not np.delete(named, 2, axis=1).any()
    assert (group[80:300, 2] & (group[80:300].sum(axis=1) > 1)).mean() > 0.5
    assert (group | named)[80:300, 2].mean() > 0.95 and group[80:300, 3:].mean() < 0.05
    assert not named[310:].any()  # its end is not taken for the start of another


def test_missing_samples_raise_no_alarm_and_hide_no_bias():
    y = loads(700, seed=4)
    y[400:, 4] += 1.5
    y[np.random.default_rng(0).random(y.shape) < 0.15] = np.nan
    y[100:200, 5] = y[250:300] = np.nan
    named, group = said(y)
    assert (named | group)[:400].any(axis=1).mean() < 0.03
    assert only(named[405:], [4]) > 0.97


def test_two_biases_at_once_and_no_name_for_a_trusted_sensor():
    y = loads(300, seed=5)
    y[100:, [0, 4]] += 3
    named, _ = said(y, s=2)
    assert only(named[100:], [0, 4]) > 0.9 and not np.delete(named, [0, 4], axis=1).any()
    assert said(y, s=1)[0].sum(axis=1).max() <= 1
    assert not np.any(said(y, s=2, trusted=[4]), axis=(0, 1))[4]


@pytest.mark.parametrize("kind", ["ramp", "noise", "frozen", "huge", "infinite"])
def test_other_lies_are_named_and_the_name_goes_with_them(kind):
    y = loads(520, seed=6)
    y[100:400, 3] = {
        "ramp": y[100:400, 3] + np.linspace(0, 4, 300),
        "noise": y[100:400, 3] + np.random.default_rng(0).normal(0, 3, 300),
        "frozen": 4.0,
        "huge": 1e120 * (-1) ** np.arange(300),
        "infinite": np.inf,
    }[kind]
    named, group = said(y)
    # A ramp has no jump that would tell the two sensors of one load apart.
    assert (named | group if kind == "ramp" else named)[200:400, 3].mean() > 0.9
    assert np.delete(named, 3, axis=1).any(axis=1).mean() < 0.01 and not named[402:412].any()


def test_a_changed_plant_is_an_alarm_that_points_to_no_sensor():
    y = loads(300, seed=7)
    y[150:] += np.random.default_rng(0).normal(0, 0.5, (150, 6))
    named, group = said(y)
    assert group[170:].all(axis=1).mean() > 0.8 and named[170:].any(axis=1).mean() < 0.2


def test_a_sensor_that_steps_by_itself_blunts_only_its_own_test():
    def stepping(ticks, seed):
        y = loads(ticks, seed)
        y[:, 3] += 1.5 * (np.arange(ticks) % 500 > 440)
        return y

    found = calibrated(stepping(FITTED, 1))
    assert found.alarmed <= 0.01
    y = stepping(1000, 8)
    assert np.any(said(y, found.parameters), axis=(0, 2)).mean() < 0.03
    y[100:300, 4] += 1.2
    assert only(said(y[:300], found.parameters)[0][105:], [4]) > 0.95


def test_the_gains_with_gaps_are_those_of_the_joint_gaussian():
    predictor, given = Predictor(parameters()), parameters()
    taken = np.kron(1 / SPANS[:, None], np.eye(6))
    step = np.diag(np.repeat(1 - 1 / SPANS, 6)) + taken @ given["prediction"]
    present = np.random.default_rng(0).random((5, 6)) < 0.6
    # Each reading as a linear function of the first means and of all prediction errors
    sources = np.kron(np.eye(8), given["prediction_scatter"])
    sources[:18, :18] = predictor.vague
    z, readings, gains = np.eye(18, 48), [], None
    for t, has in enumerate(present):
        e = np.eye(6, 48, 18 + 6 * t)
        readings.append((given["prediction"] @ z + e)[has])
        z, gains = step @ z + taken @ e, predictor.gains(gains, has)
    joint = np.vstack(readings) @ sources @ np.vstack(readings).T
    last = np.linalg.inv(joint)[-has.sum() :, -has.sum() :]
    assert_allclose(gains.prediction.precision[np.ix_(has, has)], last, rtol=1e-5)


def test_who_checks_whom():
    rng = np.random.default_rng(0)
    a, b, c, alone = lfilter([1], [1, -0.5], rng.normal(size=(4, 5000)))
    y = np.column_stack([a + b, a, b, c, c, c, c, alone]) + rng.normal(0, 0.1, (5000, 8))
    checks = checked_by(np.cov(y.T))
    assert [sorted(each) for each in checks[:3]] == [[1, 2], [0, 2], [0, 1]]
    assert set(checks[3]) <= {4, 5, 6} and checks[3] and checks[7] == []
    assert groups(np.cov(y.T)) == [[0, 1, 2]]
