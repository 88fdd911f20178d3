"""A process's life, and that the simulator, the recording and the containers agree on it."""

from itertools import product

import pytest

import dsst_agents as dsst
from dsst_agents.control import containers
from dsst_agents.protocol.life import ACTIONS, Lives
from dsst_agents.recording.measures import outages
from tests.plants import scenario


@pytest.mark.parametrize(
    "script",
    [
        "kill>killed,ends kill>killed pause>killed,refused resume>killed,refused",
        "kill>killed,ends restart>running,starts",
        "pause>paused pause>paused resume>running resume>running restart>running,ends,starts",
        "pause>paused kill>killed,ends",
        "pause>paused restart>running,ends,starts",
        "crash>failed,ends kill>failed resume>failed,refused restart>running,starts",
        "pause>paused crash>failed,ends",
        "exit>exited,ends pause>exited,refused crash>exited restart>running,starts",
    ],
)
def test_transitions(script):
    lives = Lives()
    for line in script.split():
        cause, expected = line.split(">")
        step = lives.apply(1, cause)
        flags = [flag for flag in ("ends", "starts", "refused") if getattr(step, flag)]
        assert ",".join([step.state, *flags]) == expected, line
        assert (lives[1], lives[2]) == (step.state, "running")


def test_a_node_is_down_in_a_simulation_just_when_the_recording_has_an_outage():
    sequences = list(product(ACTIONS, repeat=3))
    events = [
        {"at": 2 + 2 * k, action: [node]}
        for node, actions in enumerate(sequences, 1)
        for k, action in enumerate(actions)
    ]
    run = dsst.simulate(scenario([[1]], [[1]] * len(sequences), 0, ticks=8, events=events))
    recorded = outages(run.events)
    for node, actions in enumerate(sequences, 1):
        dead = frozen = False
        for k, action in enumerate(actions):
            dead = action == "kill" or (dead and action != "restart")
            frozen = action == "pause"
            tick = 2 + 2 * k
            causes = [each.cause for each in recorded if each.who == node and each.covers(tick)]
            assert causes == (["killed"] if dead else ["paused"] * frozen), actions
            assert (run.status[tick, node - 1] == "down") == (dead or frozen), actions


@pytest.mark.parametrize(
    ("state", "verbs"),
    [
        ("running", ["kill", "restart", "pause", None]),
        ("paused", ["kill", "restart", None, "unpause"]),
        ("exited", [None, "restart", "refused", "refused"]),
    ],
)
def test_what_docker_is_asked(monkeypatch, state, verbs):
    asked = []

    def docker(verb, *arguments):
        if verb == "ps":
            return f"c1\t{state}\tnode-1\tproject\t\thome"
        asked[-1] = verb

    monkeypatch.setattr(containers, "docker", docker)
    for action in ACTIONS:
        asked.append(None)
        try:
            assert containers.Containers("label", compose=True).carry_out({action: [1]})
        except dsst.InputError as error:
            assert "node-1 is dead" in str(error)
            asked[-1] = "refused"
    assert asked == verbs
