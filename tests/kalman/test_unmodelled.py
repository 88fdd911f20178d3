"""A model error and a disturbance: the worst d stays within the bound, and nearly reaches it.

The oracle knows nothing of ellipsoids. It finds the worst d from the filter's responses to pulses.
"""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.estimators.kalman.sizes import from_model_alone
from dsst_agents.estimators.kalman.thresholds import Thresholds
from tests.kalman import support
from tests.kalman.support import (
    assert_covered,
    claim,
    ever_suspected,
    follow,
    history,
    model,
    one_filter,
    spoof,
    uncapped,
)
from tests.plants import assert_promise, errors, jordan, rotation

QUIET = {"measurement": 1e-6, "drift": 0}  # so that no noise radius makes up for a missing term
CART = jordan(1.0, 2, 0.1)  # a position, which is read, and a speed
SPINNING = block_diag(rotation(0.7, 0.9), [[0.9]])
HALF_SEEN = np.diag([1.0, 0.9]), [[1, 0]]


def trajectory(A, x0, ticks, d):
    x = [np.array(x0, float)]
    for tick in range(ticks - 1):
        x.append(A @ x[-1] + d(tick, x[-1]))
    return np.array(x)


def at_limit(noise, signs):
    """The d at the corner `signs(tick)` of the declared box."""
    error, push = np.array(noise.get("model", 0.0)), np.array(noise.get("disturbance", 0.0))
    return lambda tick, x: signs(tick) * (error.dot(abs(x)) + push)


@pytest.mark.parametrize("age", [0, 4])
@pytest.mark.parametrize(
    ("A", "C", "x0", "noise"),
    [
        (CART, [[1, 0]], [0, 0], {"disturbance": [0.001, 0.02]}),
        (CART, [[1, 0]], [5, 1], {"model": 0.01 * CART}),
        (SPINNING, [[0, 0, 1]], [0, 0, 0], {"disturbance": [0.1, 0, 0.01]}),
    ],
    ids=["pushed", "inexact", "resonant"],
)
def test_the_worst_steps_come_near_each_bound(A, C, x0, noise, age):
    ticks, n, C = 12, len(A), np.array(C)
    kalman = one_filter(A, C, QUIET | noise, x0=x0, x0_limit=np.linalg.norm(x0) + 1e-6)

    def outcome(d):
        x = trajectory(A, x0, ticks, d)
        return x[-1], *claim(kalman, uncapped(follow(kalman, x[: ticks - age] @ C.T)), age)

    def error(pulse):
        truth, estimate, *_ = outcome(lambda tick, x: pulse[tick])
        return truth - estimate

    pulses = 1e-7 * np.eye((ticks - 1) * n).reshape(-1, ticks - 1, n)
    responses = np.array([error(pulse) for pulse in pulses]) - error(0 * pulses[0])
    for state, signs in enumerate(np.sign(responses.T).reshape(n, ticks - 1, n)):
        truth, estimate, bound, state_bound = outcome(at_limit(noise, signs.__getitem__))
        assert_covered(truth, estimate, bound, state_bound)
        if age or not C[0, state]:  # the other bounds are the sensor's noise alone
            assert abs(truth - estimate)[state] > 0.4 * state_bound[state]


@pytest.mark.parametrize(
    ("start", "ticks", "age"), [(0, 30, 0), (0, 2, 28), (20, 10, 0), (300, 30, 0)]
)
@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize(
    "noise",
    [{"disturbance": [0, 0.5]}, {"model": np.diag([0, 0.095]), "disturbance": [0, 0.01]}],
    ids=["pushed", "inexact"],
)
def test_an_unseen_state_reaches_its_bound(noise, capped, start, ticks, age):
    """Its size is known only from the radii, so each limit on |x| has to count those."""
    A, C = HALF_SEEN
    kalman = one_filter(A, C, QUIET | noise, x0=[0, 1], x0_limit=1)
    x = trajectory(A, [0, 1], start + ticks + age, at_limit(noise, lambda tick: 1))
    supervised = follow(kalman, x[start : start + ticks, :1], start)
    estimate, bound, state_bound = claim(
        kalman, supervised if capped else uncapped(supervised), age
    )
    assert_covered(x[-1], estimate, bound, state_bound)
    assert state_bound[1] < (1.1 if start < 300 else 1.5) * x[-1, 1]


