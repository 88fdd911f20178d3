"""`kalman` on the models that engineers have, against an optimal filter that is told who lies."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.reports import Reason
from tests.kalman.support import (
    NOISE,
    SIGMA,
    A,
    C,
    case,
    ever_suspected,
    informed,
    rms,
    simulate,
    spoof,
)
from tests.plants import assert_promise, errors, suspects

RING = [0, 1, 2, 3, 2, 1]  # hops from node 1
MIX = np.random.default_rng(2).normal(size=(6, 6)) / 200
MODELS = {
    "plain": {},
    "feedthrough and offsets": {
        "B": [[0.1], [0], [0.2]],
        "D": [[1], [-2], [0], [3], [0.5], [1]],
        "offset": [20, 293, -5, 0, 1e4, 1],
        "input": {"kind": "square", "amplitude": 1, "period": "14 ticks"},
    },
    "covariances": {
        "noise": {
            "measurement_covariance": (MIX @ MIX.T).tolist(),
            "process_covariance": np.full((3, 3), 1e-4).tolist(),
        }
    },
}


@pytest.mark.parametrize("plant", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("exchanges", [1, 2, 4])
def test_the_estimate_is_the_optimal_one_for_the_samples_that_have_come(plant, exchanges):
    options = {"plant": {**plant, "x0_limit": 70}, "network": {"exchanges": exchanges}}
    scenario = case([spoof(0, [3], size=5)], 80, **options)
    run = dsst.simulate(scenario)
    optimal = informed(scenario, run, [hops // exchanges for hops in RING], 10)
    assert rms((run.estimate[:, 0] - optimal)[40:]) < 0.1 * rms((run.x - optimal)[40:])
    assert suspects(run) == {(3,)}
    assert_promise(run)


def test_a_bias_that_drowns_in_process_noise_is_named_at_once_and_throughout():
    noise = {"measurement": 0.1, "process": 1}
    run = simulate(
        [spoof(50, [3], size=2)],
        150,
        "complete",
        A=[[1]],
        C=np.ones((5, 1)),
        plant={"noise": noise},
    )
    assert run.suspected[51:, :, 2].all()
    assert ever_suspected(run) == {3} and not run.suspected[:51].any()


def test_each_state_has_a_bound_of_its_own():
    plant, sensors = np.diag([1, 0.9999]), [[1, 0]] * 4
    for estimator in ("kalman", "consensus"):
        noise = {"measurement": SIGMA}
        run = simulate(A=plant, C=sensors, plant={"noise": noise}, estimator={"tracker": estimator})
        assert run.state_bound[-1, :, 0].max() < 10 * SIGMA
        assert run.state_bound[-1, :, 1].min() > 9e5  # nobody sees it, and x0 may be 1e6


@pytest.mark.parametrize("x0", [[5, 0], [0, -5], [3, 4]])
def test_a_start_at_its_limit_is_covered_and_accuses_nobody(x0):
    plant = {"x0": x0, "x0_limit": 5.0001, "noise": {"measurement": 1.0, "process": 1e-4}}
    run = simulate(ticks=200, A=np.diag([1, 0.999]), C=[[0.02, 0]] * 4, plant=plant)
    assert not ever_suspected(run)
    assert run.state_bound[-1, :, 1].max() < 4.2  # 5 * 0.999^200, and no multiple of it


@pytest.mark.parametrize(("key", "size"), [("calibration", 0.3), ("gain", 0.05)])
@pytest.mark.parametrize("signs", [[1, 1, 1, 1, 1], [1, -1, 1, -1, -1]])
def test_sensors_at_the_limit_of_their_declared_error_are_honest(key, size, signs):
    rng, ticks = np.random.default_rng(0), 150
    x = 10 + np.cumsum(0.01 * rng.normal(size=ticks))
    wrong = size * np.array(signs) * (x[:, None] if key == "gain" else 1)
    y = x[:, None] + wrong + 1e-3 * rng.normal(size=(ticks, 5))

    def run(events=(), **declared):
        noise = {"measurement": 1e-3, "process": 0.01, **declared}
        plant = {"log": y.tolist(), "noise": noise}
        return dsst.simulate(case(events, ticks, A=[[1]], C=np.ones((5, 1)), plant=plant))

    def holds(run):
        return (np.abs(run.estimate[20:, :, 0] - x[20:, None]) <= run.bound[20:]).all()

    declared = run([spoof(100, [2], size=3)], **{key: size})
    # The estimate and a filter may err in opposite ways, and the filter's radius allows as much.
    assert holds(declared) and declared.bound[20:].max() < 3 * np.abs(wrong).max() + 0.1
    assert not declared.suspected[:100].any() and suspects(declared) == {(2,)}
    assert not holds(run())


def test_an_unknown_input_is_found_and_not_taken_for_a_lie():
    steps = {"kind": "steps", "steps": [{"at": 60, "value": 0.25}]}
    D = [[1], [0.5], [0], [-1], [0], [2]]
    unknown = {"B": [[0.3], [0], [1]], "D": D, "step": 0.05, "actual": steps}
    run = simulate([spoof(100, [2])], 220, plant={"unknown_input": unknown})
    assert (run.status[20:] == "tracking").all()
    assert run.input_estimate[120:].mean() == pytest.approx(0.25, rel=0.02)
    assert abs(run.input_estimate[20:60].mean()) < 0.005
    assert ever_suspected(run) == {2} and suspects(run) == {(2,)}


def test_a_wrong_model_is_lost_until_the_data_fits_again():
    rng, x, states = np.random.default_rng(0), np.ones(3), []
    for tick in range(330):
        states.append(x)
        x = A @ x + 0.005 * rng.normal(size=3) + 0.3 * (60 <= tick < 200)
    y = np.array(states) @ C.T + SIGMA * rng.normal(size=(330, 6))
    run = dsst.simulate(case(ticks=330, plant={"log": y.tolist()}))
    assert (run.status[65:210] == "lost").all()
    assert (run.reason[65:210] == Reason.UNEXPLAINED).all()
    assert (run.status[260:] == "tracking").all()
    assert (np.linalg.norm(run.estimate - np.array(states)[:, None], axis=2) <= run.bound)[
        260:
    ].all()


def test_a_tick_of_outliers_costs_that_tick():
    spikes = [spoof(60, [1, 2, 4], size=50), {"at": 61, "clear": "all"}]
    run = dsst.simulate(case(spikes))
    assert ((run.status[20:] != "tracking").sum(axis=0) == 1).all()


def test_trusted_sensors_several_at_a_node_and_relays():
    sensors = {"sensors": [[4, 1, 2], [], [3], [5, 6]]}
    attack = [spoof(40, [3, 4], "stealthy", 3)]
    run = simulate(attack, graph="path", s=2, plant=sensors, security={"trusted": [1]})
    assert (run.status[20:] == "tracking").all()
    assert suspects(run) == {(3, 4)}
    assert rms(errors(run)[50:]) < 0.04
    assert np.isnan(run.residual[:, 1]).all() and run.residual[-1, 0] < 1 < run.residual[-1, 2]


def test_sensors_slower_than_the_tick_also_at_one_node():
    truth = dsst.simulate(case(ticks=300))
    y = truth.y.copy()
    for column, period in enumerate([1, 5, 20, 2, 3, 20]):
        y[np.arange(300) % period != 0, column] = np.nan
    y[150:, 2] += 1
    plant = {
        "log": np.where(np.isnan(y), None, y).tolist(),
        "sensors": [[1, 2], [3], [4], [5], [6]],
    }
    scenario = case(ticks=300, graph="complete", plant=plant, network={"exchanges": 2})
    run = dsst.simulate(scenario)
    assert (run.status[40:] == "tracking").all()
    assert run.suspected[160:, :, 1].all() and ever_suspected(run) == {2}
    run.spoofed[150:, 1] = True
    optimal = informed(scenario, run, [0] * 6, 10)
    assert rms((run.estimate[:, 3] - optimal)[60:]) < 0.1 * rms((truth.x - optimal)[60:])


@pytest.mark.parametrize(
    "noise", [{"measurement": 0}, {"measurement": 1e-9}, {"process": 1e-3}], ids=str
)
def test_little_or_no_noise_beside_a_vast_prior(noise):
    run = simulate(
        [spoof(40, [5], size=1e-2)], 80, plant={"noise": noise}, network={"exchanges": 4}
    )
    assert run.bound[-1].max() < 1e-5
    assert ever_suspected(run) == {5} and suspects(run) == {(5,)}


def test_a_plant_that_outgrows_float64_ends_lost_and_never_wrong():
    run = simulate([{"at": 150, "restart": [2]}], 450, A=[[2.0]], C=np.ones((3, 1)))
    assert (run.status[180:300] == "tracking").all()
    assert (errors(run)[300] < 1e-10 * abs(run.x[300])).all()
    assert (run.status[-1] == "lost").all()


def test_a_start_beyond_its_limit_is_noted_and_found():
    options = {"plant": {"x0": [1e9, 0, 0], "noise": NOISE}, "ticks": 80}
    assert any("x0 is larger" in note for note in dsst.check(case(**options)).notes)
    assert errors(simulate(**options))[-1].max() < 0.1


@pytest.mark.parametrize("plant", list(MODELS.values())[1:], ids=list(MODELS)[1:])
def test_consensus_takes_known_parts_and_covariances_too(plant):
    plant = {"noise": {}, **plant}
    run = simulate([spoof(100, [3], size=50)], 200, plant=plant, estimator={"tracker": "consensus"})
    assert ever_suspected(run) == {3} and (run.status[-1] == "tracking").all()
    assert errors(run)[-1].max() < (0.3 if plant["noise"] else 1e-9)


def test_more_exchanges_carry_the_sum_of_consensus_further_in_a_tick():
    def first(exchanges):
        options = {"estimator": {"tracker": "consensus", "window": 10}, "plant": {"noise": {}}}
        scenario = case(ticks=30, graph="path", network={"exchanges": exchanges}, **options)
        run = dsst.simulate(scenario)
        assert errors(run)[-1].max() < 1e-9
        tracking = np.argmax((run.status == "tracking").all(axis=1))
        assert tracking == 9 + dsst.check(scenario).ticks_to_converge
        return tracking

    assert [first(k) for k in (1, 2, 6)] == [14, 11, 9]
