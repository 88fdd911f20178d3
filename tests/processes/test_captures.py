"""Captured nodes as real processes."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.captures.support import BEHAVIOURS, DEGREE_4, C, capture, case, wrongly_tracking
from tests.loop.support import THREE, pendulum

pytestmark = pytest.mark.long

ARRAYS = "x", "u", "captured", "estimate", "bound", "status", "suspected", "forgers", "two_faced"
# As a tracker, this module is imported by every node. It keeps all that the plant sends each one.
EAVESDROPPER = """
from dsst_agents.estimators.rivals.mitra_sundaram import MitraSundaram as Tracker
from dsst_agents.runtime.node.plant import PlantClient

connect = PlantClient.__init__

def connect_and_keep(self, *arguments):
    connect(self, *arguments)
    receive = self._recv

    def keep():
        data = receive()
        with open(f"{__file__}.{self.name}", "ab") as file:
            file.write(data)
        return data

    self._recv = keep

PlantClient.__init__ = connect_and_keep
"""


def each_behaviour(node, start, ticks):
    delays = {"delay": {"delay": 3}, "replay": {"delay": 3}}
    return [
        capture(name, node, start + k * ticks, **delays.get(name, {}))
        for k, name in enumerate(BEHAVIOURS)
    ]


def lockstep(shell, scenario):
    path = shell.save(scenario)
    shell("run", path, "--clock", "lockstep", "--out", "run", "--force", expect=None)
    return dsst.open_recording(shell.folder / "run"), path


def disturbed(tracker, **network):
    events = [
        *each_behaviour(3, 30, 16),
        {"at": 36, "restart": [3]},
        {"at": 68, "restart": ["plant"]},
        {"at": 120, "pause": [3]},
        {"at": 122, "resume": [3]},
        {"at": 145, "release": [3]},
    ]
    network["links"] = {"loss": 0.1, "latency": "30ms", "jitter": "20ms", "duplicate": 0.1}
    return case(tracker, events, 170, DEGREE_4, C=C[:6], network=network)


@pytest.mark.parametrize(
    "make",
    [
        lambda: disturbed("signed", exchanges=2),
        lambda: disturbed("paper"),
        lambda: pendulum(each_behaviour(3, 30, 8), 90, **THREE),
    ],
    ids=["signed", "paper", "pendulum"],
)
def test_lockstep_equals_simulate_under_every_behaviour(shell, make):
    real, path = lockstep(shell, make())
    simulated = dsst.simulate(path, force=True)
    assert real.captured[30:90, 2].all() and np.isfinite(real.estimate[40:]).any()
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(real, name), getattr(simulated, name), name)


def test_the_truth_reaches_a_node_only_while_it_is_captured(shell):
    (shell.folder / "eavesdropper.py").write_text(EAVESDROPPER)
    events = [
        capture("hide", 2, 10),
        {"at": 15, "restart": [2, 3]},
        {"at": 20, "restart": ["plant"]},
        {"at": 30, "release": [2]},
        {"at": 35, "restart": [2]},
        {"at": 40, "restart": ["plant"]},
    ]
    run, _ = lockstep(shell, case("eavesdropper:Tracker", events, 50, C=C[:4]))

    def ticks_with(values, data):
        forms = [(value.tobytes(), value.byteswap().tobytes()) for value in values]
        return [tick for tick, either in enumerate(forms) if any(each in data for each in either)]

    for node in range(4):
        data = (shell.folder / f"eavesdropper.py.node-{node + 1}").read_bytes()
        captured = list(range(10, 30)) if node == 1 else []
        assert (b"hide" in data) == bool(captured)
        assert ticks_with(run.x[:, 0], data) == captured
        for row in range(4):
            assert ticks_with(run.y[:, row], data) == (list(range(50)) if row == node else captured)


def test_a_failing_behaviour_is_named_once(shell):
    (shell.folder / "mine.py").write_text("def lie(message, view): return 1 / 0\n")
    path = shell.save(case("kalman", [capture("mine:lie", at=10)], 20, C=C[:4]))
    said = shell("run", path, "--clock", "lockstep", expect=1).stderr
    assert "the behaviour mine:lie fails in node 3, at tick 10: ZeroDivisionError" in said


def test_a_live_capture_in_real_time(shell):
    (shell.folder / "mine.py").write_text("def lie(message, view): return message.values + 1\n")
    scenario = case("signed", [], None, DEGREE_4, C=C[:6], dt=0.05)
    live = shell.start(scenario)

    def until_named(suspects):
        def named(status):
            honest = [node for node in status["nodes"] if node["id"] != 3]
            return all((n["status"], n["suspects"]) == ("tracking", suspects) for n in honest)

        return live.until(named, f"honest nodes to track and name {suspects}")

    until_named([])
    assert "not captured" in shell("release", 3).stdout
    done = shell("capture", "node-3", "--behaviour", "two-faced", "--size", 5)
    assert "two-faced" in done.stdout and not done.stderr
    assert until_named([3])["captured"] == [3]
    assert not live.connection.perform({"capture": 3, "behaviour": "two-faced", "size": 5})[
        "changed"
    ]
    with pytest.raises(dsst.InputError, match="cannot import"):
        live.connection.act(capture=[3], behaviour=lambda message, view: None)
    for behaviour in "mine:lie", "garbage":
        live.until_tick(live.connection.act(capture=[3], behaviour=behaviour) + 20)
    shell("release")
    until_named([])
    assert live.stop()["ok"]
    run = dsst.open_recording(live.out)
    assert run.captured[:, 2].sum() > 40 and not wrongly_tracking(run).any()
    assert np.flatnonzero(run.honest.suspected.any(axis=(0, 1))).tolist() == [2]
    again = dsst.simulate(run.to_scenario())
    np.testing.assert_array_equal(again.captured, run.captured)
