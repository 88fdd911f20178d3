"""`plant.source` and `output` in a scenario, and in what is deployed from it."""

import json
import os
from datetime import datetime

import pytest
import yaml

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.runtime.folder import load_role
from dsst_agents.scenario import scenario_to_dict
from dsst_agents.scenario.sensing import output_settings, source_settings
from launcher.deploy.volumes import fill_volumes
from tests.deploy.hands import command
from tests.sensing.support import DT, LABELS, Site, oscillator

MQTT = {"mqtt": "mqtt://broker", "topic": "site/{label}"}


def topics(document):
    settings = source_settings(dsst.load_scenario(document))
    return [[channel["topic"] for channel in each["channels"]] for each in settings]


def test_topics_come_from_labels_readings_or_numbers():
    assert topics(oscillator(MQTT)) == [[f"site/{label}"] for label in LABELS]
    plant = {"sensors": [[1, 2], [3], [4], [5], []], "names": {"readings": list("abcde")}}
    document = oscillator(MQTT | {"topic": "{label}/{reading}"}, plant=plant)
    document["network"] = {"graph": "ring"}
    assert topics(document) == [["1/a", "1/b"], ["c/c"], ["d/d"], ["e/e"], []]


def test_a_label_stays_text():
    labels = ["{node}", "../up", "a b", "é", "$HOME"]
    document = oscillator(MQTT, output={"file": "out/{label}.jsonl"})
    document["network"]["labels"] = labels
    assert topics(document) == [[f"site/{label}"] for label in labels]
    files = [each["file"] for each in output_settings(dsst.load_scenario(document))]
    assert files == [f"out/{name}.jsonl" for name in ("_node_", "___up", "a_b", "é", "_HOME")]
    document["network"]["labels"][2] = "#"
    with pytest.raises(dsst.InputError, match="node 3 would have the topic 'site/#'"):
        dsst.load_scenario(document)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("stdn", "did you mean 'stdin'"),
        ("mqtt://broker", 'write it as {mqtt: "mqtt://HOST"'),
        ({}, "exactly one of plugin, mqtt and stdin"),
        (MQTT | {"stdin": True}, "exactly one of"),
        ({"mqtt": "mqtt://broker"}, "needs both mqtt and topic"),
        (MQTT | {"mqtt": "broker:1883"}, "write the broker as mqtt://HOST:1883"),
        (MQTT | {"mqtt": "mqtt://broker:99999"}, "write the broker as"),
        (MQTT | {"mqtt": "mqtt://broker/site"}, "write the broker as"),
        (MQTT | {"topic": "site/+"}, "MQTT allows no '+'"),
        (MQTT | {"topic": "site/{lable}"}, "did you mean 'label'"),
        (MQTT | {"topic": "site"}, "nodes 1 and 2 would both read 'site'"),
        (MQTT | {"skew": "20ms"}, "may be 1.15 ticks from its tick"),
        ({"plugin": "nowhere:read"}, "cannot load nowhere:read"),
        ({"plugin": "math:sqrt"}, "cannot be called with (node, tick)"),
        ({"plugin": "math:atan2", "field": "t"}, "is for mqtt and stdin"),
        ({"plugin": lambda node, tick: 1}, "put it in a module"),
    ],
)
def test_a_bad_source_is_named(source, cause):
    with pytest.raises(dsst.InputError) as error:
        dsst.load_scenario(oscillator(source))
    assert cause in str(error.value) and "plant.source" in str(error.value)