@pytest.mark.parametrize("noise", [{"disturbance": [0, 0.5]}, {"model": [[0, 0], [0.1, 0]]}])
def test_a_late_start_allows_for_what_was_done_to_an_unseen_state(noise):
    """The seen state grows, so the model's own set is of no use for it."""
    A, start = np.diag([1.02, 0.999]), 1000
    kalman = one_filter(A, [[1, 0]], QUIET | noise, x0=[1e-8, 0], x0_limit=1e-8)
    x = trajectory(A, [1e-8, 0], start + 10, at_limit(noise, lambda tick: 1))
    for ticks in (9, 10):
        supervised = follow(kalman, x[start : start + ticks, :1], start)
        assert_covered(x[start + ticks - 1], *claim(kalman, supervised))


def test_a_late_start_limits_an_unstable_plant_by_its_readings_whatever_a_liar_reads():
    """The model's limit has overflowed. The steps hide the speed from the readings at first."""
    A, start = np.array([[1, 0.1], [0.1, 1]]), 10**6
    noise = QUIET | {"model": 0.001 * A, "disturbance": [0.3, 0]}
    kalman = model(A=A, C=[[1, 0]] * 3, plant={"noise": noise})
    x = trajectory(A, [0, 3], 12, lambda tick, x: np.array([-0.3, 0]))
    y = x[:, [0, 0, 0]] + [1e50, 0, 0]
    for ticks in range(3, 13):
        supervised = follow(kalman, y[:ticks], start)
        estimate, bound, state_bound = claim(kalman, supervised)
        assert_covered(x[ticks - 1], estimate, bound, state_bound)
        assert bound < 100


def test_a_late_start_waits_for_the_second_sample_of_slow_sensors():
    A = np.array([[1, 0.02], [0.02, 1]])
    kalman = model(A=A, C=[[1, 0]] * 3, plant={"noise": QUIET | {"model": "0.1%"}})
    x = trajectory(A, [1, 1], 30, lambda tick, x: 0.001 * A @ x)
    y = np.where(np.arange(30)[:, None] % 20, np.nan, x[:, [0, 0, 0]])
    estimate, bound, state_bound = claim(kalman, follow(kalman, y, 10**6))
    assert_covered(x[-1], estimate, bound, state_bound)
    assert bound < 100


@pytest.mark.parametrize("A", [SPINNING, jordan(0.9, 3, 0.1)], ids=["spinning", "positive"])
def test_the_models_limit_holds_the_largest_state_at_any_tick(A):
    noise, push = {"model": 0.005 * abs(A), "disturbance": [0.01] * 3}, np.array([0, 0, 0.1])
    plant = {"B": push[:, None], "input": {"kind": "constant", "value": 1}}
    system = one_filter(A, [[0, 0, 1]], noise, x0=[0, 0, 50], x0_limit=50, **plant).system
    outward = at_limit(noise, lambda tick: 1)
    for x0 in 50 * np.eye(3):
        x = trajectory(A, x0, 400, lambda tick, x: push + np.copysign(1, A @ x) * outward(tick, x))
        for tick in (0, 1, 7, 33, 399):
            assert (abs(x[tick]) <= from_model_alone(system, tick, tick)).all()
    x = trajectory(A, [0, 0, 0], 30, lambda tick, x: push + outward(tick, x))
    system = one_filter(A, [[0, 0, 1]], noise, x0=[0, 0, 0], x0_limit=1e-9, **plant).system
    assert (abs(x) <= from_model_alone(system, 0, 29)).all()
    assert from_model_alone(system, 10**9, 10**9).max() < 2 * abs(x[-20:]).max()


