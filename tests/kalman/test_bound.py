"""Each term of the bound, against the true error in the case that is worst for it."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import chi2

from dsst_agents.estimators.kalman.bound import (
    Bounds,
    Enclosure,
    Radii,
    gaussian_radius,
    noise_radius,
    start_radius,
)
from dsst_agents.estimators.kalman.priors import from_model
from tests.kalman.support import assert_covered, claim, follow, level, model, one_filter, uncapped
from tests.plants import rotation

UNLIKELY = 6.9  # standard deviations: just inside the seven that the bound allows for
SHEAR = np.array([[0.9, 0.8], [0, 1.05]])
SENSORS = np.array([[1.0, 0], [1, 1]])
TOGETHER = np.array([[1.0, 0], [0.9, 0.3]])  # a root of a covariance with a correlation of 0.95


class Experiment:
    """The plant (1), (2) and one filter on it, as a function of x0 and of white noise.

    The filter is linear, so a run for each unit cause gives the error's whole dependence on them,
    and from that the worst causes of a given size.
    """

    def __init__(self, process, measurement, x0_limit=1e-6, ticks=5, age=0, start=0, step=None):
        self.A, self.C, self.process, self.measurement = SHEAR, SENSORS, process, measurement
        noise = {
            "process_covariance": (process @ process.T).tolist(),
            "measurement_covariance": (measurement @ measurement.T).tolist(),
        }
        plant = {"x0": [0, 0], "x0_limit": x0_limit}
        if step:
            plant["unknown_input"] = {"B": [[0], [1]], "step": step}
            self.A = np.block([[SHEAR, np.array([[0], [1]])], [np.array([0, 0, 1])]])
            self.C = np.pad(SENSORS, ((0, 0), (0, 1)))
            self.process = block_diag(process, step)
        self.kalman = one_filter(SHEAR, SENSORS, noise, **plant)
        self.x0_limit, self.start, self.stop, self.age = x0_limit, start, start + ticks, age
        self.shape = (self.stop + age, len(self.A) + 2)

    def run(self, zeta, white, capped=True):
        x, states, readings = self.x0_limit * zeta, [], []
        for row in white.reshape(self.shape):
            states.append(x[:2])
            readings.append(self.C @ x + self.measurement @ row[-2:])
            x = self.A @ x + self.process @ row[:-2]
        supervised = follow(self.kalman, readings[self.start : self.stop], self.start)
        return states[-1], *claim(
            self.kalman, supervised if capped else uncapped(supervised), self.age
        )

    def sensitivities(self):
        """Of the error, to zeta and to the noise."""
        N = len(self.A)
        runs = [self.run(cause[:N], cause[N:]) for cause in np.eye(N + np.prod(self.shape))]
        errors = np.array([estimate - truth for truth, estimate, *_ in runs]).T
        return errors[:, :N], errors[:, N:]


ONE, LITTLE = np.eye(2), 1e-2 * np.eye(2)
CAUSES = {
    "measurement": {"process": LITTLE, "measurement": ONE, "x0_limit": 30},
    "process": {"process": ONE, "measurement": ONE},
    "correlated-measurement": {"process": ONE, "measurement": TOGETHER},
    "correlated-process": {"process": TOGETHER, "measurement": 3 * ONE},
    "prediction": {"process": ONE, "measurement": LITTLE, "age": 5},
    "error-predicted": {"process": LITTLE, "measurement": ONE, "x0_limit": 30, "age": 5},
    "unknown-input": {"process": LITTLE, "measurement": ONE, "step": 1.0, "age": 2},
    "start": {"process": LITTLE, "measurement": 100 * ONE, "x0_limit": 5},
    "start-predicted": {"process": LITTLE, "measurement": 100 * ONE, "x0_limit": 5, "age": 5},
    "start-and-noise": {"process": LITTLE, "measurement": 30 * ONE, "x0_limit": 5, "ticks": 17},
    "late-start": {"process": ONE, "measurement": 100 * ONE, "x0_limit": 5, "ticks": 2, "start": 6},
}


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("causes", CAUSES.values(), ids=CAUSES)
def test_the_worst_start_and_noise_nearly_reach_the_bound(causes):
    experiment = Experiment(**causes)
    by_start, by_noise = experiment.sensitivities()

    def worst_along(direction):
        worst = unit(direction @ by_start), UNLIKELY * unit(direction @ by_noise)
        assert_covered(*experiment.run(*worst))
        truth, estimate, bound, state_bound = experiment.run(*worst, capped=False)
        assert_covered(truth, estimate, bound, state_bound)
        error = estimate - truth
        return np.linalg.norm(error) / bound, *(np.abs(error) / state_bound)

    angles = np.linspace(0, np.pi, 12, endpoint=False)
    reached = np.max([worst_along(np.array([np.cos(a), np.sin(a)])) for a in angles], axis=0)
    assert reached[0] > 0.85
    assert (reached[1:] > 0.97).all()


def test_the_bound_covers_any_estimate():
    kalman = one_filter(SHEAR, SENSORS, {"measurement": 0.01})
    bounds = kalman.bounds(follow(kalman, np.zeros((5, 2))).decoder, 4)
    for estimate in np.random.default_rng(0).normal(size=(20, 2)):
        assert_covered([0, 0], estimate, *bounds.of(estimate))


@pytest.mark.parametrize("liar", range(3))
def test_a_lie_that_passes_every_test_is_covered(liar):
    """The liar is by far the most precise sensor, so the filters that read it follow it."""
    noise = {"measurement": np.where(np.arange(3) == liar, 1e-3, 1).tolist(), "process": 1}
    kalman = model(A=[[1]], C=np.ones((3, 1)), plant={"noise": noise})
    decoder = follow(kalman, [0.5 * (np.arange(3) == liar)] * 20).decoder
    estimate = decoder.scored.bank.X[0, :, 0]
    assert decoder.scored.core[1:].all() and estimate[0] > 0.49
    assert_covered([0], estimate, *kalman.bounds(decoder, 19).of(estimate))


@pytest.mark.parametrize(("start", "age"), [(0, 0), (0, 6), (25, 0)], ids=["now", "ahead", "late"])
def test_the_known_input_moves_the_centre(start, age):
    """No sensor sees the second state, so only the model can follow it."""
    A, B = np.diag([0.9, 0.99]), np.array([1.0, 2])
    known = {"B": B[:, None].tolist(), "D": [[3]], "offset": [7], "x0": [0, 0], "x0_limit": 1e-3}
    known["input"] = {"kind": "steps", "steps": [{"at": 3, "value": 1}, {"at": 31, "value": -2}]}
    kalman = one_filter(A, [[1, 0]], {"measurement": 0.01}, **known)
    x, states, readings = np.zeros(2), [], []
    for u in [0] * 3 + [1] * 28 + [-2] * 9:
        states.append(x)
        readings.append([x[0] + 3 * u + 7])
        x = A @ x + B * u
    supervised = follow(kalman, readings[start:30], start)
    for each in (supervised, uncapped(supervised)):
        estimate, *bounds = claim(kalman, each, age)
        assert_covered(states[29 + age], estimate, *bounds)
        assert bounds[0] < 0.01


@pytest.mark.parametrize(("calibration", "gain"), [(0.5, 0), (0, 0.3)], ids=["calibration", "gain"])
def test_every_corner_of_the_sensors_errors_is_covered(calibration, gain):
    """They do not average out, and the second state is the difference of two readings."""
    A, noise = 1.002 * np.eye(2), {"measurement": 0.01, "calibration": calibration, "gain": gain}
    kalman = one_filter(A, SENSORS, noise)
    states = np.outer(1.002 ** np.arange(250), [3, 2])
    reached = 0
    for signs in np.array(list(product([-1, 1], repeat=2))):
        readings = (1 + gain * signs) * (states[:200] @ SENSORS.T) + calibration * signs
        estimate, bound, state_bound = claim(kalman, follow(kalman, readings), age=50)
        assert_covered(states[-1], estimate, bound, state_bound)
        reached = np.maximum(reached, np.abs(estimate - states[-1]) / state_bound)
    assert (reached > 0.75).all()


@pytest.mark.parametrize(
    ("error", "noise", "ticks"),
    [
        (1.0, {"measurement": 1e-3, "calibration": 1.0}, 200),
        (UNLIKELY, {"measurement": 1.0}, 1),
    ],
    ids=["calibration", "noise"],
)
def test_a_low_gain_magnifies_a_sensors_other_errors(error, noise, ticks):
    """The sensor reads 0 = x / 2 - error, so the gain error's own allowance is nothing."""
    kalman = one_filter([[1]], [[1]], noise | {"gain": 0.5})
    assert_covered([2 * error], *claim(kalman, follow(kalman, np.zeros((ticks, 1)))))


