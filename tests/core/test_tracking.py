"""Accuracy and bounds on a sound network."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.plants import (
    assert_promise,
    disguised,
    errors,
    ieee14,
    jordan,
    oscillators,
    relative_errors,
    rotation,
    scenario,
    suspects,
)

ATTACK = [{"at": 0, "spoof": [2, 5], "attack": "stealthy", "size": 3}]


def test_ieee14_is_exact_once_news_has_crossed_the_network():
    grid = ieee14(ticks=250)
    check, run = dsst.check(grid), dsst.simulate(grid)
    first = check.window - 1 + check.ticks_to_converge
    assert check.rows < 14
    assert check.ticks_to_converge == 5
    assert (run.status[: check.window - 1] == "starting").all()
    assert np.isnan(run.estimate[: check.window - 1]).all()
    assert (run.status[first:] == "tracking").all()
    assert relative_errors(run)[first:].max() < 1e-10
    assert suspects(run) == {(3, 12)}
    assert_promise(run)


HARD_PLANTS = {
    "five oscillators": (oscillators([1, 2.3, 3.1, 4.7, 6], 0.02), 20),
    "growing 5% a tick": (block_diag(rotation(0.3, 1.05), [[1.05]], [[0.7]]), 20),
    "repeated eigenvalues": (block_diag(rotation(0.2), rotation(0.2), np.eye(2)), 12),
    "Jordan blocks": (block_diag(jordan(1, 4, 0.02), jordan(1, 2, 0.1), jordan(0.9, 2)), 12),
    "a complex Jordan block": (np.kron(jordan(1, 2, 0.05), rotation(0.4)), 8),
    "negative and zero eigenvalues": (block_diag(np.diag([-1, -0.5, 0, 1]), jordan(0, 2)), 8),
    "only negative": (np.diag([-1.02, -0.5]), 8),
}


@pytest.mark.parametrize("hide", [False, True], ids=["plain", "disguised"])
@pytest.mark.parametrize("name", HARD_PLANTS)
def test_hard_plants_are_tracked_to_rounding(name, hide):
    A, p = HARD_PLANTS[name]
    rng = np.random.default_rng(1)
    A = disguised(A, rng)[0] if hide else A
    case = scenario(A, rng.normal(size=(p, len(A))), 2, events=ATTACK)
    run = dsst.simulate(case, ticks=dsst.check(case).window + 80)
    assert (run.status[-20:] == "tracking").all()
    assert relative_errors(run)[-20:].max() < 1e-8
    assert suspects(run) == {(2, 5)}
    assert_promise(run)


@pytest.mark.parametrize("seen_by", [0, 2])
def test_a_stable_mode_that_too_few_see_decays_out_of_the_error(seen_by):
    rng = np.random.default_rng(2)
    A, to_modal = disguised(block_diag(rotation(0.2), jordan(0.9, 2)), rng)
    C = rng.normal(size=(7, 4))
    C[seen_by:, 2:] = 0
    case = scenario(A, C @ to_modal, 2, events=ATTACK, ticks=500)
    run = dsst.simulate(case)
    assert dsst.check(case).hidden_modes == ["0.9"]
    assert (run.status[60:] == "tracking").all()
    assert errors(run)[60].min() > 1e-6  # nothing can know that part yet
    assert errors(run)[-1].max() < 1e-12
    assert run.bound[-1].max() < 1e-8
    assert suspects(run) == {(2, 5)}
    assert_promise(run)


@pytest.mark.parametrize("A", [np.zeros((2, 2)), jordan(0, 3), 0.01 * rotation(1)])
def test_a_state_that_vanishes_stays_tracked(A):
    run = dsst.simulate(scenario(A, np.random.default_rng(0).normal(size=(5, len(A))), 1))
    assert (run.status[30:] == "tracking").all()
    assert not run.suspected.any()
    assert_promise(run)


def test_a_single_node_tracks():
    run = dsst.simulate(scenario(rotation(0.3), [[1, 0]], 0, graph="path", ticks=40))
    assert relative_errors(run)[-1].max() < 1e-12


@pytest.mark.parametrize("window", ["auto", 100])
def test_with_noise_the_bound_holds_and_is_useful(window):
    grid = ieee14(spoof_at=350, plant__noise__measurement=1e-3, estimator__window=window)
    run = dsst.simulate(grid)
    tracking = run.status == "tracking"
    assert tracking[300:].all()
    assert_promise(run)
    assert np.median(run.bound[tracking]) <= 200 * np.median(errors(run)[tracking])
    assert not run.suspected[:350].any()
    assert set(np.flatnonzero(run.suspected.any(axis=(0, 1))) + 1) == {3, 12}
    assert suspects(run) == {(3, 12)}


@pytest.mark.parametrize("size", [0.01, 0.1, 1])
def test_the_bound_holds_against_attacks_that_hide_in_the_noise(size):
    attack = {"at": 0, "spoof": [1, 8], "attack": "worst-case", "size": size}
    run = dsst.simulate(ieee14([attack], 330, None, plant__noise__measurement=1e-3))
    assert (run.status[-50:] == "tracking").all()
    assert_promise(run)


def test_the_papers_window_of_n_samples_works():
    rng = np.random.default_rng(3)
    A = block_diag(rotation(0.9), rotation(2.0))
    attack = [{"at": 30, "spoof": [2], "attack": "random"}]
    case = scenario(A, rng.normal(size=(6, 4)), 1, events=attack, ticks=60, estimator={"window": 4})
    run = dsst.simulate(case)
    assert relative_errors(run)[10:].max() < 1e-10
    assert suspects(run) == {(2,)}


@pytest.mark.parametrize(
    "name", ["platoon", "unstable", "ieee14-loads", "paper-ring", "quadruple-tank"]
)
def test_bundled_scenarios_end_tracking_and_name_the_spoofed(name):
    run = dsst.simulate(dsst.load_scenario(name))
    assert (run.status[-1] == "tracking").all()
    assert suspects(run) == {tuple(np.flatnonzero(run.spoofed[-1]) + 1)}
    if run.meta["tracker"] == "kalman":
        assert np.nanmedian(run.bound) <= 25 * np.nanmedian(run.error)
    assert_promise(run)


def test_the_grid_finds_loads_that_it_is_not_told():
    run = dsst.simulate(dsst.load_scenario("ieee14-unknown-loads"), ticks=700)
    assert np.abs(run.d).max() >= 0.1
    assert np.median(np.abs(run.input_estimate - run.d[:, None])[30:]) < 0.015
    assert suspects(run) == {(5, 11)}
    assert_promise(run)


@pytest.mark.parametrize("tracker", ["consensus", "kalman"])
def test_badly_matched_units_do_not_hide_a_mode(tracker):
    units = np.array([1e-6, 1, 1e6, 1])
    A = units[:, None] * block_diag(rotation(0.2), rotation(0.5)) / units
    C = np.random.default_rng(0).normal(size=(7, 4)) / units
    plant = {"x0": units.tolist(), "noise": {"measurement": 1e-6}}
    run = dsst.simulate(
        scenario(A, C, 2, events=ATTACK, ticks=150, plant=plant, estimator={"tracker": tracker})
    )
    assert np.abs((run.estimate[-1] - run.x[-1]) / units).max() < 1e-4
    assert suspects(run) == {(2, 5)}
    assert_promise(run)


def test_stable_modes_that_cannot_be_told_apart_are_predicted():
    A = np.diag([1.0, *np.linspace(0.01, 0.4, 24)])
    case = scenario(A, np.ones((5, 25)), 2, events=ATTACK)
    check = dsst.check(case)
    run = dsst.simulate(case, ticks=check.window + 80)
    assert 0 < len(check.hidden_modes) <= 24
    assert relative_errors(run)[-1].max() < 1e-8
    assert_promise(run)