@pytest.mark.parametrize("period", [1, 2, 8, 1000])
def test_no_filter_fails_under_steps_far_above_the_noise(period):
    A, C = support.A, support.C
    noise = {"measurement": 1e-3, "drift": 0, "model": 0.002 * abs(A), "disturbance": [0.005] * 3}
    kalman = model(plant={"noise": noise})
    x = trajectory(A, [5, 0, 5], 80, at_limit(noise, lambda tick: (-1) ** (tick // period)))
    y = x @ C.T + 1e-3 * np.random.default_rng(period).normal(size=(80, 6))
    assert follow(kalman, y).decoder.scored.core[1:7].all()


def test_the_honest_filter_is_the_same_to_the_bit_whatever_the_liar_reads():
    kalman = model(plant={"noise": support.NOISE | {"model": "0.1%"}, "x0_limit": 10})
    rng = np.random.default_rng(0)
    y = trajectory(support.A, [1, 0, 1], 40, lambda tick, x: 0) @ support.C.T
    y += support.SIGMA * rng.normal(size=y.shape)
    honest = np.flatnonzero(~kalman.design.subsets[:, 0])
    found = []
    for lie in (0, 0.3, 1e9):
        scored = history(kalman, y + lie * np.outer(np.arange(40) > 20, np.eye(6)[0]))[-1].scored
        (row,) = np.flatnonzero(scored.core & (scored.rows.numbers == honest))
        found.append((scored.bank.X[row].tobytes(), scored.bank.uncertainty.root[row].tobytes()))
    assert found[0] == found[1] == found[2]


def test_a_filter_that_skips_a_tick_allows_for_that_ticks_step():
    kalman = model(A=[[1]], C=[[1]] * 3, plant={"noise": QUIET | {"disturbance": 1}})
    x = np.arange(12.0)[:, None]
    y = x + 1e3 * np.outer(x >= 6, [1, 0, 0])
    scored = history(kalman, y)[6].scored
    X, uncertainty = scored.bank.filters().chosen(scored.rows.standby)
    assert abs(X[:, 0, 0] - 6).max() > 0.9, "no filter skipped"
    assert (abs(X[:, :, 0] - 6) <= uncertainty.limits(7)).all()


def test_the_limit_on_the_size_counts_the_calibration_errors_and_the_input():
    noise = QUIET | {"model": [[0.1]], "calibration": 1}
    plant = {"B": [[1]], "input": {"kind": "constant", "value": 2}, "x0": [1], "x0_limit": 1e3}
    kalman = one_filter([[1]], [[1]] * 400, noise, **plant)  # so many that little noise is left
    x = trajectory(np.eye(1), [1], 6, lambda tick, x: 2 + 0.1 * x)
    assert_covered(x[-1], *claim(kalman, uncapped(follow(kalman, x[:1] - np.ones(400))), age=5))


@pytest.mark.parametrize("age", [0, 9])
def test_the_limit_on_the_size_counts_the_noise(age):
    """An unseen state takes a push of six standard deviations, which the model error passes on."""
    A = np.diag([1.0, 0.9, 0.9])
    noise = QUIET | {"process": [0, 1, 0], "model": [[0, 0, 0], [0, 0, 0], [0, 1, 0]]}
    kalman = one_filter(A, [[1, 0, 0]], noise, x0=[0, 0, 0], x0_limit=1e-9)
    x = trajectory(A, [0, 0, 0], 10, lambda tick, x: np.array([0, 6 * (tick == 0), x[1]]))
    assert_covered(x[-1], *claim(kalman, uncapped(follow(kalman, x[: 10 - age, :1])), age))


def test_steps_at_a_corner_of_the_box_add_up():
    """The last state is the sum of four unseen ones."""
    A = np.zeros((6, 6))
    A[0, 0], A[5, 1:5] = 1, 1
    noise = QUIET | {"disturbance": [0, 1, 1, 1, 1, 0]}
    kalman = one_filter(A, np.eye(1, 6), noise, x0=[0] * 6, x0_limit=1e-9)
    x = trajectory(A, [0] * 6, 4, at_limit(noise, lambda tick: 1))
    assert_covered(x[-1], *claim(kalman, uncapped(follow(kalman, x[:, :1]))))


def test_the_stated_risk_counts_the_limits_on_the_size():
    security = {"risk": 1e-9, "false_alarms": 1e-2}
    exact, inexact = (
        model(plant={"noise": support.NOISE | more}, security=security).design
        for more in ({}, {"model": "0.1%"})
    )
    assert Thresholds.of(inexact).reject > Thresholds.of(exact).reject
    assert Thresholds.of(inexact).risk(inexact) == pytest.approx(1e-9, rel=1e-3, abs=0)


def inexact(seed, declared, ticks=70):
    """A is off by 0.1% in each entry, with each pattern of signs in turn. Node 2 is spoofed."""
    A = support.A
    signs = np.zeros((3, 3))
    signs[A != 0] = list(product([1, -1], repeat=5))[seed % 32]
    plant = {"x0": [40, 0, 40], "actual": {"A": A + 1e-3 * abs(A) * signs}}
    plant["noise"] = support.NOISE | ({"model": "0.1%"} if declared else {})
    events = [spoof(30, [2])]  # d is four standard deviations a tick, so a name can take ten ticks
    return dsst.simulate(support.case(events, ticks, "complete", plant=plant, seed=seed))


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 100), marks=pytest.mark.long)])
def test_with_a_declared_error_the_promise_holds_and_a_bias_is_named(seeds):
    for seed in seeds:
        run = inexact(seed, declared=True)
        assert_promise(run)
        assert (run.status[15:] == "tracking").all()
        assert ever_suspected(run) == {2} and run.suspected[-15:, :, 1].all()
        assert np.median(run.bound[15:]) < 0.02 * np.linalg.norm(run.x[-1])


