"""`one_of` and `premise`, from an estimator to the user, in a simulation and on real processes."""

from pathlib import Path

import numpy as np

import dsst_agents as dsst
from tests.plants import document

# From tick 10 node 1 cannot tell 2 from 9, and from tick 40 node 3 rests on a new start.
REMARKING = """
from dsst_agents.protocol.reports import Premise

plain = Flooder.report

def remarking(self, now, view):
    one_of = 0b100000010 if self.node == 0 and now >= 10 else 0
    premise = Premise.RESTARTED if self.node == 2 and now >= 40 else Premise.USUAL
    return plain(self, now, view)._replace(one_of=one_of, premise=premise)

Flooder.report = remarking
"""


def scenario(folder, ticks):
    flooding = Path(__file__).parents[1] / "layout" / "flooding.py"
    (folder / "remarking.py").write_text(flooding.read_text() + REMARKING)
    more = {"estimator": {"tracker": "remarking:Flooding"}, "plugin_path": [str(folder)]}
    return document([[1]], [[1]] * 9, 1, ticks=ticks, dt=0.05, plant={"x0": [4]}, **more)


def test_both_modes_record_them(shell):
    path = shell.save(scenario(shell.folder, 70))
    one_of, premise = np.zeros((70, 9, 9), bool), np.zeros((70, 9))
    one_of[10:, 0, [1, 8]], premise[40:, 2] = True, 2
    for command in (["simulate"], ["run", "--clock", "lockstep", "--no-web"]):
        verdict = shell.json(*command, path, "--out", command[0])["verdict"]
        assert "From tick 10 on, node 1 said that one of nodes 2, 9 gave values" in verdict
        assert "Nothing explained the data at tick 40, so the bound of node 3 rests" in verdict
        run = dsst.open_recording(shell.folder / command[0])
        np.testing.assert_array_equal(run.one_of, one_of)
        np.testing.assert_array_equal(run.premise, premise)


def test_a_live_run_shows_them(shell):
    run = shell.start(scenario(shell.folder, None), "--no-web")
    status = run.until(lambda status: status["nodes"][2].get("premise") == "restarted", "a restart")
    assert [node["one_of"] for node in status["nodes"][1:]] == [[]] * 8
    first, third = (run.connection.estimate(node, 40, timeout=60) for node in (1, 3))
    assert (first.one_of, first.premise) == ([2, 9], "usual")
    assert (third.one_of, third.premise) == ([], "restarted")
    shell.wait_for(lambda: "one of 2 and 9 lies" in shell("status").stdout, "the table")
    shell.wait_for(lambda: "one of 2 and 9 lies" in run.log, "the line")
    run.stop()
