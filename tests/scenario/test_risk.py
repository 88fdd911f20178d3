"""The risk, the false alarms, the alert limit and the drift."""

import pytest

from dsst_agents.scenario import bundled, load_scenario
from dsst_agents.scenario.export import dump_scenario, scenario_to_dict

FILE = """
plant: {dt: 1, A: 1, C: [[1], [1], [1]], noise: {measurement: 0.1, drift: 0}}
network: {graph: ring}
security: {max_attacked: 1, risk: 1e-7, false_alarms: 0.01%, alert_limit: 5e-1}
"""


def settings(scenario):
    return scenario.risk, scenario.false_alarms, scenario.alert_limit, scenario.drift


def test_they_are_read_as_people_type_them_and_survive_an_export(write, tmp_path):
    scenario = load_scenario(tmp_path / write("a.yaml", FILE))
    again = load_scenario(tmp_path / write("b.yaml", dump_scenario(scenario_to_dict(scenario))))
    assert settings(scenario) == settings(again) == (1e-7, 1e-4, 0.5, 0)


def test_defaults_are_not_exported(load):
    scenario = load(plant__noise__drift=1)
    assert settings(scenario) == settings(load()) == (None, None, None, 1)
    exported = scenario_to_dict(scenario)
    assert exported["security"] == {"max_attacked": 1}
    assert "drift" not in exported["plant"]["noise"]


@pytest.mark.parametrize("key", ["risk", "false_alarms"])
def test_the_range_of_a_chance(load, refusal, key):
    for given, read in (("1e-100", 1e-100), ("50%", 0.5)):
        assert getattr(load(**{f"security__{key}": given}), key) == read
    for given, message in (
        (0, "must be at least 1e-100, not 0"),
        ("1e-101", "must be at least 1e-100, not '1e-101'"),
        ("1e-999", "must be at least 1e-100, not '1e-999'"),
        (0.999, "must be at most 0.5, not 0.999"),
        (7, "must be at most 0.5, not 7"),
        (-1e-7, "expected a chance"),
        ("low", "expected a chance"),
        (True, "expected a chance"),
        (float("nan"), "expected a finite number"),
    ):
        assert f"security.{key}: {message}" in refusal(**{f"security__{key}": given})


@pytest.mark.parametrize(
    ("key", "given", "message"),
    [
        ("security.alert_limit", 0, "must be above 0"),
        ("security.alert_limit", "inf", "expected a finite number"),
        ("plant.noise.drift", -1, "must be 0 or more"),
        ("plant.noise.drift", [1, 2], "expected a number"),
        ("plant.noise.drift", "1%", "expected a number"),
    ],
)
def test_bad_sizes(refusal, key, given, message):
    assert f"{key}: {message}" in refusal(**{key: given})


@pytest.mark.parametrize("drift", [0, 3])
def test_drift_does_not_choose_the_tracker(load, drift):
    assert load(plant__noise={"measurement": 1, "drift": drift}).tracker == "consensus"
    assert load(plant__noise={"process": 1, "drift": drift}).tracker == "kalman"


def test_bundled_sensors_do_not_drift():
    scenarios = [load_scenario(name) for name, _ in bundled.bundled_scenarios()]
    noisy = [scenario for scenario in scenarios if scenario.measurement_noise.any()]
    assert {scenario.drift for scenario in noisy} == {0}
