"""Fitted scenarios at the nodes: the detector's names, known inputs and incidents."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.fitting.fitted import fit_log
from tests.fitting.support import OFFSET, A, C, eigenvalues, loads, log

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def fitted():
    return fit_log(loads(1200), 1, None, 4, None, None)


def run(fitted, y, **changes):
    return dsst.simulate(dsst.load_scenario(fitted.scenario, {"plant.log": y, **changes}))


def test_the_figures_say_who_checks_whom(fitted):
    checks = [each["checked_by"] for each in fitted.figures["sensors"]]
    assert {2, 3} <= set(checks[0]) and checks[3][0] == 5 and checks[5] == []
    assert fitted.figures["groups"] == [[1, 2, 3], [4, 5]]
    assert fitted.figures["alarm_share"] <= fitted.figures["false_alarms"] == 0.01


def test_every_node_names_a_bias_and_the_bound_does_not_depend_on_that(fitted):
    y = loads(320, seed=2)
    y[100:250, 0] += 1.5
    y[290:, 5] += 2  # no other sensor checks this one
    named, bare = run(fitted, y), run(fitted, y, **{"estimator.detector": None})
    assert named.suspected[102:250, :, 0].all() and not named.suspected[:, :, 1:5].any()
    assert named.suspected[295:, :, 5].all() and (named.suspected != bare.suspected).any()
    for field in ("estimate", "bound", "state_bound", "status"):
        assert_array_equal(getattr(named, field), getattr(bare, field))
    incident, _ = (each for each in named.summary()["incidents"] if each["kind"] == "sensor")
    assert (incident["nodes"], incident["from"], incident["to"]) == ([1], 100, 249)
    assert incident["size"] == pytest.approx(1.5, abs=0.15)


def test_a_restarted_node_that_missed_the_jump_does_not_guess(fitted):
    y = loads(300, seed=3)
    y[50:, 2] += 1.5
    result = run(fitted, y, events=[{"at": 100, "kill": [6]}, {"at": 120, "restart": [6]}])
    assert result.suspected[200:, :5, 2].all()
    assert (result.one_of | result.suspected)[200:, 5, 2].mean() > 0.95
    assert not np.delete(result.suspected, 2, axis=2).any()


def test_an_alarm_without_a_culprit_is_an_incident(fitted):
    y = loads(260, seed=7)
    y[150:200] += np.random.default_rng(0).normal(0, 0.4, (50, 6))
    found = [each for each in run(fitted, y).summary()["incidents"] if len(each["nodes"]) == 6]
    (incident,) = (each for each in found if each["kind"] == "one-of")
    assert "points to no one sensor" in incident["text"]
    assert 150 <= incident["from"] < 155 and 195 < incident["to"] < 240


def test_known_inputs_drive_the_model_and_the_detector():
    B, D = np.array([[0.1], [0], [0.2]]), np.array([[0, 2.0, 0, 0, 0, 0]]).T

    def plant(ticks, seed):
        u = 3 + np.repeat(np.random.default_rng(seed).normal(size=ticks // 10), 10)[:, None]
        return np.hstack([log(ticks, seed, drive=u @ B.T) + u @ D.T, u])

    scenario = dsst.fit(plant(1000, 1), 1, states=3, inputs=[7])
    assert_allclose(eigenvalues(scenario.A), eigenvalues(A), atol=0.015)
    assert_allclose(scenario.D, D, atol=0.02)
    assert_allclose(scenario.C @ scenario.B, C @ B, atol=0.02)
    gain, true_gain = (
        c @ np.linalg.solve(np.eye(3) - a, b) + d
        for a, b, c, d in ((scenario.A, scenario.B, scenario.C, scenario.D), (A, B, C, D))
    )
    assert_allclose(3 * gain[:, 0] + scenario.offset, 3 * true_gain[:, 0] + OFFSET, atol=0.2)
    later = plant(250, 2)
    later[150:, 1] += 0.3  # far less than the input's steps do to that sensor
    result = dsst.simulate(dsst.load_scenario(scenario, {"plant.log": later}))
    assert result.suspected[:150].any(axis=(1, 2)).mean() < 0.03
    assert result.suspected[152:, :, 1].all()


def test_a_log_with_fewer_decimals_raises_no_alarm(fitted):
    result = run(fitted, (loads(250, seed=4)).round(0), **{"plant.noise.calibration": 0})
    assert (result.suspected | result.one_of).any(axis=(1, 2)).mean() < 0.03
    assert (result.status[30:] == "tracking").all()


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"centre": [0, 0]}, "centre.* is 2, and a plant with 6 readings and 0 known inputs"),
        ({"extra": 1}, "its keys differ .* in .*extra"),
        ({"level_scatter": -np.eye(6)}, "not symmetric and positive definite"),
        ({"chances": [0, 0.1]}, "must be above 0"),
    ],
)
def test_a_spoilt_detector_is_refused(fitted, changes, words):
    changes = {f"estimator.detector.{key}": value for key, value in changes.items()}
    with pytest.raises(dsst.InputError, match=words):
        dsst.load_scenario(fitted.scenario, changes)


def test_a_share_of_false_alarms_that_is_none_is_refused():
    with pytest.raises(dsst.InputError, match=r"false_alarms.* at most 0\.5"):
        dsst.fit(loads(200), 1, false_alarms=5)