@pytest.mark.parametrize("gain", [[0.2, 0], [0.05, 0.05]], ids=["one", "both"])
def test_gain_errors_do_not_undo_the_cancelling_of_correlated_noise(gain):
    """Both sensors have the same noise v, which their difference cancels if the gains are right.

    With x = -v the first reads about zero, so that its gain error's own allowance is nothing.
    """
    C, noise = np.array([[1], [0.9]]), {"measurement_covariance": [[1, 1], [1, 1]], "gain": gain}
    kalman = one_filter([[1]], C, noise)
    for signs in np.array(list(product([-1, 1], repeat=2))):
        y = (1 + signs * gain) * C[:, 0] * -UNLIKELY + UNLIKELY
        assert_covered([-UNLIKELY], *claim(kalman, follow(kalman, [y])))


@pytest.mark.parametrize("seed", range(3))
def test_the_filters_noise_covers_that_at_every_corner_of_the_gains(seed):
    rng = np.random.default_rng(seed)
    root, gain = rng.normal(size=(4, 2)), rng.uniform(0, 0.3, 4)
    R = root @ root.T + 1e-3 * np.eye(4)
    noise = {"measurement_covariance": R.tolist(), "gain": gain.tolist()}
    design = one_filter([[1]], np.ones((4, 1)), noise).design
    assumed = design.correlation * np.sqrt(np.outer(design.variance, design.variance))
    for signs in np.array(list(product([-1, 1], repeat=4))):
        factors = 1 + signs * gain
        assert np.linalg.eigvalsh(assumed - R / np.outer(factors, factors)).min() > 0


