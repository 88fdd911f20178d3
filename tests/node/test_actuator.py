"""Who may drive the actuator, and what it applies."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from tests.plants import document


def environment(**controller):
    """An integrator with two inputs, controlled by node 2."""
    controller = {"node": 2, "gain": [[0.1], [0.1]], **controller}
    case = document([[1]], [[1]] * 3, 1, plant={"B": [[1, 1]]}, controller=controller)
    return Environment(dsst.load_scenario(case))


def play(plant, commands, ticks):
    """`commands` are (sender, tick, u) by the tick at which they come. Returns u[0] and its age."""
    applied = []
    for tick in range(ticks):
        plant.step()
        for sender, computed, u in commands.get(tick, ()):
            plant.command(sender, computed, np.array(u, float))
        truth = plant.close()
        applied.append((truth.u[0], truth.command_age))
    return applied


@pytest.mark.parametrize(
    "command",
    [
        (0, 1, [9, 9]),
        (2, 1, [9, 9]),
        (1, 2, [9, 9]),
        (1, 0, [9, 9]),
        (1, 1, [9]),
        (1, 1, [9, np.nan]),
    ],
    ids=["node 1", "node 3", "future", "repeated", "short", "not finite"],
)
def test_only_the_controlling_nodes_new_and_sound_commands_are_applied(command):
    commands = {0: [(1, 0, [3, 3])], 1: [command], 2: [(1, 2, [5, 5])]}
    assert play(environment(), commands, 3) == [(3, 0), (3, 1), (5, 0)]


def test_an_open_loop_takes_no_command():
    plant = Environment(dsst.load_scenario(document([[1]], [[1]] * 3, 1, plant={"x0": [1]})))
    plant.step()
    plant.command(0, 0, np.ones(1))
    assert plant.step().x == [1]


def test_a_command_is_delayed_limited_and_held_for_a_time():
    plant = environment(link={"latency": 0.14}, limit=2, hold=2)
    applied = play(plant, {1: [(1, 1, [-3, 0])], 2: [(1, 2, [3, 0])]}, 13)
    assert applied == [(0, -1)] * 8 + [(-2, 7), (2, 7), (2, 8), (2, 9), (0, -1)]


def test_a_command_that_was_overtaken_is_dropped():
    commands = {tick: [(1, tick, [tick + 1, 0])] for tick in range(200)}
    applied = play(environment(link={"reorder": 0.5, "duplicate": 0.5}), commands, 200)
    computed = [tick - age for tick, (_, age) in enumerate(applied) if age >= 0]
    assert computed == sorted(computed) and 50 < len(set(computed)) < 190
    assert all(u == tick - age + 1 for tick, (u, age) in enumerate(applied) if age >= 0)


def test_a_command_takes_its_time_on_a_narrow_link():
    """24 bytes of header and two values take 2.5 ticks of 20 ms at 6,400 bit/s."""
    commands = {0: [(1, 0, [1, 0])], 1: [(1, 1, [2, 0])], 10: [(1, 10, [3, 0])]}
    applied = play(environment(link={"bandwidth": 6400}, hold=20), commands, 14)
    assert [u for u, _ in applied] == [0, 0, 0, 1, 1, *[2] * 8, 3]
