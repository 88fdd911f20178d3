"""The mathematics of the bank, against textbook formulas and sampling."""

from functools import reduce
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import eigvalsh, solve_discrete_are
from scipy.stats import chi2

from dsst_agents.estimators.kalman.bound import gaussian_radius
from dsst_agents.estimators.kalman.build import choose_subsets
from dsst_agents.estimators.kalman.roots import transition
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.update import Update
from tests.kalman.support import A, C, core, correct, holds, model, repeats

ROOT = np.random.default_rng(1).normal(size=(6, 6)) / 100
COVARIANCES = {"independent": np.diag(np.linspace(1, 4, 6) * 1e-4), "correlated": ROOT @ ROOT.T}


@pytest.mark.parametrize("R", COVARIANCES.values(), ids=COVARIANCES)
def test_an_update_and_its_residuals_are_the_conditional_gaussians(R):
    system = model(plant={"noise": {"measurement_covariance": R.tolist()}}).system
    rng = np.random.default_rng(0)
    uses, root = rng.random((5, 6)) < 0.6, rng.normal(size=(5, 3, 3)) / 50
    innovation = rng.normal(size=6) / 50
    update = Update(system, Uncertainty(root), uses, 1.0)
    change, residuals = update.apply(np.tile(innovation[:, None], (5, 1, 1)))
    for k, used in enumerate(uses):
        P = root[k] @ root[k].T
        x, after = correct(np.zeros(3), P, np.where(used, innovation, np.nan), C, R)
        np.testing.assert_allclose(change[k, :, 0], x, rtol=1e-4)
        np.testing.assert_allclose(
            update.posterior.root[k] @ update.posterior.root[k].T, after, 1e-4
        )
        S = C @ P @ C.T + R
        for g in range(6):
            others = used & (np.arange(6) != g)
            weights = np.linalg.solve(S[np.ix_(others, others)], S[others, g])
            deviation = np.sqrt(S[g, g] - S[g, others] @ weights)
            expected = (innovation[g] - weights @ innovation[others]) / deviation
            assert residuals[k, g, 0] == pytest.approx(expected, rel=1e-4)


def test_held_gains_are_those_of_the_riccati_equation():
    kalman, rng = model(), np.random.default_rng(0)
    supervised = kalman.begin(0)
    for _ in range(200):
        supervised = supervised.step(kalman.system, 0.01 * rng.normal(size=6))
    assert repeats(core(supervised)) > 150 and core(supervised).gains.until[0] > 1000
    for subset, root in zip(kalman.design.subsets, core(supervised).uncertainty.root, strict=True):
        R = 1e-4 * np.eye(subset.sum())
        P = solve_discrete_are(A.T, C[subset].T, 0.005**2 * np.eye(3), R)
        expected = correct(np.zeros(3), P, np.zeros(len(R)), C[subset], R)[1]
        np.testing.assert_allclose(root @ root.T, expected, rtol=0, atol=1e-4 * expected.max())


@pytest.mark.parametrize("gaps", [slice(0), slice(300, None)], ids=["falling", "rising"])
def test_a_held_gain_keeps_the_covariance_near_the_optimal_one_and_never_below(gaps):
    kalman = model(plant={"noise": {"measurement": 0.01, "process": 5e-5}, "x0_limit": 7})
    y = 0.01 * np.random.default_rng(0).normal(size=(600, 6))
    y[gaps, :2] = np.nan
    supervised, P, held = kalman.begin(0), np.eye(3), 0
    for readings in y:
        supervised = supervised.step(kalman.system, readings)
        P = correct(np.zeros(3), P, readings, C, 1e-4 * np.eye(6))[1]
        root = core(supervised).uncertainty.root[0]
        ratios = eigvalsh(root @ root.T, P)
        repeated = repeats(core(supervised))
        assert ratios.min() > 0.99 and ratios.max() < (1.4 if repeated else 1.04)
        P, held = A @ P @ A.T + 5e-5**2 * np.eye(3), held + holds(core(supervised))
    assert held > 250


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_the_radius_has_the_stated_odds_and_little_to_spare(count):
    G = np.diag([4.0] * count + [0.0] * 3)
    exact = 2 * np.sqrt(chi2.isf(np.exp(-24.5), count))
    assert exact <= gaussian_radius(G[None], 24.5)[0] <= 1.12 * exact


@pytest.mark.parametrize(
    ("p", "s", "most"), [(3, 1, 16), (12, 2, 16), (9, 2, 8), (9, 2, 99), (11, 3, 4), (5, 0, 9)]
)
def test_any_s_liars_miss_a_subset(p, s, most):
    trusted = np.arange(p + 1) == 1
    strength = np.random.default_rng(0).random((p + 1, 4))
    subsets, accepted = choose_subsets(strength, trusted, s, most, lambda _: True)
    assert accepted and subsets[0].all() and subsets[:, 1].all()
    assert len(subsets) <= most + 1
    for liars in combinations(np.flatnonzero(~trusted), s):
        assert not subsets[:, liars].any(axis=1).all()


def test_a_small_network_gets_every_subset_beyond_the_budget():
    subsets, _ = choose_subsets(np.ones((8, 1)), np.zeros(8, bool), 2, 16, lambda _: True)
    left_out = [tuple(np.flatnonzero(~subset)) for subset in subsets]
    assert sorted(left_out) == [(), *combinations(range(8), 2)]


def test_the_family_grows_until_every_subset_sees_every_mode():
    strength = np.ones((12, 1))
    subsets, accepted = choose_subsets(
        strength, np.zeros(12, bool), 2, 3, lambda family: family.sum(axis=1).min() >= 8
    )
    assert accepted and len(subsets) == 1 + 15  # six groups of two
    assert not choose_subsets(strength, np.zeros(12, bool), 2, 3, lambda _: False)[1]


def test_many_ticks_of_a_plant_far_from_normal_lose_few_digits():
    """Against products in extended precision. Repeated squaring is off by a thousandth or more."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    chain = basis @ (0.99 * np.eye(6) + 4 * np.eye(6, k=1)) @ basis.T
    exact = reduce(np.matmul, [chain.astype(np.longdouble)] * 100)
    power = transition(chain, 0 * chain, 100).power
    assert np.abs(power - exact).max() < 1e-5 * np.abs(exact).max()
