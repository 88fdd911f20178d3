"""`security.risk`, `false_alarms` and `alert_limit`: what each sets, and what `check` says."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import dsst_agents as dsst
from dsst_agents.core.packing import unpack
from dsst_agents.planning import make_plan
from launcher.terminal.printing import print_check
from tests.plants import assert_promise, errors, rotation, scenario, suspects
from tests.window.support import THREE, certified, geometry_of, window_of

RING = np.column_stack([np.cos(0.6 * np.arange(5)), np.sin(0.6 * np.arange(5))])
NOISY = {"noise": {"measurement": 0.01, "process": 1e-3}}


def ring(tracker="consensus", ticks=300, events=(), A=None, plant=NOISY, **security):
    A = rotation(0.1) if A is None else A
    C = np.hstack([RING, np.zeros((5, len(A) - 2))])
    estimator = {"tracker": tracker} | ({"window": 20} if tracker in ("consensus", "paper") else {})
    more = {"plant": plant, "estimator": estimator, "security": security}
    return scenario(A, C, 1, ticks=ticks, events=events, **more)


def test_without_the_keys_the_design_is_as_it_was():
    plan = make_plan(ring(alert_limit=1))
    assert not {"bound_sigmas", "naming_sigmas"} & set(unpack(plan.design.to_bytes()))
    assert plan.check.bound_sigmas == plan.check.naming_sigmas == 7


@pytest.mark.parametrize("tracker", ["consensus", "paper"])
@pytest.mark.parametrize("risk, alarms", [(1e-2, 1e-9), (1e-12, 1e-15), (1e-7, 1e-4)])
def test_the_odds_are_no_worse_than_was_asked(tracker, risk, alarms):
    check = dsst.check(ring(tracker, risk=risk, false_alarms=alarms))
    assert 0.499 * risk < check.risk < 1.001 * risk and check.false_alarms < 1.001 * alarms
    # No union bound can do with less than one scalar for each state, and for each sensor.
    assert check.bound_sigmas > norm.isf(risk / 4) and check.naming_sigmas > norm.isf(alarms / 10)


@pytest.mark.parametrize("risk", [None, 1e-12])
def test_false_alarms_never_loosen_what_the_risk_needs(risk):
    alone, lax = (dsst.check(ring(risk=risk, false_alarms=each)) for each in (None, 0.1))
    assert lax.naming_sigmas == alone.naming_sigmas and lax.risk <= (risk or 1) * 1.001
    assert "the risk limits them too" in " ".join(lax.notes) and not alone.notes


def test_the_risk_sets_the_bound_and_false_alarms_do_not():
    usual, bold, quiet = (
        np.median(dsst.simulate(ring(ticks=60, **keys)).bound[30:])
        for keys in ({}, {"risk": 1e-2}, {"false_alarms": 1e-30})
    )
    assert bold < 0.7 * usual and quiet == pytest.approx(usual, rel=1e-9)


def constant(**security):
    return geometry_of([[1.0]], THREE, 16, security=security, noise={"measurement": 1})


@pytest.mark.parametrize("risk", [1e-2, 1e-30])
def test_the_bound_covers_noise_up_to_its_standard_deviations_and_little_more(risk):
    """Two honest sensors' 32 samples are all off alike, and the liar copies them."""
    geometry = constant(risk=risk)
    off = 0.999 * geometry.design.bound_sigmas / np.sqrt(32)
    estimate = certified(geometry, np.full((16, 3), off))
    assert estimate.x[0] <= estimate.bound.entries[0] < 1.01 * estimate.x[0]


def test_the_sanity_check_stands_at_the_standard_deviations_of_the_tests():
    geometry = constant(false_alarms=1e-30)
    radius = np.sqrt(15) + geometry.design.naming_sigmas
    y = np.outer((-1.0) ** np.arange(16), [0.99, 1.01, 0]) * radius / 4
    passes = [window_of(geometry, node, y).read(1.0, True).residual <= 1 for node in (0, 1)]
    assert geometry.design.naming_sigmas > 11 and passes == [True, False]


def test_a_test_allows_for_an_estimate_that_is_off_by_as_many_standard_deviations():
    geometry = constant(risk=0.1, false_alarms=1e-30)
    off = 0.999 * geometry.design.naming_sigmas / np.sqrt(32)
    estimate = certified(geometry, np.full((16, 3), off))
    assert np.linalg.norm(geometry.metric @ estimate.xi) <= estimate.metric_bound


def test_a_run_at_lax_odds_keeps_them_and_names_a_smaller_lie():
    keys = {"risk": 0.02, "false_alarms": 0.01}
    run = dsst.simulate(ring(ticks=2000, **keys))
    assert np.mean(errors(run)[30:] > run.bound[30:]) <= 0.02
    assert run.suspected.any(axis=2).mean() <= 0.01
    size = dsst.check(ring(**keys)).smallest_named[1]
    assert size < 0.9 * dsst.check(ring()).smallest_named[1]
    run = dsst.simulate(
        ring(events=[{"at": 100, "spoof": [2], "attack": "bias", "size": size}], **keys)
    )
    assert_promise(run)
    assert suspects(run) == {(2,)}


@pytest.mark.parametrize(
    "limit, A, plant, about",
    [
        (10, None, NOISY, 0.95),
        (1e-3, None, NOISY, 0),
        (1, block_diag(rotation(0.1), 0.99), NOISY | {"x0": [1, 0, 1], "x0_limit": 5}, 0.15),
        (1e-9, rotation(0.1, 1.03), {}, 0.7),
    ],
    ids=["all", "none", "a hidden mode decays", "the plant grows"],
)
def test_the_share_under_the_alert_limit_is_that_of_a_run(limit, A, plant, about):
    case = ring(ticks=400, A=A, plant=plant, alert_limit=limit)
    check, share = dsst.check(case), np.mean(dsst.simulate(case).bound <= limit)
    assert share == pytest.approx(about, abs=0.15)
    assert check.alert_limit == limit and check.under_alert_limit == pytest.approx(share, abs=0.03)
    assert ("security.alert_limit" in " ".join(check.notes)) == (check.under_alert_limit < 0.5)


@pytest.mark.parametrize(
    "tracker, plant, why",
    [("mitra-sundaram", NOISY, "has no thresholds"), ("consensus", {}, "declares no noise")],
)
def test_check_says_where_the_keys_have_no_effect(tracker, plant, why):
    notes = dsst.check(ring(tracker, plant=plant, risk=1e-3, false_alarms=1e-3)).notes
    assert [note for note in notes if "no effect" in note and why in note]
    assert "no effect" not in " ".join(dsst.check(ring(tracker, plant=plant)).notes)


def test_check_prints_what_each_key_buys(capsys):
    check = dsst.check(ring(risk=1e-4, false_alarms=1e-6, alert_limit=10))
    print_check(check)
    rows = {line[:20].strip(): line for line in capsys.readouterr().out.splitlines()}
    assert f"{check.bound_sigmas:.2f} standard deviations" in rows["risk"]
    assert "1e-06" in rows["false alarms"] and f"{check.naming_sigmas:.2f}" in rows["false alarms"]
    assert f"{check.under_alert_limit:.1%} of the ticks" in rows["alert limit"]
