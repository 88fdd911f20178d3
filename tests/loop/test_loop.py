"""The closed loop in `simulate`, against the difference equations that it claims to follow."""

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.core import inputs
from dsst_agents.environment.actuator import PlantInput
from dsst_agents.estimators import load_model
from dsst_agents.estimators.window import drive
from dsst_agents.planning import make_plan
from dsst_agents.protocol.reports import Status
from dsst_agents.scenario import scenario_to_dict
from tests.loop.support import SPOOF, UNDEFENDED, UPRIGHT, A, B, C, K, pendulum, small
from tests.node.support import Bench
from tests.plants import assert_promise, document, suspects

BOTH = pytest.mark.parametrize("tracker", ["consensus", "kalman"])


def commands(run, node=0, reference=0.0):
    return -(run.estimate[:, node] - reference) @ K.T


@BOTH
def test_the_input_is_the_gain_on_that_nodes_estimate_plus_the_plants_own(tracker):
    wave = {"kind": "sine", "frequency": 1, "amplitude": 0.3}
    spoof = {"at": 40, "spoof": [3], "attack": "bias", "size": 5}
    case = small(80, [spoof], tracker, {"input": wave}, node=3, reference=[0.5, 0])
    run = dsst.simulate(case)
    own = 0.3 * np.sin(2 * np.pi * run.time)[:, None]
    assert_allclose(run.u, own + np.nan_to_num(commands(run, 2, [0.5, 0])), atol=1e-12)
    assert_allclose(run.x[1:], run.x[:-1] @ A.T + run.u[:-1] @ B.T, atol=1e-12)
    assert_array_equal(run.command_age == -1, run.status[:, 2] == "starting")
    assert_promise(run)
    assert run.error[-1].max() < 1e-8 and suspects(run) == {(3,)}


@pytest.mark.parametrize("latency, ticks", [(0, 0), ("1ms", 1), ("20ms", 1), ("41ms", 3)])
def test_a_command_acts_from_the_first_tick_that_begins_after_it_has_come(latency, ticks):
    run = dsst.simulate(small(link={"latency": latency}))
    assert_allclose(run.u[40:], commands(run)[40 - ticks : 80 - ticks], atol=1e-12)
    assert set(run.command_age[40:]) == {ticks}


@pytest.mark.parametrize("hold, kept", [(None, 5), (0, 0), ("60ms", 3), ("forever", 30)])
def test_the_actuator_holds_a_dead_nodes_command_as_long_as_it_is_told_to(hold, kept):
    run = dsst.simulate(small(events=[{"at": 50, "kill": [1]}], hold=hold))
    assert run.u[49] != 0
    assert_array_equal(run.u[50:, 0], [run.u[49, 0]] * kept + [0] * (30 - kept))
    assert_promise(run)
    assert (run.status[-1, 1:] == "tracking").all()


def test_a_lost_node_commands_nothing():
    spoof = {"at": 30, "spoof": [2, 3, 4], "attack": "random", "size": 5}
    run = dsst.simulate(small(events=[spoof], hold=0))
    lost = run.status[:, 0] == "lost"
    assert lost[-1] and not run.u[lost].any() and run.u[29].any()


def test_an_overtaken_command_is_dropped_and_the_limit_holds():
    link = {"latency": "40ms", "jitter": "40ms", "loss": 0.3, "duplicate": 0.3}
    run = dsst.simulate(small(200, link=link, limit=1.2, hold="forever"))
    acted = np.flatnonzero(run.command_age >= 0)
    source = acted - run.command_age[acted]
    assert (np.diff(source) >= 0).all() and (np.diff(source) > 1).any()
    assert_allclose(run.u[acted], commands(run)[source].clip(-1.2, 1.2), atol=1e-12)
    assert np.abs(run.u).max() == 1.2
    assert_promise(run)


@BOTH
def test_with_a_feedthrough_the_command_waits_a_tick_and_readings_follow_the_model(tracker):
    D = np.arange(1.0, 6)[:, None]
    run = dsst.simulate(small(tracker=tracker, plant={"D": D.tolist()}))
    assert_allclose(run.y, run.x @ C.T + run.u @ D.T, atol=1e-12)
    assert_allclose(run.u[40:], commands(run)[39:-1], atol=1e-12)
    assert_promise(run)
    assert suspects(run) == {()} and run.error[-1].max() < 1e-8


