"""A process whose own code blocks while ZeroMQ's thread goes on receiving."""

from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from dsst_agents.runtime.transport import Client, Dialer, Server, Transport
from tests.deploy.hands import Ring
from tests.deploy.support import RING, ROLES, tracking, write_scenario
from tests.deploy.test_outages import finish, plant_at, reported, start

LAW = """
import os, time
def law(tick, estimate):
    while os.path.exists("stall"):
        time.sleep(0.01)
"""
SHORT_QUEUE = "from dsst_agents.runtime.plant import roster; roster.MOST_AHEAD = 2000"


@pytest.mark.long
def test_a_node_that_stalls_skips_its_backlog_and_goes_on(tmp_path):
    """It stalls for 20 s: 4 s would fill a queue of 1,000, and the heartbeats take 15 s at most."""
    (tmp_path / "stalling.py").write_text(LAW)
    plant = RING["plant"] | {"dt": 0.004, "B": [[0], [1]]}
    scenario = write_scenario(tmp_path, plant=plant, controller={"law": "stalling:law"})
    with Ring(tmp_path, scenario) as ring:
        start(ring, SHORT_QUEUE)
        (tmp_path / "stall").touch()
        began = ring.wait(lambda status: status["nodes"][0]["status"] == "down")["tick"]
        woken = plant_at(ring, began + 5000)
        assert ring.processes["node-1"].poll() is None, ring.log("node-1")
        (tmp_path / "stall").unlink()
        ring.wait(lambda status: status["tick"] > woken and tracking(status))
        run = finish(ring)
    assert not [event for event in run.events if event["origin"] == "observed"]
    assert (run.status[began:woken, 0] == "down").mean() > 0.99
    assert run.missed[began : began + 1000, 0].all()
    assert not reported(run)[began + 2000 : woken, 0].any()  # the plant sent no more
    assert any(gap["who"] == 1 and gap["stop"] >= woken for gap in run.summary()["gaps"])
    assert not (run.error > run.bound)[run.status == "tracking"].any()
    assert np.isfinite(run.x).all()


def test_no_connection_has_both_heartbeats_and_a_queue_that_can_fill(tmp_path):
    """libzmq aborts on that, whichever end sends the heartbeats."""
    ring = Ring(tmp_path, write_scenario(tmp_path))
    with ExitStack() as stack:
        own = {name: stack.enter_context(Transport(ring.role(name))) for name in ROLES[:4]}
        frames = own["node-2"].socket(zmq.PULL)
        own["node-2"].listen(frames)
        plant, monitor = Server(own["plant"]).socket, Server(own["monitor"]).socket
        connections = [
            (Dialer(own["node-1"], "node-2", zmq.PUSH, queue=4).socket, frames),
            (Dialer(own["node-1"], "plant", zmq.DEALER, queue=4).socket, plant),
            (Client(own["monitor"], "plant", queue=4).socket, plant),
            (Client(own["node-1"], "monitor", queue=4).socket, monitor),
            (Client(own["plant"], "monitor", queue=4).socket, monitor),
        ]
        beating = [any(end.heartbeat_ivl for end in ends) for ends in connections]
        limited = [any(end.rcvhwm for end in ends) for ends in connections]
    assert beating == [False, True, True, False, False]
    assert limited == [not each for each in beating]
