"""The bound of `kalman` against a plant that moves between ticks, read at the worst moments."""

import numpy as np
import pytest

import dsst_agents as dsst
from benchmarks.mistimed import tracked
from dsst_agents import estimators
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import step_limits
from dsst_agents.planning import make_plan
from tests.sensing.support import DT, oscillator

WEEK = round(7 * 86_400 / DT)
PUNCTUAL = {"stdin": True, "skew": 0, "jitter": 0}
SIGNS = np.array([1, -1, 1, -1, 1])
OFFSETS = {
    "all late": lambda k: np.ones(5),
    "apart": lambda k: SIGNS,
    "swinging": lambda k: SIGNS * np.cos(k / 3),
    "turning": lambda k: np.sign(np.sin(k / 10 + np.arange(5))) * (k % 10 > 0),
}
SQUARE = {"kind": "square", "period": "14 ticks"}
PLANTS = {
    "oscillator": {},
    "unstable": {"A": [[1.0, -0.05], [0.05, 1.0]]},
    "ringing down": {"A": [[0.97, -0.1], [0.1, 0.97]], "x0": [30, 0]},
    "driven": {"A": [[0.9, 0], [0, 0.8]], "B": [[1], [0.5]], "input": SQUARE},
    "fed through": {"A": [[0.9, 0], [0, 0.8]], "B": [[0], [0]], "D": [[1]] * 5, "input": SQUARE},
    "random walk": {"A": [[1, 0], [0, 1]], "noise": {"measurement": 1e-4, "process": 0.1}},
    "inexact": {"noise": {"measurement": 0.01, "model": "0.1%"}},
    "disturbed": {"noise": {"measurement": 0.01, "disturbance": 1e-3}},
}


def scenario(plant, source="stdin", **more):
    return dsst.load_scenario(oscillator(source, turn=0.1, plant=PLANTS[plant], **more))


@pytest.mark.parametrize("plant", PLANTS)
def test_no_timing_within_the_limit_breaks_the_bound_or_frames_a_sensor(plant):
    first = 1 if plant in ("unstable", "ringing down") else WEEK
    for seed, offsets in enumerate(OFFSETS.values()):
        run = tracked(scenario(plant), offsets, first, 70, seed=seed)
        assert run.tracking[30:].all() and not run.outside.any() and not run.suspects.any()


@pytest.mark.parametrize("plant", ["oscillator", "driven", "fed through", "random walk"])
def test_the_same_readings_break_the_promise_if_their_timing_is_ignored(plant):
    runs = [tracked(scenario(plant, PUNCTUAL), each, WEEK, 70) for each in OFFSETS.values()]
    assert any(run.outside.any() or not run.tracking[30:].all() for run in runs)
    punctual = tracked(scenario(plant, PUNCTUAL), lambda k: np.zeros(5), WEEK, 70)
    assert punctual.tracking[30:].all() and not punctual.outside.any()


def test_the_error_comes_near_the_bound():
    quiet = oscillator("stdin", turn=0.1, plant={"noise": {"measurement": 1e-4}})
    quiet["network"] = {"graph": "complete", "exchanges": 2}
    run = tracked(dsst.load_scenario(quiet), OFFSETS["all late"], WEEK, 80)
    assert 0.3 < np.max(run.error[40:] / run.bound[40:]) <= 1


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("size", [0.1, 0.3, 2, 1e9])
def test_a_liar_cannot_add_to_the_timing_errors_unnoticed(size, signed):
    security = {"max_attacked": 1, "signed": signed}
    lies = np.array([0, 0, size, 0, 0])
    run = tracked(scenario("oscillator", security=security), OFFSETS["apart"], WEEK, 70, lies)
    assert run.tracking[30:].all() and not run.outside.any()
    assert set(run.suspects.ravel()) <= {0, 0b100} and run.bound[50:].max() < 1
    assert size < 1 or (run.suspects[40:] == 0b100).all()


def test_the_limit_on_a_timing_error_is_the_larger_step_of_the_reading():
    document = oscillator("stdin", plant={"A": [[0.5]], "C": [[2]] * 5, "x0": [0], "B": [[1]]})
    document["plant"]["input"] = {"kind": "table", "values": [[3], [3], [10]], "after": "hold"}
    system = estimators.load_model(make_plan(dsst.load_scenario(document)).design.to_bytes()).system
    exact, X = Uncertainty(np.zeros((1, 6, 6))), np.zeros((1, 6, 1))

    def limit(x, tick, known=exact):
        X[0, 0, 0] = x
        return step_limits(system, X, known, tick)[0, 1:]

    assert limit(6, 1) == pytest.approx(0, abs=1e-9)  # 6, 6, 6
    assert limit(0, 1) == pytest.approx(2 * 3)  # 0, 3, 4.5
    assert limit(6, 2) == pytest.approx(2 * 7)  # 6, 6, 13
    doubt = Uncertainty.bounded(np.zeros((6, 6)), np.diag([4.0, 0, 0, 0, 0, 0])[None])
    assert limit(6, 1, doubt) == pytest.approx(2 * 2, rel=1e-6)  # as for 2, 4, 5


def test_unknown_inputs_are_reported_without_the_timing_errors():
    unknown = {"unknown_input": {"B": [[0.1], [0]], "step": 0.01}}
    plan = make_plan(dsst.load_scenario(oscillator("stdin", plant=unknown)))
    assert plan.design.unknown_inputs == 1 and len(plan.design.A) == 2 + 1 + 5


def test_check_states_the_conditions_and_their_cost():
    notes = " ".join(dsst.check(scenario("oscillator")).notes)
    assert "neighbours differ by up to 0.0125 s" in notes and "within 0.075 s of its tick" in notes
    assert "To allow for that timing, the bound is about" in notes
    assert "Give plant.start" in " ".join(dsst.check(scenario("driven")).notes)
    assert "larger than the state" not in notes and "plant.start" not in notes
    assert "larger than the state" in " ".join(dsst.check(oscillator("stdin", turn=0.5)).notes)
    fast = dsst.check(oscillator("stdin", turn=2.0))
    assert "moves too far in a tick" in " ".join(fast.problems + fast.notes)


def test_an_estimator_that_cannot_allow_for_timing_says_what_it_assumes():
    document = oscillator("stdin", estimator={"tracker": "consensus"})
    assert (found := dsst.check(document)) and "taken exactly at its tick" in found.notes[0]
    document["plant"]["source"] = {"stdin": True, "jitter": "10ms"}
    assert "does not allow for plant.source's skew and jitter" in dsst.check(document).problems[0]
