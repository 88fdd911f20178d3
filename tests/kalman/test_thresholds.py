"""The tests (10): no honest sensor fails them, and no reading blinds them or outstays its lie."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import chi2, norm

from dsst_agents.estimators.kalman.thresholds import (
    ResidualMeans,
    Thresholds,
    mean_deviation,
    slack,
)
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.update import Update
from tests.kalman.support import core, follow, history, level, model, one_filter


def scores(residuals, allowances=0.0, error_share=0.0):
    """Of one reading in one filter, at each tick, as shares of the usual threshold."""
    means, found = ResidualMeans.empty(1, 1), []
    for residual, allowance in np.broadcast(residuals, allowances):
        means, each = means.add(
            residual=np.full((1, 1), residual),
            slack=slack(np.full((1, 1), allowance), error_share, drift=1.0),
            error_share=np.full((1, 1), error_share),
            present=np.ones(1, bool),
            reject=7,
        )
        found.append([score.item() / 7 for score in each])
    return type(each)(*np.array(found).T)


def worst_white_noise(span, ticks=400):
    """The sequence of norm 6.9 whose exponential mean over this span ends the largest."""
    weights = (1 - 1 / span) ** np.arange(ticks)[::-1]
    return 6.9 * weights / np.linalg.norm(weights)


@pytest.mark.parametrize("span", [1, 4, 16, 64])
def test_the_worst_noise_of_a_sensor_that_is_off_by_one_deviation_just_passes(span):
    assert 0.98 < scores(1 + worst_white_noise(span)).worst.max() <= 1


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_a_filters_own_error_passes_though_it_never_averages_out(share):
    assert scores([6.9 * share] * 300, error_share=share).worst.max() <= 1


def test_no_mean_is_tested_more_laxly_than_one_sample():
    assert (mean_deviation(np.linspace(0, 1, 11)[None]) <= 1).all()


def test_a_filters_error_and_a_sensors_noise_add_as_variances():
    """Over 16 samples the two have a deviation of 0.27 together, and not 0.38."""
    assert scores([3.1] * 50, error_share=0.2).worst[-1] > 1


def test_the_end_of_a_lie_that_fails_alone_shows_at_once():
    assert scores([9] * 100 + [0]).worst[-1] <= 0


def test_a_bounded_error_passes_on_top_of_the_noise():
    assert scores(30 + worst_white_noise(1), allowances=30.0).worst.max() <= 1


def test_x0_at_its_limit_and_the_worst_noise_pass_together():
    kalman = one_filter([[1]], [[1]], {"measurement": 1}, x0=[0], x0_limit=7)
    assert follow(kalman, [[7 + 6.9]]).decoder
    assert not follow(kalman, [[7 + 12]]).decoder


def test_sensors_at_opposite_limits_of_their_gain_pass():
    kalman = one_filter([[1]], [[1], [1]], {"measurement": 0.01, "gain": 0.1})
    assert follow(kalman, [[90, 110]] * 20).health.steps == 20
    assert not follow(kalman, [[80, 120]] * 20).decoder


def test_a_sensor_is_not_accused_for_the_error_of_the_filter_that_leaves_it_out():
    """The filter is off by six of its own standard deviations, and stays so."""
    system = one_filter([[1]], [[1]], {"measurement": 0.1}).system
    update = Update(system, Uncertainty(np.ones((1, 1, 1))), np.zeros((1, 1), bool), 1.0)
    residual = update.apply(np.full((1, 1, 1), 6.0))[1].item()
    assert 0.7 < scores([residual] * 300, error_share=update.error_share.item()).worst.max() <= 1


@pytest.mark.parametrize("residual", [np.nan, np.inf])
def test_a_residual_that_has_overflowed_fails_and_leaves_nothing(residual):
    with np.errstate(invalid="ignore"):
        worst = scores([0, residual, 0, 9], [0, residual, 0, 0]).worst
    assert (worst > 1).tolist() == [False, True, False, True]
    assert worst[2] <= 0


def test_one_wild_reading_fails_only_its_own_tick():
    assert (scores([0, 60, 0, 0]).worst > 1).tolist() == [False, True, False, False]


def test_the_end_of_a_gross_lie_shows_at_once():
    assert scores([1e3] * 100 + [0]).worst[-1] <= 0


def test_a_wild_reading_does_not_blind_the_means_with_its_own_allowance():
    """At a gain error of 25%, a lie of any size is only four times the allowance that it sets."""
    lie = [3.0] * 60
    first_caught = np.argmax(scores(lie).worst > 1)
    after_wild = scores([4e9, *lie], [1e9] + [0] * 60).worst
    assert first_caught > 0 and after_wild[1 + first_caught] > 1


def test_a_filter_with_a_new_start_does_not_fail_again_on_its_old_means():
    """Only a long mean shows this lie, and it leaves the honest sensors' means at their limit."""
    plant = {"noise": {"measurement": 1, "process": 10}}
    kalman = model(A=[[1]], C=np.ones((3, 1)), plant=plant)
    decoders = history(kalman, [[0, 0, 0]] * 30 + [[4, 0, 0]] * 40)
    failures = sum(~decoder.scored.candidates[: len(kalman.design.subsets)] for decoder in decoders)
    assert failures[1:].tolist() == [0, 1, 1]


