"""What `risk`, `false_alarms`, `drift` and `alert_limit` buy, in runs of `kalman`."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.estimators import load_model
from dsst_agents.planning import make_plan
from tests.kalman.support import SIGMA, case, ever_suspected, follow, simulate, spoof

NOISE = {"measurement": SIGMA, "process": 0.002, "drift": 0}
LEVEL = {"A": [[1]], "C": np.ones((4, 1)), "graph": "complete", "network": {"exchanges": 2}}


def level(events=(), ticks=300, noise=NOISE, **security):
    plant = {"noise": noise, "x0": [0], "x0_limit": 1}
    options = LEVEL | {"network": dict(LEVEL["network"])}
    return case(events, ticks, plant=plant, security=security, **options)


def first_named(run, node):
    named = run.suspected[:, :, node - 1].all(axis=1)
    return int(named.argmax()) if named.any() else np.inf


@pytest.mark.long
@pytest.mark.parametrize(("size", "within"), [(3, 15), (1, 120)])
def test_a_small_bias_at_any_bus_of_the_grid_is_named_in_time(size, within):
    """The farthest node has a sample after as many ticks as the diameter."""
    scenario = dsst.load_scenario("ieee14-loads", {"events": [], "ticks": 730})
    y = dsst.simulate(scenario).y
    kalman = load_model(make_plan(scenario).design.to_bytes())
    before = follow(kalman, y[:600])
    for bias in size * 1e-3 * np.eye(14):
        supervised, named = before, np.zeros(14, bool)
        for readings in y[600 : 601 + within - kalman.design.diameter]:
            supervised = supervised.step(kalman.system, readings + bias)
            named |= supervised.decoder.suspects
        assert named.tolist() == (bias != 0).tolist()


@pytest.mark.long
@pytest.mark.parametrize(("size", "within"), [(3, 15), (1, 120)])
@pytest.mark.parametrize("bus", [1, 8, 14])
def test_every_node_of_the_grid_names_it(size, within, bus):
    events = [spoof(600, [bus], size=size * 1e-3)]
    run = dsst.simulate(dsst.load_scenario("ieee14-loads", {"events": events}), ticks=601 + within)
    assert run.suspected[600:, :, bus - 1].any(axis=0).all() and ever_suspected(run) == {bus}


@pytest.mark.long
@pytest.mark.parametrize("events", [[], [spoof(0, [1], size=1)]], ids=["calm", "attacked"])
def test_lax_odds_are_kept_and_not_by_far(events):
    """With s liars named, the bound is that of one filter, and has the least to spare."""
    run = dsst.simulate(level(events, 6000, risk=0.2, false_alarms=0.2))
    outside = ((run.error > run.bound) & (run.status == "tracking")).mean()
    named = (run.suspected.any(axis=1) & ~run.spoofed).any(axis=1).mean()
    assert outside <= 0.2 and named <= 0.2
    assert (outside if events else named) > 0.2 / 1000
    assert run.summary()["promises_broken"] == 0 and (run.status == "tracking").mean() > 0.98


def test_a_higher_risk_buys_a_smaller_bound_as_check_says():
    bounds = []
    for risk in (1e-15, 1e-7, 1e-3):
        run = dsst.simulate(level(risk=risk))
        bounds.append(np.nanmedian(run.bound))
        assert run.meta["check"]["expected_bound"] == pytest.approx(bounds[-1], rel=0.1)
    assert bounds[0] > 1.3 * bounds[1] > 1.3**2 * bounds[2]


def test_more_false_alarms_buy_an_earlier_name_and_leave_the_bound_alone():
    events = [spoof(100, [2], size=2 * SIGMA)]
    strict, lax = (dsst.simulate(level(events, false_alarms=odds)) for odds in (1e-9, 1e-2))
    assert 100 < first_named(lax, 2) < first_named(strict, 2) < 300
    assert ever_suspected(lax) == {2}
    np.testing.assert_allclose(lax.bound[:100], strict.bound[:100])
    assert lax.meta["check"]["smallest_named"][1] < strict.meta["check"]["smallest_named"][1]


@pytest.mark.parametrize(("drift", "named"), [(0, {2}), (2, set())])
def test_a_sensor_may_be_off_by_its_declared_drift(drift, named):
    events = [spoof(50, [2], size=2 * SIGMA)]
    assert ever_suspected(dsst.simulate(level(events, noise=NOISE | {"drift": drift}))) == named


@pytest.mark.parametrize("limit", [0.1, 1, 4, 20])
def test_check_foresees_the_share_of_ticks_under_the_alert_limit(limit):
    """No sensor sees the second state, whose bound decays from 10."""
    plant = {"noise": NOISE, "x0": [0, 0], "x0_limit": 10}
    options = {"A": np.diag([1, 0.99]), "C": [[1, 0]] * 4, "security": {"alert_limit": limit}}
    run = simulate(ticks=400, plant=plant, **options)
    share = (run.bound <= limit).mean()
    assert run.summary()["availability"] == pytest.approx(share)
    assert run.meta["check"]["under_alert_limit"] == pytest.approx(share, abs=0.05)
