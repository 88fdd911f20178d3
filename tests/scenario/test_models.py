"""Feedthrough, offsets, unknown inputs, exchanges and the choice of tracker."""

import dataclasses
import json

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import io, signal

from dsst_agents.errors import InputError
from dsst_agents.scenario import dump_scenario, json_schema, load_scenario, scenario_to_dict

B = np.array([[1.0, 0], [0, 2], [1, 1]])
D = np.arange(8.0).reshape(4, 2)
ON = {"kind": "constant", "value": 1}
UNKNOWN = {"B": B, "step": 0.1}
FULL = {
    "plant": {
        "dt": 0.1,
        "continuous": True,
        "A": [[0, 1], [-3, -0.1]],
        "B": [[0], [1]],
        "C": [[1, 0], [0, 1], [1, 1]],
        "D": [[0.1], [0], [1 / 3]],
        "offset": [20.1, 0, -1 / 7],
        "input": ON,
        "noise": {
            "measurement_covariance": [[0.333, 0.667, 0], [0.667, 1.33, 0], [0, 0, 1e-9]],
            "process_covariance": [[2e-6, 1e-6], [1e-6, 3e-6]],
            "calibration": [0.1, 0, 0.3],
            "gain": ["1%", 0.02, "0.7%"],
        },
        "unknown_input": {
            "B": [[0, 1], [1, 0]],
            "D": [[0, 0], [1, 0], [0, 0.3]],
            "step": [0.1, 1 / 3],
            "actual": {"kind": "table", "values": [[1, 2], [3, 4]], "after": "repeat"},
        },
    },
    "network": {"graph": "ring", "exchanges": 3},
    "security": {"max_attacked": 1},
    "estimator": {"tracker": "auto"},
}


@pytest.mark.parametrize(
    "given",
    [D, "[0 1; 2 3; 4 5; 6 7]", "D.csv", "m.npz", "m.mat", "struct.mat", "struct.mat:sys.D"],
    ids=lambda given: given if isinstance(given, str) else "array",
)
def test_feedthrough_in_every_form(load, given):
    model = {"A": np.eye(3), "B": B, "D": D}
    np.savetxt("D.csv", D, delimiter=",")
    np.savez("m.npz", **model)
    io.savemat("m.mat", model)
    io.savemat("struct.mat", {"sys": model})
    assert_array_equal(load(plant__B=B, plant__D=given, plant__input=ON).D, D)


@pytest.mark.parametrize("zero", [None, 0, [[0]], 0 * D, "zero.mat"])
def test_a_zero_feedthrough_is_none(load, zero):
    io.savemat("zero.mat", {"B": B, "D": 0})
    assert load(plant__B=B, plant__D=zero, plant__input=ON).D is None


def test_feedthrough_without_B_or_without_an_input(load):
    scenario = load(plant__D=[1, 2, 3, 4], plant__input=ON)
    assert (scenario.B.tolist(), scenario.D.tolist()) == ([[0]] * 3, [[1], [2], [3], [4]])
    idle = load(plant__D=D)
    assert (idle.D, idle.B.shape) == (None, (3, 0))
    assert idle.notes == ("plant.D is not used, because there is no plant.input",)
    assert not load(plant__D=0).notes


def test_replacing_the_sensors_of_a_system_with_feedthrough(load, refusal):
    system = signal.StateSpace(np.eye(3), B, np.ones((4, 3)), D, dt=0.1)
    plant = {"system": system, "C": np.eye(3), "input": ON}
    assert "give D with a row per row of C, or 0" in refusal(plant=plant)
    assert load(plant=plant | {"D": 0}).D is None
    assert_array_equal(load(plant=plant | {"D": D[:3]}).D, D[:3])
    assert load(plant=plant | {"input": None}).D is None


def test_a_feedthrough_needs_the_last_ticks_input(load, refusal):
    table = {"plant__B": B, "plant__input": np.ones((5, 2)), "ticks": 6}
    assert load(**table).ticks == 6
    assert "plant.input has 5 rows" in refusal(**table, plant__D=D)


def test_offsets(load):
    assert load(plant__offset=-2).offset.tolist() == [-2] * 4
    assert load(plant__offset=[1, 0, 3, 4]).offset.tolist() == [1, 0, 3, 4]
    assert load(plant__offset=[0, 0, 0, 0]).offset is load().offset is None


def test_an_unknown_input_is_sampled_with_the_plant(load):
    A = np.array([[0, 1, 0], [-4, -1, 2], [0, 0, -3.0]])
    plant = {"plant__A": A, "plant__continuous": True}
    scenario = load(**plant, plant__unknown_input=UNKNOWN | {"D": D})
    unknown = scenario.unknown_input
    assert_allclose(unknown.B, signal.cont2discrete((A, B, scenario.C, D), 0.02)[1])
    assert_equal((unknown.D, unknown.step, unknown.actual), (D, [0.1, 0.1], None))
    assert_array_equal(scenario.A, load(**plant).A)


def test_an_unknown_input_needs_only_one_of_B_and_D(load):
    assert_array_equal(load(plant__unknown_input=UNKNOWN).unknown_input.D, 0 * D)
    assert_array_equal(load(plant__unknown_input={"D": D, "step": 1}).unknown_input.B, 0 * B)
    assert "no effect: 2" in load(plant__unknown_input={"B": B * [1, 0], "step": 1}).notes[0]