@pytest.mark.parametrize("noise", [1e-9, 30], ids=["rounding", "noise"])
def test_a_reading_that_no_other_checks_passes(noise):
    """Beside a vast prior its leverage is one, and its residual is rounding over rounding."""
    C = np.array([[1, 0.3], [0.2, 1]])
    kalman = one_filter(np.eye(2), C, {"measurement": noise}, x0_limit=1e12)
    for angle in np.arange(40):
        x0 = 0.9e12 * np.array([np.cos(angle), np.sin(angle)])
        residual, allowed, _ = 4 * core(follow(kalman, [C @ x0])).means.means[:, 0]
        assert allowed.all() and (abs(residual) < 0.5 * (allowed + 7)).all()


def test_a_lie_at_an_exact_sensor_shows_beside_process_noise():
    """The first sensor has no noise, and the mean of the four others a deviation of 1/2."""
    system = one_filter(
        [[1]], np.ones((5, 1)), {"measurement": [0, 1, 1, 1, 1], "process": 100}
    ).system
    update = Update(system, Uncertainty(np.full((1, 1, 1), 100.0)), np.ones((1, 5), bool), 1.0)
    _, residuals = update.apply(np.array([[[20.0], [0], [0], [0], [0]]]))
    assert residuals[0, 0, 0] == pytest.approx(40, rel=1e-3)


def test_correlated_noise_leaves_no_reading_a_variance_below_zero():
    """Of a reading in use all is explained, so that only rounding is left of its variance."""
    root = np.random.default_rng(0).normal(size=(6, 2))
    system = model(plant={"noise": {"measurement_covariance": (root @ root.T).tolist()}}).system
    uses = np.random.default_rng(1).random((50, 6)) < 0.7
    with np.errstate(invalid="raise"):
        update = Update(system, Uncertainty(np.tile(np.eye(3), (50, 1, 1))), uses, 1.0)
    assert ((update.error_share >= 0) & (update.error_share <= 1)).all()


def test_a_plain_lie_leaves_the_means_as_they_were():
    """Or an attacker could wash out a small lie's evidence with a burst of large ones."""
    assert scores([3.0] * 60 + [100] * 60 + [3.0]).worst[-1] > 1


@pytest.mark.parametrize("missing", [[], [1], [1, 2]], ids=["none", "one", "all-the-others"])
def test_a_lie_does_not_pass_on_the_gain_error_that_it_claims(missing):
    """At a gain error of a half, a reading's own allowance is as large as the reading."""
    lie = np.array([1e6, 5, 5])
    lie[missing] = np.nan
    kalman = level(3, gain=0.5)
    decoder = history(kalman, [[5, 5, 5]] * 20 + [lie])[-1]
    assert decoder.candidates(kalman.system).tolist() == [False, True, False, False]


@pytest.mark.parametrize("loss", [0, 0.5])
@pytest.mark.parametrize(("gain", "calibration"), [(0.3, 0), (0.01, 2)])
def test_honest_readings_at_every_corner_of_their_errors_are_in_range(gain, calibration, loss):
    """A missing sample is not taken for a reading of zero, which would be far out of range."""
    kalman = level(3, measurement=0.01, process=0.01, gain=gain, calibration=calibration)
    lost = np.random.default_rng(0).random((40, 3)) < loss
    for signs in np.array(list(product([-1, 1], repeat=3))):
        y = np.where(lost, np.nan, 7 * (1 + gain * signs) + calibration * signs)
        supervised = follow(kalman, y)
        assert supervised.decoder.scored.core[1:].all() and not supervised.health.strikes


@pytest.mark.parametrize(("risk", "false_alarms"), [(1e-3, None), (1e-12, 1e-2), (1e-2, 1e-9)])
def test_the_thresholds_keep_the_stated_chances(risk, false_alarms):
    """There are 3 states, and 6 readings with 5 tests each. Two filters read all that any does."""
    design = replace(model().design, risk=risk, false_alarms=false_alarms)
    found = Thresholds.of(design)
    radii = chi2.sf(2 * found.tail, 2) + 3 * 2 * norm.sf(found.entry)
    failing, naming = 30 * 2 * norm.sf(found.reject), 2 * 30 * 2 * norm.sf(found.name)
    assert radii == pytest.approx(2 * risk / 5, rel=1e-9, abs=0)
    assert found.risk(design) == pytest.approx(2 * radii + failing, rel=1e-9, abs=0)
    assert found.false_alarms(design) == pytest.approx(naming, rel=1e-9, abs=0)
    assert naming == pytest.approx(false_alarms or 120 * norm.sf(7), rel=1e-9, abs=0)
    # A name that rests on a dropped filter lasts for about 100 ticks.
    lasting = false_alarms / 200 if false_alarms else 60 * norm.sf(7)
    assert failing == pytest.approx(min(risk / 5, lasting), rel=1e-9, abs=0)


def test_without_stated_chances_the_thresholds_are_seven_deviations():
    assert Thresholds.of(model().design) == (49 / 2, 7, 7, 7)
