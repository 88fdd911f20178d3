"""Users' own behaviours and attacks, and what they are shown."""

import re

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.scenario import scenario_to_dict
from launcher.deploy.portable import host_folders
from tests.captures.support import C, Tap, capture, case
from tests.loop.support import EXAMPLES

SPOOF = {"at": 30, "spoof": [5], "attack": "bias", "size": 3}


def test_a_behaviour_sees_the_truth_every_reading_and_the_last_estimates():
    seen = []

    def watch(message, view):
        seen.append((message, view))
        return message

    events = [SPOOF, {"at": 40, "capture": [3, 4], "behaviour": watch, "options": {"k": [1]}}]
    run = dsst.simulate(case("kalman", events, 50))
    assert [(each.tick, each.sender, each.receiver) for each, _ in seen] == [
        (tick, *link) for tick in range(40, 50) for link in ((3, 2), (3, 4), (4, 3), (4, 5))
    ]
    for message, view in seen:
        assert (view.tick, view.captured, message.options) == (message.tick, (3, 4), {"k": [1]})
        np.testing.assert_array_equal(view.x, run.x[view.tick])
        np.testing.assert_allclose(view.readings + 3 * np.eye(7)[4], run.y[view.tick])
        np.testing.assert_allclose(view.noiseless, C @ view.x)
        np.testing.assert_array_equal(view.estimates, run.estimate[view.tick - 1])
        np.testing.assert_array_equal(message.values, run.y[message.ticks, message.rows])
        np.testing.assert_array_equal(message.nodes, message.rows + 1)
    draws = np.reshape([message.rng.random() for message, _ in seen], (10, 4))
    assert (draws == draws[:, :1]).all() and len(set(draws[:, 0])) == 10


@pytest.mark.parametrize("tracker", ["signed", "kalman", "consensus", "paper", "median"])
def test_a_behaviour_that_changes_nothing_leaves_the_run_as_it_was(tracker):
    events = [capture(lambda message, view: message.values)]
    runs = [dsst.simulate(case(tracker, each, 60), force=True) for each in (events, [])]
    assert np.isfinite(runs[0].estimate[-1]).all()
    np.testing.assert_array_equal(runs[0].estimate, runs[1].estimate)


def test_an_attack_may_be_a_function_and_sees_as_much():
    def as_another_believes(target):
        return lambda k, honest: target.C @ (target.view().estimates[0] + target.view().x)

    run = dsst.simulate(case("kalman", [{"at": 40, "spoof": 2, "attack": as_another_believes}], 50))
    np.testing.assert_allclose(run.y[40:, 1], (run.estimate[39:-1, 0] + run.x[40:]) @ C[1])


def test_each_node_has_its_own_instance_of_a_class_and_none_sends_nothing():
    class SilentAfterFour:
        count = 0

        def __call__(self, message, view):
            self.count += 1
            return message if self.count <= 4 else None

    tap = Tap(case("kalman", [{"at": 40, "capture": [1, 3], "behaviour": SilentAfterFour}], 44))
    assert [len(tap.sent[tick]) for tick in range(40, 44)] == [2, 2, 0, 0]


def test_a_scenario_keeps_the_object_that_it_was_given():
    def adding(size):
        return lambda message, view: message.values + size

    scenarios = [dsst.load_scenario(case("kalman", [capture(adding(k))], 41)) for k in (1, 2)]
    for size, scenario in enumerate(scenarios, 1):
        for _, _, honest, sent in Tap(dsst.load_scenario(scenario, {"seed": 5})).pairs():
            np.testing.assert_array_equal(sent.values, honest.values + size)


@pytest.mark.parametrize(
    "behaviour, text",
    [
        (lambda message, view: 1 / 0, "ZeroDivisionError"),
        (lambda message, view: [1.0], r"it returns \[1.0\]; return \d+ numbers"),
        (lambda message, view: view.x.fill(0), "read-only"),
    ],
)
def test_a_failing_behaviour_is_named(behaviour, text):
    with pytest.raises(dsst.InputError, match=rf"<lambda>.* node 3, at tick 40: .*{text}"):
        dsst.simulate(case("kalman", [capture(behaviour)]))


def example(tracker):
    event = capture("my_behaviours:frame_one", 2, size=1, options={"victim": 1})
    return dsst.load_scenario(case(tracker, [event], 100, "path", plugin_path=str(EXAMPLES)))


def test_the_example_in_the_docs_gets_an_honest_node_named_unless_samples_are_signed():
    page = (EXAMPLES.parent / "captures.md").read_text()
    (shown,) = re.findall(r"```python\n(import numpy.*?)```", page, re.DOTALL)
    assert (EXAMPLES / "my_behaviours.py").read_text().endswith(shown)
    for tracker, named in ("kalman", [1]), ("signed", [2]):
        suspected = dsst.simulate(example(tracker)).suspected[:, 2:].any(axis=(0, 1))
        assert (np.flatnonzero(suspected) + 1).tolist() == named


def test_a_deployment_gives_every_node_the_behaviours_module():
    scenario = example("kalman")
    assert scenario_to_dict(scenario)["plugin_path"] == [str(EXAMPLES)]
    roles = ["plant", "monitor", *(f"node-{k}" for k in range(1, 8))]
    addresses = {role: f"127.0.0.1:{7000 + k}" for k, role in enumerate(roles)}
    files = host_folders(make_plan(scenario), addresses, None)
    assert {f"{role}/plugins/my_behaviours.py" for role in roles} <= files.keys()