def test_a_table_of_actual_values_ends_a_simulation_only(load, refusal):
    np.savez("m.npz", input=np.zeros((9, 2)), actual=np.ones((5, 2)))
    unknown = {"plant__unknown_input": UNKNOWN | {"actual": "m.npz"}}
    assert load(**unknown).ticks == 5
    assert "plant.unknown_input.actual has 5 rows" in refusal(**unknown, ticks=50)
    logged, live = load(**unknown, plant__log=np.ones((20, 4))), load(**unknown, plant__live=True)
    assert (logged.ticks, live.ticks) == (20, None)
    assert all("actual is not used" in scenario.notes[0] for scenario in (logged, live))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": B, "D": D.T}, "plant.D: D is 2 x 4, but C has 4 rows and B has 2 columns; transp"),
        ({"B": B, "D": 1}, "give 4 x 2, or 0 for none"),
        ({"D": D[:3]}, "D has 3 rows but C has 4; give it a row per row of C"),
        ({"D": 0, "input": ON}, "plant.B: is missing, and input needs it"),
        ({"offset": [1, 2]}, "plant.offset: has 2 numbers; give one for all, or 4"),
        ({"unknown_input": {"step": 1}}, "unknown_input.B: is missing; give a column per"),
        ({"unknown_input": {"B": B}}, "unknown_input.step: is missing; add it"),
        ({"unknown_input": UNKNOWN | {"step": [1, 0]}}, "step: must be above 0, not 0"),
        ({"unknown_input": UNKNOWN | {"step": [1, 1, 1]}}, "3 numbers for 2 unknown inputs"),
        ({"unknown_input": UNKNOWN | {"B": B.T}}, "unknown_input.B: B has 2 rows"),
        ({"unknown_input": UNKNOWN | {"D": D[:, :1]}}, "unknown_input.D: D is 4 x 1"),
        ({"unknown_input": UNKNOWN | {"actual": {}}}, "unknown_input.actual.kind: is missing"),
    ],
)
def test_bad_models(refusal, changes, message):
    assert message in refusal(**{f"plant__{key}": value for key, value in changes.items()})


def test_exchanges(load, refusal):
    assert (load().exchanges, load(network__exchanges=64).exchanges) == (1, 64)
    assert "network.exchanges: must be at least 1" in refusal(network__exchanges=0)
    assert "above the limit of 64" in refusal(network__exchanges=65)


@pytest.mark.parametrize(
    "cause",
    [
        {"plant__noise__process": [0, 1e-9, 0]},
        {"plant__noise__process_covariance": np.eye(3)},
        {"plant__noise__measurement_covariance": np.eye(4)},
        {"plant__noise__calibration": 0.1},
        {"plant__noise__gain": "1%"},
        {"plant__unknown_input": UNKNOWN},
    ],
)
def test_auto_picks_kalman_unless_consensus_is_tuned(load, cause):
    assert load(**cause).tracker == "kalman"
    assert load(**cause, estimator={"tracker": "auto", "window": "auto"}).tracker == "kalman"
    assert load(**cause, estimator__tracker="paper").tracker == "paper"
    for tuned in ({"window": 9}, {"rows": 2}, {"decoder": "numpy:clip"}):
        assert load(**cause, estimator=tuned).tracker == "consensus"


def test_auto_picks_consensus_for_an_exact_model(load):
    noise = {"measurement": 1, "process": 0, "calibration": 0, "gain": "0%"}
    scenario = load(plant__noise=noise, plant__D=D, plant__input=ON, plant__offset=1)
    assert scenario.tracker == "consensus"


def test_kalman_notes_the_settings_that_it_ignores(load):
    scenario = load(estimator={"tracker": "kalman", "window": 9, "rows": "auto"})
    assert scenario.notes == ("estimator.window is not used, because the tracker is kalman",)


def test_round_trip_is_exact(tmp_path, write):
    scenario = load_scenario(FULL)
    exported = scenario_to_dict(scenario)
    assert exported["estimator"]["tracker"] == "kalman"
    for document in (FULL, exported):
        jsonschema.validate(document, json_schema())
    as_json = json.loads(json.dumps(exported, allow_nan=False))
    for copied in (as_json, tmp_path / write("s.yaml", dump_scenario(exported))):
        again = dataclasses.replace(
            load_scenario(copied),
            **{key: getattr(scenario, key) for key in ("source", "notes", "plugin_path")},
        )
        assert_equal(dataclasses.asdict(again), dataclasses.asdict(scenario))


def test_an_export_has_no_key_that_the_scenario_does_not_use(load):
    exported = scenario_to_dict(load())
    assert exported["plant"].keys() == {"dt", "A", "C", "x0", "x0_limit", "noise"}
    assert exported["plant"]["noise"] == {"measurement": 0, "process": 0}
    assert exported["network"].keys() == {"graph"}


@pytest.mark.filterwarnings("error")
def test_any_value_is_read_or_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    junk = [None, True, -1, 0, 10**400, 1e308, np.nan, "", "%", "x%", "\0", [], [[]], [None], {}]
    junk += [["1%", []], [{}], {"file": 1}, np.zeros(0), np.zeros((2, 2)), np.full((2, 2), 1e308)]
    junk += [[[1e-320, 1e308], [1e308, 1e-320]], [[0, 1e-320], [1e-320, 0]], -np.eye(2)]
    keys = ["D", "offset", "unknown_input"]
    keys += [f"{name}.{key}" for name in ("noise", "unknown_input") for key in FULL["plant"][name]]
    refused = 0
    for key in keys:
        for value in junk:
            try:
                scenario = load_scenario(FULL, {f"plant.{key}": value})
            except InputError:
                refused += 1
            else:
                json.dumps(scenario_to_dict(scenario), allow_nan=False)
    assert refused > 200
