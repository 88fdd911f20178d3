"""Several controlling nodes, of whose commands the actuator applies the median."""

import itertools
import statistics

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from dsst_agents.scenario import scenario_to_dict
from tests.loop.support import BEHAVIOURS, THREE, UPRIGHT, K, pendulum, small
from tests.plants import document


def environment(nodes=(1, 2, 3), **controller):
    """An integrator with two inputs."""
    controller = {"node": list(nodes), "gain": [[0.1], [0.1]], **controller}
    case = document([[1]], [[1]] * 6, 1, plant={"B": [[1, 1]], "x0": [0]}, controller=controller)
    return Environment(dsst.load_scenario(case))


def tick(plant, commands, stamps=None):
    """`commands` and the ticks that they claim are by node, from 1. Returns u and its age."""
    now = plant.step().tick
    for node, u in commands.items():
        plant.command(node - 1, (stamps or {}).get(node, now), np.array(u, float))
    truth = plant.close()
    return truth.u.tolist(), truth.command_age


@pytest.mark.parametrize("count", [3, 5])
def test_each_input_gets_its_own_median(count):
    plant = environment(range(1, count + 1))
    for commands in np.random.default_rng(0).normal(size=(20, count, 2)):
        medians = [statistics.median(column) for column in commands.T]
        assert tick(plant, dict(enumerate(commands, 1)) | {6: [9, 9]}) == (medians, 0)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_a_minority_cannot_command_a_plant_whose_other_controllers_are_silent(count):
    liars = dict.fromkeys(range(1, count // 2 + 1), (9, -9))
    assert tick(environment(range(1, count + 1)), liars) == ([0, 0], -1)


def test_a_liar_beside_one_honest_node_can_only_weaken_its_command():
    assert tick(environment(), {1: [1e300, -1e300], 2: [2, 2]}) == ([2, 0], 0)
    assert tick(environment([1, 2]), {1: [1e300, -1e300], 2: [2, 2]}) == ([2, 0], 0)


@pytest.mark.parametrize("count, hold", [(3, 0), (3, "forever"), (4, 5), (5, 5)])
def test_whatever_a_minority_sends_the_input_and_its_age_are_honest(count, hold):
    rng, plant = np.random.default_rng(count), environment(range(1, count + 1), hold=hold)
    liars = range(1, (count - 1) // 2 + 1)
    values = [0, 1.5, 1e308, -1e308, np.inf, np.nan]
    for now in range(200):
        honest = {node: rng.uniform(1, 2, 2) for node in range(liars.stop, count + 1)}
        lies = {k: rng.choice(values, rng.choice([0, 2, 2, 2, 3])) for k in liars}
        stamps = {k: int(rng.choice([-1, now // 2, now - 1, now + 1, 2**62])) for k in liars}
        u, age = tick(plant, lies | honest, stamps)
        votes = np.array(list(honest.values()))
        assert (votes.min(axis=0) <= u).all() and (u <= votes.max(axis=0)).all() and age == 0


def test_a_dead_nodes_last_command_is_outvoted_and_then_dropped():
    plant = environment(hold=2)
    tick(plant, {1: [9, 9], 2: [9, 9], 3: [9, 9]})
    applied = [tick(plant, {2: [1, -1], 3: [2, -2]}) for _ in range(3)]
    assert applied == [([2, -1], 0), ([2, -1], 0), ([1, -1], 0)]
    alone = [tick(plant, {3: [2, -2]}) for _ in range(3)]
    assert alone == [([1, -1], 1), ([1, -1], 2), ([0, 0], -1)]


def test_each_link_loses_its_own_commands():
    """Two of three links deliver with a chance of 3 (0.7)^2 0.3 + 0.7^3 = 0.784."""
    plant = environment(hold=0)
    plant.apply({"at": 0, "controller_link": {"loss": 0.3}})
    applied = [tick(plant, dict.fromkeys((1, 2, 3), (1, 1)))[0][0] for _ in range(3000)]
    assert np.mean(applied) == pytest.approx(0.784, abs=0.025)


def test_a_restarted_plant_forgets_every_nodes_command():
    plant = environment(hold="forever")
    tick(plant, dict.fromkeys((1, 2, 3), (1, 1)))
    plant.actuator.forget()
    assert tick(plant, {1: [1, 1]}) == ([0, 0], -1)


def test_the_input_is_the_median_of_what_the_estimates_ask_for():
    noisy = {"noise": {"measurement": 0.01, "process": 0.01}}
    run = dsst.simulate(small(tracker="kalman", plant=noisy, node=[4, 1, 2]))
    asked = -run.estimate[20:, [3, 0, 1]] @ K.T
    assert np.ptp(asked, axis=1).all()
    np.testing.assert_allclose(run.u[20:], np.median(asked, axis=1), rtol=0, atol=1e-14)


def test_each_node_runs_its_own_copy_of_a_law_that_keeps_state():
    class Counting:
        calls = 0

        def __call__(self, tick, estimate):
            self.calls += 1
            return self.calls

    run = dsst.simulate(small(40, tracker="kalman", node=[1, 2, 3]), controller=Counting())
    assert_array_equal(np.diff(run.u[20:, 0]), 1)


def test_a_list_of_one_is_that_node():
    one, listed = (pendulum(**{"controller.node": node}) for node in (3, [3]))
    assert dsst.check(one) == dsst.check(listed) and listed.controller.node == 2
    assert scenario_to_dict(listed)["controller"]["node"] == 3


def test_a_list_is_written_and_read_back():
    written = scenario_to_dict(pendulum(**{"controller.node": [5, "camera 1", 3]}))
    assert written["controller"]["node"] == [5, 1, 3]
    assert dsst.load_scenario(written).controller.nodes == (4, 0, 2)


@pytest.mark.parametrize(
    "nodes, message", [([], "names no node"), ([1, 3, 1], "twice"), ([1, 3, 7], "no node 7")]
)
def test_a_bad_list_is_refused(nodes, message):
    with pytest.raises(dsst.InputError, match=f"controller.node.*{message}"):
        pendulum(**{"controller.node": nodes})


@pytest.mark.parametrize(
    "nodes, changes, killed, captured, words",
    [
        (1, {}, 0, 0, "is the adversary's if captured"),
        ([1, 3], {}, 0, 0, "needs a command from both"),
        ([1, 3, 5], {}, 1, 1, "stands 1 of them killed or captured."),
        ([1, 3, 5, 6], {}, 1, 1, "no more than with 3"),
        ([1, 2, 3, 4, 5], {}, 2, 1, "only 1 captured, since s is 1"),
        ([1, 3, 5], {"security.signed": False}, 1, 0, "needs kalman with security.signed"),
        ([1, 3, 5], {"network.graph": "star"}, 1, 0, "the graph stands no more"),
    ],
)
def test_check_says_how_many_controllers_may_fail(nodes, changes, killed, captured, words):
    check = dsst.check(pendulum(**THREE | {"controller.node": nodes} | changes))
    assert (check.max_controllers_killed, check.max_controllers_captured) == (killed, captured)
    assert check.controllers == np.ravel(nodes).tolist() and words in " ".join(check.notes)


def fault(kind, node):
    if kind == "kill":
        return {"at": 60, "kill": [node]}
    return {"at": 60, "capture": [node], "behaviour": kind, **BEHAVIOURS[kind]}


@pytest.mark.long
@pytest.mark.parametrize(
    "kind, node", [("kill", 1), ("kill", 5), *zip(BEHAVIOURS, itertools.cycle([1, 3, 5]))]
)
def test_the_pendulum_stays_up_without_any_one_of_three_controllers(kind, node):
    run = dsst.simulate(pendulum([fault(kind, node)], 220, **THREE))
    assert np.abs(run.x[:, 2]).max() < UPRIGHT and (run.command_age[20:] == 0).all()
    assert abs(run.x[-1, 0] - 0.5) < 0.15


@pytest.mark.parametrize("kind", ["kill", "forge"])
def test_it_falls_without_its_only_controller(kind):
    run = dsst.simulate(pendulum([fault(kind, 1)], 220, **THREE | {"controller.node": 1}))
    assert np.abs(run.x[:, 2]).max() > UPRIGHT
