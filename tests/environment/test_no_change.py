"""Which events would change nothing, and the event that changes the controller's link."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from dsst_agents.protocol import life
from dsst_agents.scenario import parse_event
from tests.loop.support import small
from tests.plants import document

SPOOF = {"spoof": [2], "attack": "bias", "flap": 1}


@pytest.mark.parametrize(
    ("before", "event", "why"),
    [
        ([], {"clear": "all"}, "no node is spoofed"),
        ([SPOOF], {"clear": [3]}, "node 3 is not spoofed"),
        ([SPOOF, {"clear": [2]}], {"clear": [2, 3]}, "nodes 2, 3 are not spoofed"),
        ([SPOOF], {"clear": [2, 3]}, None),
        ([SPOOF], SPOOF, None),  # the attack begins anew
        ([], {"heal": "all"}, "no such link is cut"),
        ([{"cut": [[1, 2]], "one_way": True}], {"heal": [[1, 2]]}, None),
        ([{"cut": [[1, 2]], "one_way": True}], {"cut": [[1, 2]]}, None),
        ([{"cut": [[1, 2]]}], {"cut": [[2, 1]]}, "every such link is cut already"),
        ([{"links": "wifi"}], {"links": {"loss": "2%"}}, "the links have those settings already"),
        ([{"links": "wifi", "between": [[1, 2]]}], {"links": "wifi"}, None),
        ([], {"samples": {"loss": 0}}, "the samples have those settings already"),
        ([{"samples": {"delay": "5ms"}}], {"samples": {"delay": "1 tick"}}, "the samples have"),
        ([{"samples": {"loss": 0.1}, "nodes": [1]}], {"samples": {"loss": 0.1}}, None),
        ([], {"controller_link": "perfect"}, "the controller's link has those settings already"),
        ([{"links": "wifi"}], {"controller_link": "wifi"}, None),
        ([], {"kill": [1]}, None),
    ],
)
def test_the_reason_that_an_event_changes_nothing(before, event, why):
    scenario = dsst.load_scenario(small())
    environment = Environment(scenario)
    for earlier in before:
        environment.apply(parse_event(earlier, scenario))
        environment.step()
    found = environment.why_no_change(parse_event(event, scenario))
    assert found is None if why is None else found.startswith(why)


@pytest.mark.parametrize(
    ("action", "states", "why"),
    [
        ("kill", {"node-1": "killed", "plant": "failed"}, "node-1, plant are dead already"),
        ("kill", {"node-1": "killed", "node-2": "paused"}, None),
        ("pause", {"node-1": "paused"}, "node-1 is paused already"),
        ("resume", {"monitor": "running"}, "monitor is not paused"),
        ("restart", {"node-1": "running"}, None),
    ],
)
def test_the_reason_that_a_signal_changes_nothing(action, states, why):
    assert life.why_no_change(action, states) == why


def test_an_event_changes_the_controllers_link_and_keeps_its_other_settings():
    events = [
        {"at": 40, "controller_link": {"latency": "2 ticks"}},
        {"at": 50, "controller_link": {"loss": 1}},
        {"at": 70, "controller_link": {"loss": 0}},
    ]
    run = dsst.simulate(small(events=events))
    # The last command over each link is held, for 5 ticks at most, until the next one arrives.
    ages = [0] * 5 + [1, 2] + [2] * 10 + [3, 4, 5, 6, 7] + [-1] * 15 + [2] * 8
    assert run.command_age[35:].tolist() == ages
    assert not any(link["lost"] or link["late"] for link in run.links.values())
    np.testing.assert_array_equal(dsst.simulate(run.to_scenario()).u, run.u)


def test_the_controllers_link_needs_a_controller_and_is_one_link():
    event = {"at": 1, "controller_link": "wifi"}
    with pytest.raises(dsst.InputError, match="controller_link: needs a closed loop"):
        dsst.load_scenario(document([[1]], [[1]] * 3, 1, events=[event]))
    with pytest.raises(dsst.InputError, match="is one link, to the actuator"):
        dsst.load_scenario(small(events=[event | {"controller_link": {"between": [[1, 2]]}}]))
