"""Scenarios inside the promise's conditions that are hard on a decoder, end to end."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.core import inputs
from dsst_agents.estimators.kalman import priors
from dsst_agents.protocol.reports import Premise
from tests.kalman.support import NOISE, SIGMA, case, ever_suspected, rms, simulate, spoof
from tests.plants import assert_promise, disguised, document, errors, jordan, suspects
from tests.window.test_nonnormal import drawn as far_from_normal

pytestmark = pytest.mark.long

FOLDER = Path(__file__).with_name("promise")
WARM = 40  # ticks


@cache
def run_of(name, **changes):
    changes = {key: list(value) for key, value in changes.items()}
    return dsst.simulate(dsst.load_scenario(FOLDER / f"{name}.yaml", changes))


def assert_kept(run):
    """No estimate is outside its bound, no node is lost, and no honest sensor is named."""
    assert_promise(run)
    assert not (run.status == "lost").any() and (run.status[-1] == "tracking").all()
    assert ever_suspected(run) <= set(np.flatnonzero(run.spoofed.any(axis=0)) + 1)


@pytest.mark.parametrize(
    "name", ["three-agree", "nan-flap", "spike", "antiphase", "framed", "restart"]
)
def test_the_promise_is_kept_at_little_cost(name):
    run, calm = run_of(name), run_of(name, events=())
    assert_kept(run)
    assert np.nanmean(errors(run)[WARM:] ** 2) < 2**2 * np.mean(errors(calm)[WARM:] ** 2)
    assert np.nanmax(run.bound[WARM:]) < 1.5 * calm.bound[WARM:].max()


def test_a_late_restart_knows_as_much_as_a_node_that_never_stopped():
    run = run_of("late-restart")
    assert_kept(run)
    assert run.x[-1, 1] > 8000
    assert errors(run)[-1, 1] < errors(run)[-1, 0] + 5 * SIGMA
    assert run.bound[-1, 1] == pytest.approx(run.bound[-1, 0], rel=0.05)


def test_three_liars_that_agree_are_all_named():
    assert run_of("three-agree").suspected[100:350, :, 3:6].all()


def test_where_either_pair_could_lie_the_nodes_say_one_of_these():
    """Sensor 5 is too noisy to say whether 1 and 2 are right, or 3 and 4."""
    run = run_of("framed")
    assert not run.suspected[110:].any()
    said = run.one_of[110:][run.one_of[110:].any(axis=2)]
    assert said[:, 2:4].any(axis=1).all() and run.one_of[110:, :, :4].mean() > 0.9
    assert "the data cannot tell which" in run.summary()["verdict"]


def test_the_bound_is_never_above_that_of_the_model_alone():
    """One sensor sees the state, and it may lie. Its filter follows it as far as it can."""
    plant = {"noise": {"measurement": SIGMA, "process": 0.01}, "x0": [0, 0], "x0_limit": 1}
    C = [[1, 0], [1, 0], [1, 0], [0, 1]]
    run = simulate([spoof(20, [4], "ramp", 0.3)], 200, A=np.diag([1, 0.9]), C=C, plant=plant)
    ticks = np.arange(200)[:, None]
    alone = 0.9**ticks + 7 * 0.01 * np.sqrt((1 - 0.81**ticks) / (1 - 0.81))
    assert (
        run.state_bound[WARM:, :, 1] < (1.001 * alone + abs(run.estimate[:, :, 1]))[WARM:]
    ).all()


@pytest.mark.parametrize("size", [5, 12, 100])
@pytest.mark.parametrize("flap", [1, 7, 25])
def test_liars_that_take_turns_do_not_wear_down_a_state_that_is_hardly_seen(size, flap):
    """In mixed coordinates and beside a vast limit on x0, so that the model caps nothing."""
    A, to_modal = disguised(np.diag([1, 0.98]), np.random.default_rng(0))
    options = {"A": A, "C": np.array([[1, 0.003]] * 5) @ to_modal, "s": 2, "graph": "complete"}
    lies = [spoof(100 + k * flap, [k + 1], size=size * SIGMA, flap=flap) for k in (0, 1)]
    run, calm = simulate(lies, 800, **options), simulate([], 800, **options)
    assert_kept(run)
    assert run.bound[700:].max() < 3 * calm.bound[700:].max()


@pytest.mark.parametrize("at", [100, 700], ids=["inputs-kept", "inputs-gone"])
@pytest.mark.parametrize("lie", [0, 1e30, np.inf])
def test_a_restart_in_a_loop_around_an_unstable_plant(monkeypatch, at, lie):
    """The model's own set has grown by 1e8 or 1e55, and the input has driven an unseen state."""
    monkeypatch.setattr(inputs, "KEPT", 256)
    A, to_modal = disguised(np.diag([1.2, 0.999]), np.random.default_rng(1))
    B = np.linalg.inv(to_modal)
    plant = {"B": B.tolist(), "x0": [0, 0], "x0_limit": 0.1, "noise": NOISE}
    plant["input"] = {"kind": "constant", "value": [0, 1]}
    events = [spoof(50, [2], size=lie), {"at": at, "restart": [3]}]
    controller = {"gain": (np.diag([0.6, 0]) @ to_modal).tolist()}
    C = np.array([[1, 0]] * 4) @ to_modal
    loop = {"ticks": at + 40, "events": events, "plant": plant, "controller": controller}
    run = dsst.simulate(document(A, C, 1, "complete", **loop))
    assert_kept(run)
    assert np.linalg.norm(run.x[-1]) > 50
    assert run.bound[-1, 2] < 1.5 * run.bound[-1, 0]