@pytest.mark.parametrize(
    "source",
    [
        *(MQTT | {"mqtt": f"{s}anna:hunter2@broker"} for s in ("mqtt://", "tcp://", "")),
        MQTT | {"mqtt": "mqtt://anna:hunter2/#@broker"},
        MQTT | {"password": "hunter2"},
    ],
)
def test_a_password_is_refused_and_not_repeated(source):
    with pytest.raises(dsst.InputError, match="DSST_MQTT_PASSWORD") as error:
        dsst.load_scenario(oscillator(source))
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"events": [{"at": 5, "spoof": [1]}]},
            "events: cannot go with plant.source, since no pro",
        ),
        ({"controller": {"gain": [1, 1]}, "plant.B": [1, 0]}, "takes commands to an actuator"),
        ({"network.links": "wifi"}, "the links are real"),
        ({"network.samples": {"loss": 0.1}}, "the delays are real"),
        ({"plant.actual": {"A": [[1, 0], [0, 1]]}}, "but samples come from plant.source"),
        ({"plant.live": True}, "the readings come from the sensors"),
        ({"plant.log": [[0] * 5]}, "the readings come from the sensors"),
        ({"plant.log_format": {"inputs": ["pump"]}}, "no node is told those inputs"),
        ({"plant.log_format": {"unwrap": {"north": 360}}}, "would count different turns"),
        ({"output": MQTT}, "'site/north' is a sensor's"),
        ({"network.links": "wifi", "plant.live": True}, "The same goes for network.links"),
    ],
)
def test_check_refuses_what_needs_a_simulated_plant(tmp_path, changes, cause):
    (path := tmp_path / "site.yaml").write_text(json.dumps(oscillator(MQTT)))
    with pytest.raises(dsst.InputError) as error:
        command("check", path, *(f"--set={key}={json.dumps(it)}" for key, it in changes.items()))
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["simulate", "--ticks", 5], "real sensors cannot be simulated"),
        (["run", "--clock", "lockstep"], "leave out --clock"),
        (["run", "--speed", "auto"], "leave out --speed"),
        (["run", "--set", "plant.source=stdin"], "PROGRAM | dsst node DIR"),
        (["compose", "-o", "out", "--set", "plant.source=stdin"], "no standard input"),
        (["compose", "-o", "out", "--set", "output={file: a}"], "the containers are read-only"),
        (["compose", "-o", "out", "--set", "plant.source.mqtt=mqtt://localhost"], "that container"),
        (["compose", "-o", "out", "--set", "plant.source=", "--no-monitor"], "see plant.source"),
        (["play", "--mqtt", "mqtt://localhost", "--topic", "{node}"], "plant.source=null"),
    ],
)
def test_commands_refuse_what_they_cannot_do(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.yaml").write_text(json.dumps(oscillator(MQTT)))
    with pytest.raises(dsst.InputError) as error:
        command(words[0], "site.yaml", *words[1:])
    assert cause in str(error.value) and os.listdir() == ["site.yaml"]


def test_a_source_replaces_a_log_and_keeps_its_missing_values():
    logged = {"log": [[0] * 5], "log_format": {"missing": {"east": [-127]}}, "start": "2020-01-01"}
    scenario = dsst.load_scenario(oscillator(None, plant=logged), {"plant.source": MQTT})
    assert (scenario.log, scenario.ticks, scenario.start) == (None, None, None)
    missing = [each["channels"][0]["missing"] for each in source_settings(scenario)]
    assert missing == [[], [-127], [], [], []] and scenario.tracker == "kalman"


@pytest.mark.parametrize("source", ["stdin", MQTT | {"time": "t"}, {"plugin": "math:atan2"}])
def test_a_written_scenario_reads_the_same(source):
    document = oscillator(source, output="stdout", plant={"start": "2027-01-01 12:00"})
    scenario = dsst.load_scenario(document)
    again = dsst.load_scenario(json.loads(json.dumps(scenario_to_dict(scenario))))
    assert (again.sensor_source, again.output) == (scenario.sensor_source, scenario.output)
    assert again.start.tzinfo and again.start.timestamp() == datetime(2027, 1, 1, 12).timestamp()
    assert scenario.timing_error == (1 if source == "stdin" else 0.75)
    assert dsst.simulate(dsst.load_scenario(scenario, {"plant.source": None}), ticks=3).ticks == 3


def test_a_deployment_fixes_one_start_and_holds_no_credential(tmp_path, monkeypatch):
    monkeypatch.setenv("DSST_MQTT_PASSWORD", "hunter2")
    site = Site(tmp_path, oscillator(MQTT), monitor=True)
    roles = [load_role(path) for path in site.folder.iterdir() if path.is_dir()]
    ((_, start, period, end),) = {tuple(role.settings["schedule"]) for role in roles}
    assert (period, end) == (DT, None) and start / DT == pytest.approx(round(start / DT), abs=1e-4)
    assert not any("plant" in role.addresses for role in roles)
    assert not any(b"hunter2" in path.read_bytes() for path in site.folder.rglob("*.*"))
    assert not load_role(site.folder / "node-1").settings["output"]["stdout"]


@pytest.mark.parametrize("swarm", [False, True])
def test_containers_reach_the_broker_and_need_no_monitor(tmp_path, swarm):
    (path := tmp_path / "site.yaml").write_text(json.dumps(oscillator(MQTT)))
    command("compose", path, "-o", tmp_path / "out", "--no-monitor", *["--swarm"] * swarm)
    (file,) = (tmp_path / "out").glob("*.yml")
    written = yaml.safe_load(file.read_text())
    assert set(written["services"]) - {"setup"} == {f"node-{k}" for k in range(1, 6)}
    node = written["services"]["node-1"]
    assert node["environment"]["DSST_MQTT_PASSWORD"] == "${DSST_MQTT_PASSWORD:-}"
    assert "sensors" in node["networks"] and "internal" not in written["networks"]["sensors"]


@pytest.mark.parametrize("ticks", [None, 100])
def test_only_a_run_with_an_end_gets_a_new_start_at_each_up(tmp_path, ticks):
    scenario = dsst.load_scenario(oscillator(MQTT, ticks=ticks))
    for node in range(1, 6):
        (tmp_path / f"node-{node}").mkdir()
    said = [fill_volumes(scenario, lambda: make_plan(scenario), tmp_path) for _ in "12"]
    assert said[0].startswith("Made keys") and said[1].startswith("Made keys") == bool(ticks)
    assert load_role(tmp_path / "node-1").settings["output"]["stdout"]
