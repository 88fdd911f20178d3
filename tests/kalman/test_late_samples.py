"""Samples whose delay varies: each is used or counted."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.estimators.kalman.model import KalmanModel
from tests.plants import assert_promise, errors, rotation, scenario

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(5, 2))
TICKS, DT = 240, 0.02
NOISE = {"noise": {"measurement": 0.01, "process": 0.001}}


def case(delays, tracker="kalman", events=(), **more):
    """`delays` has the ticks of delay for the samples of each tick."""
    late = [{"at": at, "samples": {"delay": int(d) * DT}} for at, d in enumerate(delays)]
    options = {"plant": NOISE, "estimator": {"tracker": tracker}, **more}
    return scenario(A, C, 1, dt=DT, ticks=TICKS, events=[*late, *events], **options)


@pytest.fixture
def filtered(monkeypatch):
    """The rows of readings that the nodes' filters took, by tick."""
    rows, step = {}, KalmanModel.__init__

    def recording(model, *arguments):
        step(model, *arguments)
        original = model.step

        def noting(state, readings, holes):
            rows.setdefault(state.tick, []).append(np.frombuffer(readings))
            return original(state, readings, holes)

        model.step = noting

    monkeypatch.setattr(KalmanModel, "__init__", recording)
    return rows


@pytest.mark.parametrize("longest", [1, 4])
def test_under_a_varying_delay_every_node_filters_every_sample_but_those_counted(filtered, longest):
    delays = np.random.default_rng(1).integers(0, longest + 1, TICKS)
    run = dsst.simulate(case(delays))
    assert_promise(run)
    taken = np.array([filtered[tick] for tick in range(TICKS - 10)])  # tick x node x reading
    assert taken.shape[1] == 5 and np.isfinite(taken[20:]).all()
    np.testing.assert_array_equal(taken[20:], np.repeat(run.y[20 : TICKS - 10, None], 5, axis=1))
    # Only a delay that is longer than any before it costs a sample.
    dropped = np.isnan(taken[:, 0]).sum(axis=0)
    assert run.late_samples.tolist() == dropped.tolist() and 0 < dropped.max() <= 2 * longest
    assert run.summary()["late_samples"] == dropped.sum()


def test_the_promise_holds_with_a_liar_a_restart_and_losses_on_top():
    delays = np.random.default_rng(2).integers(0, 4, TICKS)
    events = [{"at": 60, "spoof": [2], "attack": "bias", "size": 1}, {"at": 120, "restart": [4]}]
    network = {"links": {"loss": 0.1}, "samples": {"loss": 0.05}}
    run = dsst.simulate(case(delays, events=events, network=network))
    assert_promise(run)
    assert (run.status[-60:] == "tracking").all()
    assert run.suspected[-1].tolist() == [[False, True, False, False, False]] * 5
    assert np.median(errors(run)[-60:]) < 0.01


@pytest.mark.parametrize("tracker", ["kalman", "consensus", "paper"])
def test_a_sample_that_is_too_late_is_counted_and_a_lost_one_is_not(tracker):
    delays = np.zeros(TICKS)
    delays[50] = 150
    assert dsst.simulate(case(delays, tracker)).late_samples.tolist() == [1] * 5
    lossy = case([], tracker, network={"samples": {"loss": 0.1}})
    assert not dsst.simulate(lossy, ticks=60).late_samples.any()