@BOTH
def test_a_kick_to_a_noiseless_plant_at_rest_stays_within_the_bound(tracker):
    case = small(tracker=tracker, plant={"x0": [0, 0]})
    run = dsst.simulate(case, controller=lambda tick, x: 1e3 / 3 * (tick > 50) - K @ x)
    assert_promise(run)
    assert (run.status[30:] == "tracking").all() and not run.suspected.any()


@BOTH
def test_the_pendulum_stays_up_through_a_spoof_kills_and_wifi(tracker):
    events = [SPOOF, {"at": 150, "kill": [4]}, {"at": 200, "restart": [4]}]
    changes = {"network.links": "wifi", "controller.link": "wifi", "estimator.tracker": tracker}
    run = dsst.simulate(pendulum(events, 450, **changes))
    assert_promise(run)
    assert np.abs(run.x[:, 2]).max() < UPRIGHT and abs(run.x[-1, 0] - 0.5) < 0.2
    assert (run.status[-1] == "tracking").all() and suspects(run) == {(1,)}
    assert "The loop holds" in run.summary()["verdict"]


def test_the_same_spoof_fells_it_under_the_undefended_estimator():
    assert np.abs(dsst.simulate(pendulum([], **UNDEFENDED)).x[:, 2]).max() < UPRIGHT
    run = dsst.simulate(pendulum(**UNDEFENDED))
    assert abs(run.x[-1, 2]) > np.pi and run.summary()["control"]["outcome"] == "diverges"


@pytest.mark.parametrize("tracker", ["mitra-sundaram", "median", "saturated"])
def test_the_rivals_are_told_the_input(tracker):
    case = small(150, tracker=tracker, plant={"A": [[0.98, 0.1], [0, 0.9]]}, reference=[1, 0])
    case["network"]["graph"] = "complete"
    run = dsst.simulate(case, force=True)
    assert abs(run.u[-1, 0]) > 0.1 and run.error[-1].max() < 0.01


def test_lqr_and_the_cost_against_python_control():
    Q, R = np.diag([2.0, 0.5]), 0.3
    run = dsst.simulate(case := small(gain=None, lqr={"Q": [2, 0.5], "R": R}))
    assert_allclose(dsst.load_scenario(case).controller.gain, control.dlqr(A, B, Q, R)[0])
    cost = np.mean([x @ Q @ x + R * u @ u for x, u in zip(run.x, run.u, strict=True)])
    assert run.summary()["control"]["cost"] == pytest.approx(cost)


def test_a_law_in_python_a_plug_in_and_a_gain_are_the_same_loop(tmp_path):
    (tmp_path / "my_law.py").write_text(
        "import numpy as np\n"
        "class Law:\n"
        f"    def __call__(self, tick, x): return -np.array({K.tolist()}).dot(x)\n"
    )
    expected = dsst.simulate(small()).u
    plugged = small(gain=None, law="my_law:Law") | {"plugin_path": str(tmp_path)}
    assert_array_equal(dsst.simulate(plugged).u, expected)
    open_loop = {key: value for key, value in small().items() if key != "controller"}
    for given in (open_loop, dsst.load_scenario(open_loop)):
        assert_array_equal(dsst.simulate(given, controller=lambda _, x: -K.dot(x)).u, expected)


def test_a_continuous_plants_idle_B_is_sampled_for_a_python_law():
    plant = {"continuous": True, "B": [[0], [1]], "x0": [1, 0]}
    scenario = dsst.load_scenario(document([[0, 1], [0, 0]], C, 1, ticks=50, plant=plant))
    run = dsst.simulate(scenario, controller=lambda tick, x: 1.0)
    assert_allclose(run.x[-1] - [[1, 0.02], [0, 1]] @ run.x[-2], [0.02**2 / 2, 0.02])


def test_a_recording_repeats_its_loop():
    run = dsst.simulate(pendulum(ticks=150, **{"controller.link": "cellular"}))
    assert_array_equal(dsst.simulate(run.to_scenario()).u, run.u)
    document = scenario_to_dict(pendulum())
    assert scenario_to_dict(dsst.load_scenario(document)) == document


