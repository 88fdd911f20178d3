"""The newest samples have passed no test of the bank's, so the estimate screens them itself."""

import numpy as np
import pytest

from dsst_agents.estimators.kalman.fresh import FreshCorrector, Prediction
from tests.kalman.support import correct, follow, model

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