def exactly(matrix):
    return np.vectorize(Fraction, otypes=[object])(np.array(matrix, float))


ROUNDED = {
    # A, C, x0, offset
    "state": (block_diag(0.5, rotation(0.3, 0.999)), [[1, 0, 0]], [0, 0, 0], 0),
    "reading": ([[1, 0], [0, 0.999]], [[1e9, 0.3], [1e9, 0.7]], [0.1, 0.7], 0),
    "offset": ([[0.999]], [[1]], [0.1], 1e9),
    "growth": ([[1.7]], [[0.3]], [0.1], 0),
}


@pytest.mark.parametrize(("A", "C", "x0", "offset"), ROUNDED.values(), ids=ROUNDED)
def test_rounding_is_covered_against_exact_arithmetic(A, C, x0, offset):
    B = np.full((len(x0), 1), 0.1)
    plant = {"B": B.tolist(), "input": {"kind": "constant", "value": 1}, "x0": x0}
    limit = float(np.linalg.norm(x0)) or 1e-30
    kalman = one_filter(A, C, {}, offset=[offset] * len(C), x0_limit=2 * limit, **plant)
    x, supervised, inexact = exactly(x0), kalman.begin(0), False
    for _ in range(60):
        y = exactly(C) @ x + Fraction(offset)
        supervised = supervised.step(kalman.system, y.astype(float))
        estimate, *bounds = claim(kalman, supervised)
        error = (exactly(estimate) - x).astype(float)
        assert_covered(np.zeros(len(x)), error, *bounds)
        inexact |= error.any()
        x = exactly(A) @ x + exactly(B[:, 0])
    assert inexact


def test_the_radius_of_unequal_variances_has_the_stated_odds():
    """By importance sampling: the noise is drawn wider, and each draw weighted by its odds."""
    variances, widening = np.array([1, 0.9, 0.5, 0.5, 0.1]), np.array([25, 8, 2, 2, 1])
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    radius = gaussian_radius((basis * variances @ basis.T)[None], 49 / 2)[0]
    draws = np.random.default_rng(1).normal(size=(100_000, 5)) * np.sqrt(widening)
    weights = np.sqrt(widening.prod()) * np.exp(-(draws**2) @ (1 - 1 / widening) / 2)
    odds = np.mean(weights * (draws**2 @ variances > radius**2))
    assert 1e-13 < odds < chi2.sf(49, 2)  # which is exp(-49 / 2)


def test_the_radius_of_a_start_is_its_longest_axis_in_any_direction():
    Z = np.random.default_rng(0).normal(size=(20, 6, 8)) * np.logspace(-60, 60, 20)[:, None, None]
    ratio = start_radius(Z, 8).norm / np.linalg.svd(Z, compute_uv=False)[:, 0]
    assert (ratio > 1 - 1e-12).all() and (ratio < 1.03).all()


