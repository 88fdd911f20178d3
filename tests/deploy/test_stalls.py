"""A process whose own code blocks while ZeroMQ's thread goes on receiving."""

import subprocess
import sys
from contextlib import ExitStack
from subprocess import PIPE

import numpy as np
import pytest
import zmq

from dsst_agents.protocol.messages import Ping
from dsst_agents.runtime.transport import Client, Dialer, Server, Transport
from tests.deploy.hands import Ring
from tests.deploy.support import RING, ROLES, tracking, until, write_scenario
from tests.deploy.test_outages import finish, plant_at, reported, start

LAW = """
import os, time
def law(tick, estimate):
    while os.path.exists("stall"):
        open("stalled", "w").close()
        time.sleep(0.01)
"""
SHORT_QUEUE = "from dsst_agents.runtime.plant import roster; roster.MOST_AHEAD = 2000"
STALLED_READER = """
import sys, time, zmq
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.transport import Dialer, Transport
role = load_role(sys.argv[1])
role.settings["probe"] = 2
with Transport(role) as transport:
    dialer = Dialer(transport, "plant", zmq.DEALER, queue=4)
    while not dialer.send(b"hello"):
        time.sleep(0.01)
    sys.stdin.read()
    time.sleep(5)  # the first heartbeat draws a reset, and the second is the one that aborted
    while dialer.receive():
        pass
"""


@pytest.mark.long
def test_a_stalled_reader_outlives_the_reset_of_a_connection_with_a_backlog(tmp_path):
    """This is libzmq's issue 4364, which a receive queue of the default length provokes."""
    ring = Ring(tmp_path, write_scenario(tmp_path))
    command = [sys.executable, "-P", "-c", STALLED_READER, ring.folder / "node-1"]
    with subprocess.Popen(command, stdin=PIPE, stderr=PIPE, text=True) as node:
        try:
            with Transport(ring.role("plant")) as transport:
                plant = Server(transport)
                route = plant.receive(60).route
                for _ in range(1500):
                    until(lambda: plant.tell(route, Ping()), every=0.001)
            errors = node.communicate(timeout=60)[1]
        finally:
            node.kill()
    assert node.returncode == 0, errors


@pytest.mark.long
def test_a_node_that_stalls_skips_its_backlog_and_goes_on(tmp_path):
    (tmp_path / "stalling.py").write_text(LAW)
    plant = RING["plant"] | {"dt": 0.004, "B": [[0], [1]]}
    scenario = write_scenario(tmp_path, plant=plant, controller={"law": "stalling:law"})
    with Ring(tmp_path, scenario) as ring:
        start(ring, SHORT_QUEUE)
        (tmp_path / "stall").touch()
        until((tmp_path / "stalled").exists)
        began = plant_at(ring, 0)
        woken = plant_at(ring, began + 3000)  # a full queue, and then a heartbeat's timeout
        (tmp_path / "stall").unlink()
        ring.wait(lambda status: status["tick"] > woken and tracking(status))
        run = finish(ring)
    assert not [event for event in run.events if event["origin"] == "observed"]
    assert (run.status[began:woken, 0] == "down").mean() > 0.99
    assert run.missed[began : began + 100, 0].all()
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
