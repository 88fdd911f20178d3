"""Directed graphs, flapping cuts and a plug-in's random numbers, on real processes."""

import json
from pathlib import Path

import numpy as np
import pytest

import dsst_agents as dsst
from tests.directed.support import oscillator, ring
from tests.plants import assert_promise

pytestmark = pytest.mark.long

# A ring with one two-way link, and node 5, which only listens
GRAPH = {"edges": [*ring(4)["edges"], [2, 1], [3, 5]], "directed": True}
ARCS = sorted(map(tuple, GRAPH["edges"]))
PLANT = {"sensors": [[1], [2], [3], [4], []]}


@pytest.mark.parametrize(
    ("graph", "tracker"),
    [(GRAPH, "kalman"), (GRAPH, "support:Chatter"), ("ring", "support:Chatter")],
    ids=["directed-kalman", "directed-plug-in", "undirected-plug-in"],
)
def test_lockstep_repeats_simulate_through_flapping_and_restarts(shell, graph, tracker):
    events = [
        {"at": 20, "cut": [[2, 3]], "flap": 7},
        {"at": 25, "cut": [[2, 1]], "flap": 18, "one_way": True},
        {"at": 38, "restart": [3]},
        {"at": 52, "restart": ["plant"]},
        {"at": 100, "heal": [[2, 3]]},
    ]
    network = {"links": {"loss": 0.1, "jitter": "2 ticks"}, "exchanges": 2}
    case = oscillator(graph, 4, plant=PLANT, ticks=140, events=events, network=network)
    folder = str(Path(__file__).parents[1] / "directed")
    path = shell.save(case | {"estimator": {"tracker": tracker}, "plugin_path": [folder]})
    shell.json("run", path, "--clock", "lockstep", "--out", "run")
    real, simulated = dsst.open_recording(shell.folder / "run"), dsst.simulate(path)
    for name in ("estimate", "bound", "status", "alive"):
        np.testing.assert_array_equal(getattr(real, name), getattr(simulated, name), name)
    assert sorted(real.links) == sorted(simulated.links)
    assert real.meta["format"] == 3
    if tracker != "kalman":  # a killed process takes its last counts with it
        assert np.delete(real.payloads, 2).tolist() == np.delete(simulated.payloads, 2).tolist()


def test_a_live_directed_run_with_a_cut_that_flaps(shell):
    case = oscillator(GRAPH, 4, plant=PLANT, dt=0.05, ticks=None, network={"exchanges": 2})
    live = shell.start(case)
    status = live.until_statuses()
    assert sorted((link["from"], link["to"]) for link in status["links"]) == ARCS
    refusal = shell("heal", "5-3", "--one-way", "--run", live.out, expect=2).stderr
    assert "no link from node 5 to node 3" in refusal
    assert "flap 5 ticks" in shell("cut", "3-5", "--flap", "5 ticks", "--run", live.out).stdout

    def flapping(status):
        return [(link["from"], link["cut"]) for link in status["links"] if "flap" in link]

    for cut in (True, False, True):
        live.until(lambda status, cut=cut: flapping(status) == [(3, cut)], "the cut to switch")
    live.connection.act(heal="all")
    live.until(lambda status: not flapping(status), "the flapping to end")
    live.until_statuses()
    live.stop()
    run = dsst.open_recording(live.out)
    assert_promise(run)
    assert sorted(run.links) == ARCS
    assert [link for link in ARCS if run.links[link]["lost"]] == [(3, 5)]
    assert [event.get("flap") for event in run.to_scenario()["events"] if "cut" in event] == [5]


def test_a_deployed_node_dials_along_its_links_and_admits_only_their_senders(shell):
    roles = ["plant", "monitor", *(f"node-{node}" for node in range(1, 6))]
    lines = (f"{role} 127.0.0.1:{7000 + k}\n" for k, role in enumerate(roles))
    (shell.folder / "addresses").write_text("".join(lines))
    shell("deploy", shell.save(oscillator(GRAPH, 4, plant=PLANT)), "addresses", "-o", "site")
    dialled, admitted = set(), set()
    for node in range(1, 6):
        role = json.loads((shell.folder / "site" / f"node-{node}" / "role.json").read_text())
        dialled |= {(node, int(name[5:])) for name in role["addresses"] if "node" in name}
        admitted |= {(int(name[5:]), node) for name in role["admits"]}
    assert sorted(dialled) == sorted(admitted) == ARCS