def test_nodes_say_what_their_bound_rests_on():
    moves = [spoof(30, [1], size=5), {"at": 60, "clear": [1]}, spoof(60, [2], size=5)]
    too_many = [spoof(90, [3, 4], size=9), {"at": 110, "clear": [3, 4]}]
    run = dsst.simulate(case(moves + too_many, 180))
    for tick, premise in [(55, Premise.USUAL), (85, Premise.MOVED), (179, Premise.RESTARTED)]:
        assert (run.status[tick] == "tracking").all() and (run.premise[tick] == premise).all()
    assert suspects(run) == {(2,)} and rms(errors(run)[-10:]) < 5 * SIGMA
    assert "the bound rests on the model having held since" in run.summary()["verdict"]


@pytest.mark.parametrize("seed", [7, 13, 55])
def test_a_long_prediction_on_a_plant_far_from_normal(seed):
    """The powers of A grow a millionfold before they decay, and one sensor is 40 ticks late."""
    events = [
        {"at": 70, "samples": {"delay": "40 ticks"}, "nodes": [2]},
        {"at": 90, "restart": [3]},
    ]
    changes = {"estimator": {"tracker": "kalman"}, "events": events}
    assert_kept(dsst.simulate(far_from_normal(seed) | changes))


def test_a_node_that_deduces_its_prior_slowly_is_starting_and_not_lost(monkeypatch):
    """A chain of four integrators takes some 30 ticks to show its last state."""
    monkeypatch.setattr(priors, "_REPLAYED", 64)
    plant = {"B": [0, 0, 0, 1], "input": {"kind": "constant", "value": 1}, "x0": [0] * 4}
    options = {"A": jordan(1, 4, 1e-3), "C": [[1, 0, 0, 0]] * 3, "plant": plant | {"x0_limit": 1}}
    run = simulate([{"at": 100, "restart": [2]}], 220, "complete", **options)
    assert_kept(run)
    assert (run.status[100:, 1] == "starting").sum() > 30


def test_a_restart_on_a_plant_far_from_normal():
    assert_kept(run_of("non-normal-restart"))


def test_endless_restarts_do_not_blow_up_a_state_that_no_sensor_sees():
    """The model alone keeps that state within 7 deviations of its process noise: 8.2."""
    run = run_of("endless-restarts")
    assert_kept(run)
    assert np.abs(run.estimate[150:, :, 3]).max() < 8.2
    size = np.linalg.norm(run.x[WARM:], axis=1, keepdims=True)
    assert (errors(run)[WARM:] < 0.1 * size).all() and (run.bound[WARM:] < 4 * size).all()
