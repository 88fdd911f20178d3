"""The diagnosis, on readings whose flaw the test put there."""

import json

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.diagnosis.declared import declared
from dsst_agents.diagnosis.residuals import Segment, fit
from dsst_agents.recording.summary import summarize
from tests.diagnosis.cases import CASES, ONSET, C, late, masses, readings, replay
from tests.plants import ieee14, scenario


@pytest.mark.parametrize("tracker", ["consensus", "kalman"])
@pytest.mark.parametrize("name", CASES)
def test_the_flaw_is_named_and_the_advice_works(name, tracker):
    make, cause, remedy, onset = CASES[name]
    summary = summarize(replay(make(), tracker))
    found = summary["diagnosis"]
    assert (found["cause"], found["remedy"]) == (cause, remedy)
    # A stiffness that is 0.2% off takes some ticks to show.
    assert 0 <= found["since"] - onset <= (20 if name == "stiffness" else 2)
    assert summary["verdict"].endswith(found["text"]) and f"tick {found['since']}" in found["text"]
    assert "attack" not in summary["verdict"]
    assert ("the declared noise does not fit" in found["text"]) == (cause == "model")
    assert ("seem to lie" in found["text"]) == (cause == "attack")
    json.dumps(summary, allow_nan=False)
    if remedy and tracker == "consensus":  # the advice does not depend on the tracker
        cured = replay(make(), "auto", **found["declare"])
        assert (cured.status[-150:] == "tracking").all() and not cured.suspected[-150:].any()
        assert summarize(cured)["diagnosis"] is None


def test_the_figures_are_those_of_the_flaw():
    biased = summarize(replay(CASES["two biases"][0](), "consensus"))["diagnosis"]["misfits"]
    assert [each["node"] for each in biased] == [5, 2]
    assert [each["residual"] for each in biased] == pytest.approx([2, 1], rel=0.01)
    assert [each["factor"] for each in biased] == pytest.approx([2000, 1000], rel=0.05)
    noisy = summarize(replay(readings(noise=3e-3), "consensus"))["diagnosis"]
    assert [each["factor"] for each in noisy["misfits"]] == pytest.approx([3] * 7, rel=0.2)


@pytest.mark.parametrize("tracker", ["consensus", "kalman"])
@pytest.mark.parametrize("lie", [0, 5])
def test_nothing_is_said_of_readings_that_fit_with_at_most_s_lying(tracker, lie):
    y = readings(seed=1) + late([0, 0, lie, 0, 0, 0, 0])
    y[np.random.default_rng(0).random(y.shape) < 0.02] = np.nan
    summary = summarize(replay(y, tracker))
    assert summary["ok"] and summary["diagnosis"] is None


def test_a_liar_does_not_hide_a_wrong_model():
    found = summarize(
        replay(readings(noise=3e-3) + [0, 0, 5, 0, 0, 0, 0] * np.ones(7), "consensus")
    )
    assert (found["diagnosis"]["cause"], found["diagnosis"]["remedy"]) == ("model", "noise")
    assert found["diagnosis"]["declare"]["plant.noise.measurement"] < 5e-3
    assert 3 not in [each["node"] for each in found["diagnosis"]["misfits"]]


def test_gains_that_show_only_once_the_signal_has_grown_are_no_attack():
    x = 1.02 ** np.arange(400)[:, None] * 0.01
    y = x * [1.01, 0.99, 1, 1, 1] + 1e-3 * np.random.default_rng(0).normal(size=(400, 5))
    plant = {"log": y.tolist(), "noise": {"measurement": 1e-3}}
    found = summarize(dsst.simulate(scenario([[1.02]], [[1]] * 5, 1, plant=plant)))["diagnosis"]
    assert (found["cause"], found["remedy"]) == ("model", "gain") and found["since"] > 100
    assert found["declare"]["plant.noise.gain"] == pytest.approx(0.02, rel=0.2)


def test_a_gap_in_a_liars_readings_is_not_its_lie():
    y = CASES["two biases"][0]()
    y[ONSET + 30 :: 10, 4] = np.nan
    worst = summarize(replay(y, "consensus"))["diagnosis"]["misfits"][0]
    assert worst["node"] == 5 and worst["residual"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("attack", "size"), [("stealthy", 2), ("random", 2), ("nan", 1), ("bias", 1e300), ("stuck", 1)]
)
def test_one_liar_too_many_is_an_attack_from_the_tick_that_it_joins(attack, size):
    third = {"at": 90, "spoof": [8], "attack": attack, "size": size}
    summary = summarize(dsst.simulate(ieee14([third], ticks=150, spoof_at=70)))
    found = summary["diagnosis"]
    assert found["cause"] == "attack" and found["since"] in (90, 91)
    assert sorted(each["node"] for each in found["misfits"]) == [3, 8, 12]
    json.dumps(summary, allow_nan=False)


def test_sensors_that_agree_on_a_motion_which_only_they_see_may_be_honest():
    rng = np.random.default_rng(0)
    wander = np.cumsum(rng.normal(size=200) * (np.arange(200) >= 100))
    y = np.column_stack([1 + wander] * 3 + [np.ones(200)] * 4) + 0.01 * rng.normal(size=(200, 7))
    plant = {"log": y.tolist(), "noise": {"measurement": 0.01}}
    case = scenario(np.eye(2), [[1, 0]] * 3 + [[0, 1]] * 4, 1, ticks=200, plant=plant)
    found = summarize(dsst.simulate(case))["diagnosis"]
    assert (found["cause"], found["remedy"], found["since"]) == ("either", "dynamics", 100)


def test_the_likelihood_and_the_residuals_are_those_of_the_joint_gaussian():
    y = readings()[:4]
    y[2, 1] = np.nan
    model = declared(replay(y, "kalman", **{"plant.noise.process": 0.01}).meta)
    segment = Segment.of(model, 0, y)
    segment = Segment(**vars(segment) | {"prior": segment.prior._replace(root=np.eye(4))})
    power = np.linalg.matrix_power
    # y = M (x0, w0, w1, w2) + v, with all of those of unit variance
    blocks = [
        [C @ power(masses(), max(t - k, 0)) * (0.01 if k else 1) * (k <= t) for k in range(4)]
        for t in range(4)
    ]
    known = np.isfinite(y.ravel())
    M, values = np.block(blocks)[known], y.ravel()[known]
    precision = np.linalg.inv(M @ M.T + np.diag(segment.deviation.ravel()[known] ** 2))
    result = fit(segment, np.ones(7, bool))
    expected = (np.linalg.slogdet(precision)[1] - values @ precision @ values) / 2
    assert result.log_likelihood == pytest.approx(expected, rel=1e-6)
    left_out = precision @ values / precision.diagonal()
    np.testing.assert_allclose(result.residuals[-1], left_out[-7:], rtol=1e-4)
    np.testing.assert_allclose(result.z[-1], (left_out * precision.diagonal() ** 0.5)[-7:], 1e-4)
