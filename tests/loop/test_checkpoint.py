"""A restarted plant finds its place from a snapshot, and goes on as if nothing had happened."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dsst_agents as dsst
from dsst_agents.environment.environment import Environment
from dsst_agents.protocol.events import at_tick
from dsst_agents.runtime.plant import checkpoint
from dsst_agents.runtime.plant.journal import Journal
from dsst_agents.scenario import parse_event
from tests.loop.support import pendulum

LIVE = {90: {"spoof": [2], "attack": "random"}, 215: {"spoof": [3], "attack": "stealthy"}}
EVENTS = [
    {"at": 50, "spoof": [1], "attack": "replay", "delay": 20},
    {"at": 60, "samples": {"loss": 0.2, "delay": "2 ticks"}},
    {"at": 200, "spoof": [4], "attack": "ramp"},
    {"at": 250, "clear": [1]},
]


def drive(environment, scenario, until, journal=None, mark=None):
    """As the plant's loop does, with a command that is a function of the tick."""
    moments = []
    while environment.tick < until:
        tick = environment.tick
        events = [(event, "scenario") for event in environment.due()]
        if tick in LIVE:
            events.append((at_tick(tick, parse_event(LIVE[tick], scenario)), "live"))
        for event, origin in events:
            environment.apply(event)
            if journal:
                journal.add(event, origin)
        moments.append(environment.step())
        if mark:
            mark.keep_inputs(environment)
            mark.save_if_due(environment)
        environment.command(0, tick, np.array([np.sin(tick)]))
    environment.close()
    if mark:
        mark.keep_inputs(environment)
    return moments


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("damaged, steps", [(False, 30), (True, 230)])
def test_it_steps_only_from_the_last_snapshot(tmp_path, monkeypatch, closed, damaged, steps):
    monkeypatch.setattr(checkpoint, "SNAPSHOT_EVERY", 100)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    scenario = pendulum(EVENTS, **({} if closed else {"controller": None}))
    expected = drive(Environment(scenario), scenario, 300)[230:]
    journal = Journal(tmp_path, 1)
    drive(
        Environment(scenario),
        scenario,
        230,
        journal,
        checkpoint.Checkpoint(tmp_path, journal, scenario),
    )
    if damaged:
        next(tmp_path.glob("snapshot-*")).write_bytes(b"junk")

    taken, step = [], Environment.step
    monkeypatch.setattr(Environment, "step", lambda *a, **k: taken.append(1) or step(*a, **k))
    environment = checkpoint.Checkpoint(tmp_path, Journal(tmp_path, 1), scenario).restore(
        230, lambda: False
    )
    assert len(taken) == steps
    for found, moment in zip(drive(environment, scenario, 300), expected, strict=True):
        assert_array_equal(np.r_[found.x, found.y], np.r_[moment.x, moment.y])
        assert found.deliveries == moment.deliveries


def test_an_attack_that_cannot_be_saved_costs_only_time(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(checkpoint, "SNAPSHOT_EVERY", 10)
    (tmp_path / "counting.py").write_text(
        "def attack(target):\n"
        "    lies = (k for k in range(10**6))\n"
        "    return lambda k, honest: honest + next(lies)\n"
    )
    spoof = {"at": 0, "spoof": [1], "attack": "counting:attack"}
    scenario = dsst.load_scenario("paper-ring", {"events": [spoof], "plugin_path": str(tmp_path)})
    journal, environment = Journal(tmp_path, 1), Environment(scenario)
    mark = checkpoint.Checkpoint(tmp_path, journal, scenario)
    drive(environment, scenario, 40, journal, mark)
    assert caplog.text.count("will take longer to find its place") == 1
    assert_array_equal(mark.restore(40, lambda: False).step().y, environment.step().y)
