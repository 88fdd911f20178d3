"""What `plant.actual` simulates, in each of its forms."""

import json
import re

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from dsst_agents.errors import InputError
from dsst_agents.planning import make_plan
from dsst_agents.scenario import dump_scenario, scenario_to_dict
from launcher.deploy.portable import shared_with_nodes
from tests.actual.support import NOISE, SINE, A, B, C, case, truth, written

control = pytest.importorskip("control")

DRIVEN = {"B": B, "input": SINE}
SPRING, STIFFER = np.array([[0, 1], [-4, -0.1]]), np.array([[0, 1], [-5, -0.2]])
CONTINUOUS = {**DRIVEN, "A": SPRING, "continuous": True}


def assert_moves(found, A, B):
    assert_allclose(found["x"][1:], found["x"][:-1] @ A.T + found["u"][:-1] @ B.T, atol=1e-9)


def test_matrices_in_every_form(tmp_path):
    np.savetxt(tmp_path / "true_A.csv", 0.9 * A, delimiter=",")
    np.savez(tmp_path / "true.npz", A=A, C=2 * C)
    (tmp_path / "s.yaml").write_text(dump_scenario(written(None, plant=DRIVEN)))
    given = {"A": "true_A.csv", "B": "[0; 0.3]", "C": "true.npz", "D": [1, 2, 3, 4, 5]}
    changes = {f"plant.actual.{key}": value for key, value in given.items()}
    found = truth(dsst.load_scenario(tmp_path / "s.yaml", changes))
    assert_moves(found, 0.9 * A, 3 * B)
    assert_allclose(found["y"], found["x"] @ (2 * C).T + found["u"] * given["D"], atol=1e-12)


def test_a_continuous_A_is_sampled_with_the_models_inputs():
    E, load = np.array([[1.0], [0.5]]), {"kind": "constant", "value": 2}
    plant = CONTINUOUS | {"unknown_input": {"B": E, "step": 1, "actual": load}}
    found = truth(case({"A": STIFFER}, plant=plant))
    Ad, Bd, *_ = signal.cont2discrete((STIFFER, np.hstack([B, E]), C, np.zeros((5, 2))), 0.02)
    assert_moves(found | {"u": np.hstack([found["u"], found["d"]])}, Ad, Bd)


def test_the_model_as_a_function_gets_the_models_noise_and_inputs():
    plant = DRIVEN | {"D": [1, 0, 0, 0, 2], "offset": 3}
    plant["unknown_input"] = {"B": [1, 0], "D": [0, 1, 0, 0, 0], "step": 0.1}
    noise = NOISE | {"gain": "1%", "calibration": 0.1}
    plain = truth(case(None, 70, noise, plant))
    found = truth(case(lambda tick, x, u: A @ x + B @ u, 70, noise, plant))
    for key in "xyud":
        assert_allclose(found[key], plain[key], atol=1e-12)
    assert not found["excess"].any()


def test_functions_get_the_tick_the_state_and_the_input():
    def step(tick, x, u):
        x += [np.sin(tick), u[0]]  # in place, as users will
        return x

    functions = {"step": step, "read": lambda tick, x, u: [tick, *x, u[0], 7]}
    found = truth(case(functions, plant=DRIVEN | {"offset": 1}))
    ticks = np.arange(60)
    assert_allclose(np.diff(found["x"], axis=0), np.c_[np.sin(ticks), found["u"]][:-1], atol=1e-12)
    assert_array_equal(found["y"], np.c_[ticks, found["x"], found["u"], np.full(60, 7)])


def test_a_class_starts_afresh_in_each_run():
    class Counter:
        count = 0

        def __call__(self, tick, x, u):
            self.count += 1
            return [self.count, 0]

    scenario = case(Counter)
    assert truth(scenario)["x"][-1, 0] == truth(scenario)["x"][-1, 0] == 59


