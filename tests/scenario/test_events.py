import math
import sys

import pytest

from dsst_agents.errors import InputError
from dsst_agents.scenario import LINK_PRESETS, load_scenario, parse_event, scenario_to_dict


@pytest.fixture
def scenario(load):
    return load(
        plant__sensors=[[1], [2], [3], [4], []],
        network__labels=["north", "twin", "twin", "safe", "relay"],
        security__trusted=["safe"],
    )


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        (
            {"at": "4s", "spoof": "north"},
            {"at": 200, "spoof": [1], "attack": "stealthy", "size": 1},
        ),
        (
            {"spoof": [3, "1", 3], "attack": "replay", "size": "inf", "flap": "0.14s", "delay": 9},
            {"spoof": [3, 1], "attack": "replay", "size": math.inf, "flap": 7, "delay": 9},
        ),
        ({"at": "30ms", "clear": "all"}, {"at": 2, "clear": [1, 2, 3, 4, 5]}),
        ({"kill": ["plant", "monitor", "relay"]}, {"kill": ["plant", "monitor", 5]}),
        ({"at": 1e3, "restart": "plant"}, {"at": 1000, "restart": ["plant"]}),
        ({"at": "3 ticks", "stop": True}, {"at": 3, "stop": True}),
        ({"cut": [2, 1], "one_way": True}, {"cut": [[2, 1]], "one_way": True}),
        ({"cut": [[1, 2]], "one_way": False}, {"cut": [[1, 2]]}),
        ({"heal": "all"}, {"heal": [[1, 2], [1, 5], [2, 3], [3, 4], [4, 5]]}),
        (
            {"links": {"latency": "3 ticks", "jitter": "5ms", "loss": "30%"}},
            {"links": {"latency": 0.06, "jitter": 0.005, "loss": 0.3}},
        ),
        (
            {"links": {"bandwidth": "250kbit/s", "between": [5, 1], "one_way": True}},
            {"links": {"bandwidth": 250_000}, "between": [[5, 1]], "one_way": True},
        ),
        ({"links": {"bandwidth": None}}, {"links": {"bandwidth": None}}),
        ({"links": {"bandwidth": "1 kB/s"}}, {"links": {"bandwidth": 8000}}),
        ({"links": "lan"}, {"links": LINK_PRESETS["lan"]}),
        (
            {"links": {"preset": "wifi", "loss": 0.2}},
            {"links": LINK_PRESETS["wifi"] | {"loss": 0.2}},
        ),
        ({"samples": {"delay": "40ms", "nodes": 2}}, {"samples": {"delay": 0.04}, "nodes": [2]}),
    ],
)
def test_canonical_form_is_a_fixed_point(scenario, written, canonical):
    assert parse_event(written, scenario) == canonical
    assert parse_event(canonical, scenario) == canonical


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"kill": [6]}, "kill: there is no node 6; nodes are numbered from 1 to 5"),
        ({"kill": [0]}, "there is no node 0"),
        ({"kill": [True]}, "there is no node true"),
        ({"kill": ["nort"]}, "did you mean 'north'?"),
        ({"kill": ["twin"]}, "nodes 2, 3 share the label"),
        ({"kil": [1]}, "did you mean 'kill'?"),
        ({"at": 1, "pause": ["plant"]}, "keeps the clock"),
        ({"at": -1, "kill": [1]}, "at least 0"),
        ({"at": 2.5, "kill": [1]}, "a time as 4s"),
        ({"at": 1}, "no action"),
        ({"kill": [1], "spoof": [2]}, "separate events"),
        ({"kill": [1], "size": 2}, "goes with spoof"),
        ({"spoof": []}, "names no node"),
        ({"spoof": [4]}, "trusted"),
        ({"spoof": [5]}, "relay"),
        ({"spoof": ["plant"]}, "there is no node"),
        ({"spoof": [1], "attack": "stealth"}, "did you mean 'stealthy'?"),
        ({"spoof": [1], "attack": "no_such_module:f"}, "cannot load"),
        ({"spoof": [1], "delay": 3}, "goes with attack: replay"),
        ({"spoof": [1], "flap": 0}, "at least 1"),
        ({"spoof": [1], "options": {"a": 1}}, "only a plug-in"),
        ({"cut": [[1, 3]]}, "no link between nodes 1 and 3; node 1 is linked to 2, 5"),
        ({"links": {"loss": 30}}, "links.loss: expected a probability"),
        ({"links": {"latency": "5 furlongs"}}, "expected a time"),
        ({"links": {"latency": -1}}, "expected a time"),
        ({"links": {"burst": 0.5}}, "at least 1"),
        ({"links": {"bandwidth": 0}}, "above 0"),
        ({"links": "wi-fi"}, "did you mean 'wifi'?"),
        ({"links": "lan", "one_way": True}, "add between"),
        ({"samples": {}}, "sets nothing"),
    ],
)
def test_bad_events(scenario, written, message):
    with pytest.raises(InputError) as caught:
        parse_event(written, scenario)
    assert message in str(caught.value)


def test_events_are_sorted_stably_and_late_ones_kept(load, refusal):
    events = [{"at": 99, "kill": [1]}, {"at": 5, "pause": [3]}, {"at": 5, "kill": [2]}]
    assert load(events=events, ticks=10).events == (events[1], events[2], events[0])
    assert "does not say when" in refusal(events=[{"kill": [1]}])


def test_conditions(load):
    links = ["lan", {"loss": 0.5, "between": [[1, 2]]}]
    assert load(network__links=links, network__samples={"loss": "1%"}).conditions == (
        {"links": LINK_PRESETS["lan"]},
        {"links": {"loss": 0.5}, "between": [[1, 2]]},
        {"samples": {"loss": 0.01}},
    )


def test_plugins_are_found_beside_the_scenario_even_after_export(tmp_path, write, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write("beside_the_scenario.py", "def attack(target): ...\n")
    write(
        "s.yaml",
        "plant: {dt: 1, A: 1, C: [1, 1, 1]}\nnetwork: {graph: ring}\nsecurity: {max_attacked: 1}\n"
        "events: [{at: 1, spoof: 1, attack: 'beside_the_scenario:attack', options: {gain: 2}}]",
    )
    exported = scenario_to_dict(load_scenario(tmp_path / "s.yaml"))
    assert load_scenario(exported).plugin_path == (str(tmp_path),)
    assert exported["events"][0]["options"] == {"gain": 2}
    assert "plugin_path" not in scenario_to_dict(load_scenario("ieee14"))
