"""The newest samples have passed no test of the bank's, so the estimate screens them itself."""

import numpy as np
import pytest

from dsst_agents.estimators.kalman.fresh import FreshCorrector, Prediction
from tests.kalman.support import SIGMA, A, C, correct, follow, history, model

NOISE = {"measurement": 0.01, "process": 0.1}


def estimate(settled, newest, noise=NOISE, **plant):
    """Of a level that four sensors read, from 30 ticks in the bank and one beyond it."""
    kalman = model(A=[[1]], C=np.ones((4, 1)), plant={"noise": noise, **plant})
    choice = kalman.choice(follow(kalman, [settled] * 30).decoder)
    newest = np.array([newest], float)
    return (
        FreshCorrector(kalman.system)
        .estimate(Prediction(kalman.system, choice, 30), lambda *_: newest)
        .item()
    )


def textbook(newest):
    x, P = np.zeros(1), np.eye(1)
    for y in [np.zeros(4)] * 30 + [np.array(newest)]:
        x, P = correct(x, P + 0.1**2, y, np.ones((4, 1)), 1e-4 * np.eye(4))
    return x.item()


@pytest.mark.parametrize("lie", [0.5, 1e120], ids=["plain", "vast"])
def test_a_new_lie_is_left_out(lie):
    found = estimate([0] * 4, [0.2, lie, 0.21, 0.19])
    assert found == pytest.approx(textbook([0.2, np.nan, 0.21, 0.19]), rel=1e-4)


def test_a_named_sensor_is_left_out_though_its_newest_sample_would_pass():
    found = estimate([0, 5, 0, 0], [0.2, 0.25, 0.21, 0.19])
    assert found == pytest.approx(textbook([0.2, np.nan, 0.21, 0.19]), rel=1e-4)


def test_more_than_s_new_lies_leave_the_prediction():
    assert estimate([0] * 4, [0, 5, -9, 0]) == 0


def test_sensors_at_the_limit_of_their_gain_are_not_left_out():
    """Only the newest readings are large, so the filter has inherited nothing."""
    signs = np.array([1, -1, 1, -1])
    noise = {"measurement": 0.01, "process": 10, "gain": 0.1}
    assert estimate([0] * 4, 20 * (1 + 0.1 * signs), noise) == pytest.approx(20, rel=1e-4)


def test_a_sensor_is_not_left_out_for_the_gain_errors_that_the_filter_has_taken_in():
    """The filter is 10 too high from three sensors. The fourth is exact, and only now speaks."""
    noise = {"measurement": 0.01, "process": 0.1, "gain": [0.1, 0.1, 0.1, 0]}
    found = estimate([110, 110, 110, np.nan], [np.nan, np.nan, np.nan, 100], noise)
    assert found == pytest.approx(100, abs=0.2)


def test_precise_samples_beside_a_vast_prior_can_be_weighed():
    found = estimate([np.nan] * 4, [3.0] * 4, {"measurement": 1e-6}, x0_limit=1e6)
    assert found == pytest.approx(3, rel=1e-2)


@pytest.mark.parametrize("process", [0.1, 100], ids=["usual", "precise-sensors"])
def test_a_gain_that_is_held_through_losses_gives_the_textbook_estimate(process):
    """One corrector meets 200 patterns of three ticks' samples, from all of them to none."""
    kalman = model(plant={"noise": {"measurement": SIGMA, "process": process}})
    choice = kalman.choice(follow(kalman, np.zeros((40, 6))).decoder)
    corrector, rng = FreshCorrector(kalman.system), np.random.default_rng(0)
    prediction = Prediction(kalman.system, choice, 42)
    for loss in np.linspace(0, 1, 200):
        truth, x, P, y = np.zeros(3), np.zeros(3), prediction.root @ prediction.root.T, []
        for _ in range(3):
            truth = A @ truth + process * rng.normal(size=3)
            y.append(np.where(rng.random(6) < loss, np.nan, C @ truth + SIGMA * rng.normal(size=6)))
            P = A @ P @ A.T + process**2 * np.eye(3)
            x, P = correct(A @ x, P, y[-1], C, np.diag(kalman.design.variance))
        found = corrector.estimate(prediction, lambda *_, y=y: np.array(y))
        assert (found - x) @ np.linalg.solve(P, found - x) < 0.05**2
    assert corrector._correction.cache_info().misses == 1


def test_samples_that_have_become_slower_are_expected_at_their_new_age():
    """The newest 128 would otherwise be those of the last two ticks, of which none comes."""
    kalman = model(A=[[1]], C=np.ones((64, 1)), plant={"noise": NOISE})
    corrector, y = FreshCorrector(kalman.system), np.full((3, 64), 0.2)
    for tick, decoder in enumerate(history(kalman, np.zeros((100, 64)))[20:], 20):
        prediction = Prediction(kalman.system, kalman.choice(decoder), tick + 3)
        found = corrector.estimate(prediction, lambda *_: y)
        y[1:] = np.nan
    assert found.item() == pytest.approx(0.2, rel=1e-3)