@pytest.mark.parametrize("variance", [0.0, -1e-20], ids=["zero", "rounded-below"])
def test_noise_that_is_lost_beside_the_start_has_a_radius_of_nearly_nothing(variance):
    norm, entries = noise_radius(np.diag([variance, 0])[None], model().system.thresholds)
    assert 0 <= norm[0] < 1e-8 and (entries < 1e-8).all()


def test_no_states_bound_is_above_the_norms():
    kalman = one_filter(SHEAR, SENSORS, {"measurement": 0.01})
    bounds = kalman.bounds(follow(kalman, np.zeros((5, 2))).decoder, 4)
    for estimate in np.random.default_rng(0).normal(size=(20, 2)):
        bound, state_bound = bounds.of(estimate * [1, 0])
        assert (state_bound <= bound).all()


def test_noise_that_is_the_same_at_two_sensors_cancels():
    noise = {"measurement_covariance": [[1, 1], [1, 1]], "process": 1e-9}
    kalman = one_filter([[1]], [[1], [0.5]], noise, x0=[0], x0_limit=10)
    estimate, *bounds = claim(kalman, follow(kalman, [[2 + 3, 1 + 3]]))
    assert_covered([2], estimate, *bounds)
    assert bounds[0] < 0.01


def test_the_radius_of_two_starts_is_the_sum_of_theirs():
    norm, entries = start_radius(np.array([[[3.0, 0, 0, 4], [0, 0, 0, 0]]]), 2)
    assert norm[0] == pytest.approx(7) and entries.tolist() == [[7, 0]]


@pytest.mark.parametrize("moved", ["core", "standby"])
def test_the_bound_covers_the_candidates_of_both_banks(moved):
    """One bank is moved far from the truth, so that only the other has an honest filter."""
    kalman = level(3)
    decoder = follow(kalman, [[0, 0, 0]] * 20 + [[50, 0, 0]]).decoder
    scored = decoder.scored
    assert scored.core.any() and scored.standby.any()
    X = scored.bank.X + 100 * getattr(scored, moved)[:, None, None]
    scored = scored._replace(bank=replace(scored.bank, X=X))
    bounds = kalman.bounds(replace(decoder, scored=scored), 20)
    assert_covered([0], np.array([100.0]), *bounds.of(np.array([100.0])))


@pytest.mark.parametrize("estimate", [0.0, -40.0])
def test_the_worst_start_and_noise_nearly_reach_the_models_cap(estimate):
    """The candidates are too wide to say anything."""
    system = one_filter([[0.9]], [[1]], {"measurement": 1, "process": 1}, x0_limit=30).system
    wide = Enclosure(np.zeros((1, 1)), Radii(np.array([1e9]), np.array([[1e9]])))
    truth = 30.0
    for noise in UNLIKELY * unit(0.9 ** np.arange(6)[::-1]):
        truth = 0.9 * truth + noise
    bound, state_bound = Bounds(system, wide, from_model(system, 6)).of(np.array([estimate]))
    assert_covered([truth], np.array([estimate]), bound, state_bound)
    assert truth - estimate > max(0.85 * bound, 0.97 * state_bound[0])


def test_a_stable_plant_caps_the_bound_where_the_readings_are_far_out():
    """The state's standard deviation is sqrt(4 / 3), and it is five of those from zero."""
    kalman = one_filter([[0.5]], [[1]], {"measurement": 1, "process": 1})
    bounds = kalman.bounds(follow(kalman, [[0]] * 60 + [[6]] * 3).decoder, 62)
    bound, state_bound = bounds.of(np.zeros(1))
    assert state_bound[0] == pytest.approx(7 * np.sqrt(4 / 3)) and bound < 1.1 * state_bound[0]


def test_the_nearest_estimate_is_no_further_from_any_state_that_a_candidate_allows():
    rng = np.random.default_rng(0)
    centres, entries = rng.normal(size=(4, 3)), rng.random((4, 3))
    bounds = Bounds(model().system, Enclosure(centres, Radii(entries.sum(axis=1), entries)), None)
    ends = np.vstack([centres - entries, centres + entries])
    for x in 3 * rng.normal(size=(50, 3)):
        moved = bounds.nearest(x)
        assert (abs(moved - ends) <= abs(x - ends)).all()
        assert (moved >= ends).any(axis=0).all() and (moved <= ends).any(axis=0).all()
    assert np.isfinite(bounds.nearest(np.array([np.nan, np.inf, -np.inf]))).all()