@pytest.mark.parametrize("retraced", [False, True])
def test_in_a_loop_the_readings_get_the_last_input(retraced):
    actual = {"read": lambda tick, x, u: np.full(5, u[0])}
    environment = Environment(case(actual, plant={"B": B}, controller={"gain": [1, 1]}))
    for tick in range(4):
        u = np.array([tick + 1.0])
        assert environment.step(u if retraced else None).y[0] == tick
        environment.close(None if retraced else u)


SAMPLED = signal.cont2discrete((STIFFER, 2 * B, C, np.zeros((5, 1))), 0.02)[:2]


def nonlinear(A, B, **options):
    sizes = {"states": 2, "inputs": 1, "outputs": 5}
    return control.nlsys(
        lambda t, x, u, _: A @ x + B @ u, lambda t, x, u, _: 3 * C @ x, **sizes, **options
    )


@pytest.mark.parametrize("model", [DRIVEN, CONTINUOUS], ids=["discrete", "continuous"])
@pytest.mark.parametrize(
    "system",
    [
        control.ss(STIFFER, 2 * B, 3 * C, 0),
        control.ss(*SAMPLED, 3 * C, 0, dt=0.02),
        signal.StateSpace(STIFFER, 2 * B, 3 * C, np.zeros((5, 1))),
        nonlinear(STIFFER, 2 * B),
        nonlinear(*SAMPLED, dt=True),
    ],
    ids=["linear", "linear-discrete", "scipy", "nonlinear", "nonlinear-discrete"],
)
def test_a_system_keeps_its_own_time_base(system, model):
    found = truth(case(system, 20, plant=model))
    assert_moves(found, *SAMPLED)
    assert_allclose(found["y"], 3 * found["x"] @ C.T, atol=1e-12)


def test_a_nonlinear_system_against_its_closed_form():
    system = control.nlsys(lambda t, x, u, _: [-(x[0] ** 3), np.cos(t)], states=2, inputs=1)
    found, t = truth(case(system)), 0.02 * np.arange(60)
    assert_allclose(found["x"], np.c_[(1 + 2 * t) ** -0.5, np.sin(t)], atol=1e-8)
    assert_allclose(found["y"], found["x"] @ C.T)  # it has no outputs, so the sensors stay


def test_an_idle_input_is_zero_until_a_controller_drives_it():
    two = {"B": np.hstack([B, B])}
    scenario = case(lambda tick, x, u: 0.5 * x + u, 30, NOISE, two)
    again = dsst.load_scenario(scenario_to_dict(scenario))
    assert_array_equal(truth(again)["x"], truth(scenario)["x"])
    assert np.isfinite(dsst.simulate(case({"A": A}, 30, NOISE, two)).corrected[-1]).all()
    driven = dsst.simulate(case({"B": 2 * two["B"]}, 30, None, two), controller=lambda *_: [1, 2])
    assert driven.u.any()
    assert_moves(vars(driven), A, 2 * two["B"])


def test_export_and_reload_change_no_bit(tmp_path):
    plant = CONTINUOUS | {"unknown_input": {"B": [1, 0], "step": 0.1}}
    scenario = case({"A": STIFFER, "C": C / 3}, 40, NOISE, plant)
    run = dsst.simulate(scenario)
    run.save(tmp_path / "again.yaml")
    for copy in (tmp_path / "again.yaml", json.loads(json.dumps(scenario_to_dict(scenario)))):
        found = truth(dsst.load_scenario(copy))
        for key in ("x", "y", "excess"):
            assert_array_equal(found[key], getattr(run, key))


def test_the_truth_stays_when_the_model_is_varied():
    scenario = case({"A": A})
    varied = dsst.load_scenario(scenario, {"plant.A": 0.9 * A})
    assert_array_equal(truth(varied)["x"], truth(scenario)["x"])


@pytest.mark.parametrize("tracker", ["kalman", "consensus"])
def test_the_design_holds_nothing_of_the_truth(tracker):
    def design(actual):
        return make_plan(case(actual, noise=NOISE, estimator={"tracker": tracker})).design

    plain = design(None).to_bytes()
    assert design({"A": 2 * A, "C": 5 * C}).to_bytes() == plain
    assert design(lambda tick, x, u: 1 / 0).to_bytes() == plain


