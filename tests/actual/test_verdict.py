"""What a run and `check` say of a plant that goes beyond the declared errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.recording.live import Live
from dsst_agents.simulation import Simulation
from tests.actual.support import NOISE, SINE, A, B, C, case, truth
from tests.plants import assert_promise


def kicked(size, first=40, last=44):
    return lambda tick, x, u: A @ x + [0, size * (first <= tick <= last)]


def test_the_excess_is_the_difference_less_the_declared():
    true = A + np.array([[0.004, 0], [-0.002, 0.003]])
    found = truth(case({"A": true}, noise=NOISE | {"model": 1e-3, "disturbance": [5e-4, 0]}))
    x = found["x"][:-1]
    expected = abs(x @ (true - A).T) - 1e-3 * abs(x).sum(axis=1, keepdims=True) - [5e-4, 0]
    assert (expected > 0).any() and (expected < 0).any()
    assert_allclose(found["excess"][1:, :2], expected.clip(min=0), atol=1e-14)
    assert not found["excess"][0].any() and not found["excess"][:, 2:].any()


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_an_error_at_its_very_limit_is_covered_and_no_more(size):
    def exceeds(factor):
        plant = {"A": abs(A), "x0": [size, size]}
        scenario = case({"A": factor * abs(A)}, noise={"model": "0.1%"}, plant=plant)
        return truth(scenario)["excess"].any()

    assert not exceeds(1.001)
    assert exceeds(1.001001)


@pytest.mark.parametrize(
    ("read", "declared", "covered"),
    [
        (lambda tick, y: 1.01 * y, {"gain": "1%"}, True),
        (lambda tick, y: 1.011 * y, {"gain": "1%"}, False),
        (lambda tick, y: y - 0.1, {"calibration": 0.1}, True),
        (lambda tick, y: y - 0.11, {"calibration": 0.1}, False),
        (lambda tick, y: 0.995 * y + 0.07, {"gain": "1%", "calibration": 0.1}, True),
        (lambda tick, y: 0.995 * y + 0.07, {"calibration": 1}, False),
        (lambda tick, y: y + 0.01 * (tick > 9), {"gain": "1%", "calibration": 0.1}, False),
        (lambda tick, y: y + 1e-3 * y**3, {"gain": "10%", "calibration": 1}, False),
    ],
)
def test_only_a_constant_gain_and_offset_are_covered(read, declared, covered):
    found = truth(case({"read": lambda tick, x, u: read(tick, C @ x)}, noise=declared))
    assert found["excess"].any(axis=0).tolist() == [False] * 2 + [not covered] * 5


def test_the_verdict_says_when_where_and_how_much(tmp_path):
    run = dsst.simulate(case(kicked(0.004), 150, NOISE | {"disturbance": [0, 1e-5]}))
    summary = run.summary()
    (excess,) = summary["beyond_model"]
    size = pytest.approx(0.00399)
    where = {"state": 2, "reading": None, "name": "speed"}
    assert excess == where | {"from": 41, "to": 45, "ticks": 5, "size": size}
    assert "from tick 41 to 45: in speed, by up to 0.0040 rad/s a tick" in summary["verdict"]
    assert summary["bound_violations"] and not summary["promises_broken"]
    assert summary["rating"] == "caution"
    kinds = {each["kind"]: each for each in summary["incidents"]}
    assert "outside-bound" in kinds and "promise" not in kinds
    assert [kinds["beyond-model"][key] for key in ("from", "to", "state")] == [41, 45, 2]
    run.save(tmp_path / "run.npz")
    assert_array_equal(np.load(tmp_path / "run.npz")["excess"], run.excess)


def test_an_excess_that_nobody_notices_is_not_green():
    summary = dsst.simulate(case(kicked(1e-7), 100, NOISE)).summary()
    assert summary["ok"] and not summary["bound_violations"]
    assert summary["rating"] == "caution"


def test_a_declared_difference_is_green_and_kept_within_the_bound():
    run = dsst.simulate(case(kicked(0.004, last=99), 100, NOISE | {"disturbance": [0, 0.004]}))
    assert_promise(run)
    assert (run.summary()["beyond_model"], run.summary()["rating"]) == ([], "good")


def test_another_estimator_allows_for_nothing():
    options = {"noise": {"disturbance": 1}, "estimator": {"tracker": "consensus"}}
    summary = dsst.simulate(case(kicked(0.004), **options), force=True).summary()
    assert summary["beyond_model"][0]["size"] == pytest.approx(0.004)
    assert "Only kalman allows for a wrong model." in summary["verdict"]


def test_a_live_run_tells_of_a_reading_by_name():
    plan = make_plan(case({"read": lambda tick, x, u: C @ x + [0, 0, 0, 0, 1e-4]}, noise=NOISE))
    live = Live(plan.meta("lockstep"))
    for chunk in Simulation(plan).chunks():
        live.add(chunk)
    status = live.snapshot()
    (incident,) = status["incidents"]
    assert [incident[key] for key in ("kind", "nodes", "reading")] == ["beyond-model", [5], 5]
    assert "roof, by up to 0.00010" in incident["text"]
    assert status["rating"] == "caution"


@pytest.mark.parametrize(
    ("actual", "declared", "note"),
    [
        ({"A": 1.001 * A}, {"model": "0.1%"}, None),
        ({"A": A + np.diag([0, 0.01])}, {"model": 1e-3}, "by 0.01 in row 2, column 2"),
        ({"B": 2 * B}, {"model": 1}, "no plant.noise.disturbance allows for that"),
        ({"B": 2 * B}, {"disturbance": 0.1}, None),
        ({"C": 1.01 * C}, {"gain": "1%"}, None),
        ({"C": 1.02 * C}, {"gain": "1%"}, "plant.noise.gain allows for 0.02"),
        (kicked(1), {}, "The true plant is a function"),
    ],
)
def test_check_warns_beforehand(actual, declared, note):
    notes = dsst.check(case(actual, 60, NOISE | declared, {"B": B, "input": SINE})).notes
    assert [note in each for each in notes if "true plant" in each] == [True] * bool(note)


def test_check_warns_of_a_gain_that_loses_the_true_plant():
    notes = dsst.check(case({"B": -B}, 60, NOISE, {"B": B}, controller={"gain": [0, 5]})).notes
    assert any("holds the model, but not plant.actual" in note for note in notes)


def test_an_excess_also_excuses_an_error_that_shows_much_later():
    run = dsst.simulate(case(kicked(1e-7, 20, 20), 150, NOISE))
    run.estimate[[10, 140], 0] += 1
    summary = run.summary()
    assert (summary["bound_violations"], summary["promises_broken"]) == (2, 1)
