"""Who may drive the actuator, and what it applies."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment, truth_chunk
from tests.plants import document


def environment(seed=0, plant=None, **controller):
    """An integrator with two inputs, controlled by node 2."""
    controller = {"node": 2, "gain": [[0.1], [0.1]], **controller}
    plant = {"B": [[1, 1]], "x0": [0], **(plant or {})}
    case = document([[1]], [[1]] * 3, 1, seed=seed, plant=plant, controller=controller)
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


def test_a_links_losses_follow_the_seed_and_a_repeat_gets_no_second_chance():
    def applied(seed, copies):
        commands = {tick: [(1, tick, [tick + 1, 0])] * copies for tick in range(40)}
        return play(environment(seed, link={"loss": 0.5}), commands, 40)

    assert applied(1, 1) == applied(1, 3) != applied(2, 1)


@pytest.mark.parametrize("D, acts_at", [(0, 0), (2, 1)])
def test_the_plant_gets_the_command_and_the_scenarios_input(D, acts_at):
    """With a feedthrough the readings depend on u, so a command waits for the next tick."""
    steps = {"kind": "constant", "value": [0, 1]}
    plant = environment(plant={"input": steps, **({"D": [[D, 0]] * 3} if D else {})})
    truths = []
    for tick in range(3):
        plant.step()
        plant.command(1, tick, np.array([10.0, 0]))
        truths.append(plant.close())
    chunk = truth_chunk(truths)
    u = [[10 * (tick >= acts_at), 1] for tick in range(3)]
    x = np.cumsum([0, *map(sum, u[:2])])
    assert chunk["u"].tolist() == u and chunk["x"].ravel().tolist() == x.tolist()
    assert chunk["y"][:, 0].tolist() == (x + D * np.array(u)[:, 0]).tolist()
    assert chunk["command_age"].tolist() == ([-1, 1, 1] if D else [0, 0, 0])


def live(**plant):
    case = document([[1]], [[1]] * 3, 1, plant={"live": True, **plant})
    return Environment(dsst.load_scenario(case))


def test_a_feed_gives_the_last_ticks_input_and_a_reading_that_needs_it_waits():
    plant = live(B=[[1]], D=[[1]] * 3)
    assert plant.feed([1, 2, 3]) is None and plant.step().deliveries == [[]] * 3
    last = plant.feed([4, 5, 6], u=7)
    assert (last.tick, last.u.tolist(), last.command_age) == (0, [7], None)
    assert plant.step().deliveries[0] == [(0, (1,))]
    assert plant.inputs_since(0).rows.tolist() == [[7]] and plant.inputs_since(1) is None


@pytest.mark.parametrize(
    "make, readings, u, message",
    [
        (environment, [1, 2, 3], None, "set plant.live"),
        (live, [1, 2, 3], [1], "has no plant.B"),
        (lambda: live(B=[[1]]), [1, 2], [1], "readings for tick 1 have shape"),
        (lambda: live(B=[[1]]), [1, 2, 3], [1, 2], "a finite number for each of the 1 columns"),
        (lambda: live(B=[[1]]), [1, 2, 3], [np.inf], "a finite number"),
    ],
)
def test_a_bad_feed_is_refused_before_anything_changes(make, readings, u, message):
    plant, untouched = make(), make()
    plant.step(), untouched.step()
    with pytest.raises(dsst.InputError, match=message):
        plant.feed(readings, u)
    np.testing.assert_equal(plant.close(), untouched.close())
    np.testing.assert_equal(plant.step(), untouched.step())