def test_without_the_declaration_the_same_run_leaves_its_bound():
    run = inexact(0, declared=False)
    assert ((errors(run) > run.bound) & (run.status == "tracking")).any()


def test_a_node_waits_until_the_default_limit_on_x0_is_shed():
    scenario = dsst.load_scenario(
        "ieee14-loads", {"plant.noise.model": "0.1%", "ticks": 45, "events": []}
    )
    run = dsst.simulate(scenario)
    tracking = run.status == "tracking"
    assert tracking[dsst.check(scenario).ticks_to_converge + 2 :].all()
    assert run.bound[tracking].max() < 5 * np.median(run.bound[-1])


def notes(A, C, noise, **plant):
    return "\n".join(dsst.check(support.case(A=A, C=C, plant={"noise": noise, **plant})).notes)


def test_check_forecasts_the_bound_and_says_what_the_declaration_costs():
    noise = support.NOISE | {"model": "0.1%", "disturbance": 0.01}
    scenario = support.case(ticks=80, plant={"noise": noise, "x0": [20, 0, 0]})
    check, exact = dsst.check(scenario), dsst.check(support.case(ticks=80))
    assert check.expected_bound == pytest.approx(
        np.median(dsst.simulate(scenario).bound[30:]), rel=0.25
    )
    assert f"about {check.expected_bound:.2g} in place of {exact.expected_bound:.2g}" in "\n".join(
        check.notes
    )


def test_check_warns_of_a_bound_that_grows_and_refuses_one_that_overflows():
    A, C = np.diag([0.5, 0.99]), [[1, 0]] * 3
    assert "without limit" not in notes(A, C, QUIET | {"model": "0.5%", "disturbance": 1})
    doubling = np.log(2) / np.log(0.99 * 1.05)
    said = notes(A, C, QUIET | {"model": "5%"}).partition("doubles about every ")[2]
    assert float(said.split()[0]) == pytest.approx(doubling, rel=0.1)
    check = dsst.check(support.case(A=A, C=C, ticks=2000, plant={"noise": {"model": "90%"}}))
    assert not check and "overflow" in check.problems[0]


@pytest.mark.parametrize("key", ["model", "disturbance"])
def test_auto_picks_kalman_and_consensus_refuses(key):
    plant = {"noise": {key: 1e-3}}
    assert support.case(plant=plant, estimator={}).tracker == "kalman"
    check = dsst.check(support.case(plant=plant, estimator={"tracker": "consensus"}))
    assert f"does not allow for plant.noise.{key}" in "\n".join(check.problems)


def test_a_share_is_of_the_sampled_matrix_and_a_number_is_for_every_entry():
    plant = {"continuous": True, "noise": {"model": "0.1%"}}
    scenario = support.case(A=[[0, 1], [0, 0]], C=[[1, 0]] * 3, plant=plant)
    np.testing.assert_allclose(scenario.model_error, [[1e-3, 2e-5], [0, 1e-3]])
    assert (support.case(plant={"noise": {"model": 0.5}}).model_error == np.full((3, 3), 0.5)).all()
    nothing = support.case(plant={"noise": {"model": "0%", "disturbance": [0, 0, 0]}})
    assert nothing.model_error is None and nothing.disturbance is None


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"model": [1, 2, 3]}, "model: is 1 x 3, but A is 3 x 3"),
        ({"model": -1}, "model: the largest error is 0 or more"),
        ({"model": "-1%"}, "model: .*percentage"),
        ({"disturbance": [1, 2]}, "disturbance: has 2 numbers"),
        ({"disturbance": -1}, "disturbance: the largest change is 0 or more"),
        ({"disturbance": "1%"}, "disturbance: is in the state's own unit"),
    ],
)
def test_a_bad_declaration_is_refused(noise, message):
    with pytest.raises(dsst.InputError, match=message):
        support.case(plant={"noise": noise})