@pytest.mark.parametrize(
    "law, words",
    [
        (lambda tick, x: x, "return a number for each of the plant's 1 inputs"),
        (lambda tick, x: 1 / 0, "ZeroDivisionError"),
        (K, "give a function of"),
    ],
)
def test_a_bad_law_is_named(law, words):
    with pytest.raises(dsst.InputError, match=words):
        dsst.simulate(small(), controller=law)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"controller.gain": [[1], [2]]}, "controller.gain: is 2 x 1.*transpose it"),
        ({"controller.gain": None}, "has no control law"),
        ({"controller.lqr": {}}, "has gain and lqr"),
        ({"controller.node": 9}, "controller.node"),
        ({"controller.reference": [1, 2, 3]}, "3 numbers, but the plant has 2 states"),
        ({"controller.limit": 0}, "make it positive"),
        ({"controller.cost": {"Q": [1, -1]}}, "positive semidefinite"),
        ({"controller.link": {"loss": 0.1, "between": [1, 2]}}, "is one link"),
        ({"controller": {"lqr": {}}, "plant.B": [[1], [-0.3]]}, "no stabilising solution"),
        ({"plant.B": None}, "needs plant.B"),
        ({"plant.live": True}, "feed"),
        ({"plant.log": np.zeros((80, 5))}, "cannot act on a recording"),
    ],
)
def test_a_bad_controller_is_refused(changes, words):
    with pytest.raises(dsst.InputError, match=words):
        dsst.load_scenario(small(), changes)


def test_an_lqr_solution_is_checked_by_its_residual(monkeypatch):
    """Twice the true solution gives a gain that stabilises too."""
    solve = scipy.linalg.solve_discrete_are
    monkeypatch.setattr(scipy.linalg, "solve_discrete_are", lambda *given: 2 * solve(*given))
    with pytest.raises(dsst.InputError, match="does not satisfy Riccati's equation"):
        dsst.load_scenario(small(gain=None, lqr={"Q": 1, "R": 1}))


def test_check_warns_of_a_gain_with_the_wrong_sign():
    assert "does not make every mode decay" in " ".join(dsst.check(small(gain=-K)).notes)


def test_the_tape_keeps_the_newest_inputs_whatever_the_overlap():
    tape = inputs.AppliedInput({"kind": "told", "peak": [1.0]})
    u = np.arange(1.0, 3 * inputs.KEPT)[:, None]
    for start in range(0, len(u), 1000):
        tape.extend(max(0, start - 7), u[max(0, start - 7) : start + 1000])
        tape.extend(max(0, start - 9), u[max(0, start - 9) : start])
    expected = np.vstack([[[0]], u[-inputs.KEPT :], [[0]]])
    assert_array_equal(tape.between(len(u) - inputs.KEPT - 1, len(u) + 1), expected)


@pytest.mark.parametrize(
    "hidden, told, unit, tracks",
    [
        (0.3, False, 1, True),
        (0.999, False, 1, False),
        (0.999, True, 1, True),
        (0.9, True, 1e4, True),
    ],
)
def test_a_late_node_never_guesses_what_forgotten_inputs_did(
    monkeypatch, hidden, told, unit, tracks
):
    """A third state that no sensor sees, and a node that starts after the tape has moved on.

    A plant of an earlier release tells no response. With a large `unit` the design is balanced.
    """
    for module in (inputs, drive):
        monkeypatch.setattr(module, "KEPT", 128)
    plant = {
        "A": [[1.02, 0.1, 0], [0, 0.99, 0], [unit - 1, 0, hidden]],
        "B": [[0], [0.1], [1]],
        "C": np.hstack([C, np.zeros((5, 1))]),
        "x0": [1, 0, 0],
        "x0_limit": 2,
    }
    case = small(400, plant=plant, gain=[[1.5, 2.5, 0]], reference=[1, 0, 0])
    run, design = dsst.simulate(case), make_plan(dsst.load_scenario(case)).design
    model = load_model(design.to_bytes())
    applied = PlantInput(dsst.load_scenario(case))
    for tick in range(300):
        applied.settle(tick, run.u[tick])
    responses = applied.history.responses_since(0) if told else ()
    model.design.signal.extend(300 - 128, run.u[300 - 128 : 300], responses)
    bench = Bench(model, 300)
    for tick in range(300, 400):
        with np.errstate(all="ignore"):
            report, *_ = bench.tick(tick, run.y[tick])
        model.design.signal.extend(tick, run.u[[tick]])
        if report.status in (Status.TRACKING, Status.COASTING):
            assert np.linalg.norm(report.estimate - run.x[tick]) <= report.bound
    assert (report.status == Status.TRACKING) == tracks
    assert "cannot track" not in " ".join(dsst.check(case).notes)


def test_check_says_that_paper_needs_all_inputs_on_a_mode_that_does_not_decay():
    case = small(tracker="paper", plant={"A": [[1, 0.1], [0, 0.99]]})
    assert "cannot track" in " ".join(dsst.check(case).notes)
