"""`capture` and `release` as users write them, and what the environment makes of them."""

import json

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from dsst_agents.scenario import parse_event, scenario_to_dict
from tests.captures.support import capture, case

LABELS = {"labels": list("abcdefg")}


def test_nodes_are_named_in_every_way_and_the_events_survive_export():
    events = [
        {"at": "0.2s", "capture": "c"},
        {"at": 20, "capture": ["a", 2, 2], "behaviour": "Two_Faced", "size": "inf"},
        {"at": 30, "capture": 4, "behaviour": "replay", "delay": "100ms"},
        {"at": 40, "release": ["b"]},
        {"at": 50, "release": "all"},
    ]
    scenario = dsst.load_scenario(case("kalman", events, network=dict(LABELS)))
    assert scenario.events == (
        {"at": 10, "capture": [3], "behaviour": "forge", "size": 1},
        {"at": 20, "capture": [1, 2], "behaviour": "two-faced", "size": np.inf},
        {"at": 30, "capture": [4], "behaviour": "replay", "size": 1, "delay": 5},
        {"at": 40, "release": [2]},
        {"at": 50, "release": [1, 2, 3, 4, 5, 6, 7]},
    )
    written = json.dumps(scenario_to_dict(scenario), allow_nan=False)
    assert dsst.load_scenario(json.loads(written)).events == scenario.events


@pytest.mark.parametrize(
    "event, text",
    [
        ({"capture": [8]}, "there is no node 8"),
        ({"capture": []}, "names no node"),
        ({"release": ["plant"]}, "there is no node 'plant'"),
        ({"capture": 3, "behaviour": "forje"}, "did you mean 'forge'"),
        ({"capture": 3, "behavior": "forge"}, "did you mean 'behaviour'"),
        ({"capture": 3, "attack": "bias"}, "goes with spoof, not with capture"),
        ({"spoof": 3, "behaviour": "forge"}, "goes with capture, not with spoof"),
        ({"capture": 3, "delay": 5}, "goes with behaviour: delay or replay, not with forge"),
        ({"capture": 3, "behaviour": "delay", "delay": 0}, "delay"),
        ({"capture": 3, "options": {"a": 1}}, "only a plug-in behaviour takes options"),
        ({"capture": 3, "behaviour": "nowhere:f"}, "cannot load nowhere:f"),
        ({"capture": 3, "behaviour": lambda message: 0}, r"a function of \(message, view\)"),
        ({"capture": 3, "behaviour": "__main__:f#0"}, "an object in another Python session"),
    ],
)
def test_a_bad_event_gets_an_error_that_names_the_cause(event, text):
    with pytest.raises(dsst.InputError, match=text):
        dsst.load_scenario(case("kalman", [{"at": 1, **event}]))


def test_a_capture_lasts_until_its_release_and_spoofs_no_sensor():
    events = [
        {"at": 10, "capture": [3, 5]},
        {"at": 20, "kill": [3]},
        {"at": 25, "restart": [3]},
        {"at": 40, "release": [5]},
        {"at": 50, "release": [3]},
    ]
    run = dsst.simulate(case("kalman", events, 100))
    expected = np.zeros((100, 7), bool)
    expected[10:50, 2] = expected[10:40, 4] = True
    np.testing.assert_array_equal(run.captured, expected)
    assert not run.spoofed.any()
    np.testing.assert_array_equal(run.y, dsst.simulate(case("kalman", [], 100)).y)


def test_an_event_that_changes_nothing_says_why():
    scenario = dsst.load_scenario(case("kalman", []))
    environment = Environment(scenario)

    def why(**event):
        return environment.why_no_change(parse_event(event, scenario))

    assert why(release="all") == "no node is captured"
    environment.apply(capture("forge", size=5))
    assert why(capture=3, size=5) == "node 3 is captured already, with that behaviour"
    assert why(release=[1, 2]) == "nodes 1, 2 are not captured"
    changes = why(capture=3), why(capture=[3, 4], size=5), why(capture=3, behaviour="drop", size=5)
    assert (*changes, why(release=[1, 3])) == (None,) * 4