@pytest.mark.parametrize(
    ("actual", "plant", "message"),
    [
        ({"A": [[1]]}, {}, "plant.actual.A: is 1 x 1, but the model's is 2 x 2"),
        ({"C": C.T}, {}, "transpose it"),
        ({"B": B}, {}, "the model has no such input; give plant.B too"),
        ({"A": A, "step": "math:hypot"}, {}, "plant.actual.step: takes the place of A"),
        ({"step": "nowhere:step"}, {}, "plant.actual.step: cannot load nowhere:step"),
        ({"read": lambda x: x}, {}, "cannot be called with (tick, x, u)"),
        ("true_A.csv", {}, "expected matrices, as in {A: true_A.csv}"),
        ({"A": A}, {"live": True}, "plant.actual: describes a simulated plant"),
        ({"A": A}, {"log": np.ones((60, 5))}, "samples come from plant.log"),
        (control.tf([1], [1, 1]), {}, "a transfer function has no states"),
        (control.ss(-1, 1, 1, 0), {}, "the system has 1 state, and the model 2"),
        (control.ss(A, B, [1, 0], 0), {}, "the system has 1 output, but C has 5 rows"),
        (control.ss(A, np.eye(2), C, 0), DRIVEN, "the system has 2 inputs, and the model 1"),
        (nonlinear(A, B, dt=0.1), {}, "the system's period is 0.1 s, but plant.dt is 0.02 s"),
        (nonlinear(A, B, dt=None), {}, "has no time base"),
    ],
)
def test_what_cannot_be_simulated_is_refused(actual, plant, message):
    with pytest.raises(InputError, match=re.escape(message)):
        case(actual, plant=plant)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError: division by zero"),
        (lambda: None, "must return 2 real numbers, one per state"),
        (lambda: [1, 2, 3], "returned an array of shape (3,)"),
        (lambda: [1, [2, 3]], "must return 2 real numbers"),
        (lambda: [1j, 0], "must return 2 real numbers"),
        (lambda: [0, np.nan], "returned nan in entry 2"),
    ],
)
def test_a_failing_step_is_named_with_its_tick(result, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        dsst.simulate(case(lambda tick, x, u: result() if tick == 3 else x[:, None]))
    assert "at tick 3, with x = [1, 0]" in str(caught.value)
    assert "plant.actual.step" in str(caught.value)


def test_a_system_that_cannot_be_integrated_says_so():
    system = control.nlsys(lambda t, x, u, _: [np.nan, 0], states=2, inputs=0)
    with pytest.raises(InputError, match=r"dx/dt is \[nan, 0\]"):
        truth(case(system))


def test_a_plant_that_overflows_gets_a_verdict():
    summary = dsst.simulate(case(lambda tick, x, u: 1e30 * x, 30, NOISE)).summary()
    assert summary["rating"] == "bad"
    assert summary["beyond_model"][0]["from"] == 1
    json.dumps(summary, allow_nan=False)


def test_a_snapshot_holds_the_true_plant():
    environment = Environment(case(nonlinear(STIFFER, B), noise=NOISE, plant=DRIVEN))
    for _ in range(5):
        environment.step()
    ours, theirs = (
        each.step() for each in (cloudpickle.loads(cloudpickle.dumps(environment)), environment)
    )
    assert_array_equal(np.r_[ours.x, ours.excess], np.r_[theirs.x, theirs.excess])


def test_a_module_that_the_nodes_need_too_is_found(tmp_path):
    for name in ("both", "truth_only"):
        (tmp_path / f"{name}.py").write_text("step = lambda t, x, u: x\nlaw = lambda t, x: [0]\n")
    more = {"plant": {"B": B}, "controller": {"law": "both:law"}, "plugin_path": [str(tmp_path)]}
    assert shared_with_nodes(case("both:step", **more)) == ["both"]
    assert shared_with_nodes(case("truth_only:step", **more)) == []
