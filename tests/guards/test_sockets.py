"""The test is node 4 of a ring on loopback, with that node's key, and sends what it likes."""

import random
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from dsst_agents import connect
from dsst_agents.node.node import Node
from dsst_agents.protocol import messages
from dsst_agents.protocol.frames import identity
from dsst_agents.runtime import allowance
from dsst_agents.runtime.node import neighbours
from dsst_agents.runtime.node.process import load_model
from dsst_agents.runtime.transport import Client, Dialer, Transport
from tests.deploy.hands import Ring
from tests.deploy.support import RING, ROLES, tracking, until, write_scenario
from tests.guards.messages import UNFINISHED, Impostor


@contextmanager
def lying(ring):
    """It follows the run by the plant's messages, so that its lies are near the truth too."""
    role, done = ring.role("node-4"), threading.Event()
    liar = Impostor(
        random.Random(0), 2, 4, 1, identity(bytes.fromhex(role.settings["fingerprint"]))
    )

    def lie():
        with Transport(role) as transport:
            plant, monitor = (Client(transport, name, queue=8) for name in ("plant", "monitor"))
            now = 0
            while not done.wait(0.005):
                for client, message in (plant, liar.to_plant(now)), (monitor, liar.to_monitor(now)):
                    client.connected()
                    client.send(UNFINISHED if liar.random.random() < 0.02 else message)
                while data := plant.receive():
                    if isinstance(ticks := messages.PLANT_TO_NODE.read(data), messages.Ticks):
                        liar.epoch, now = ticks.epoch, ticks.start
            plant.drop_on_close(), monitor.drop_on_close()

    (thread := threading.Thread(target=lie)).start()
    try:
        yield
        assert thread.is_alive()
    finally:
        done.set()
        thread.join()


@pytest.mark.long
def test_a_liar_misleads_neither_plant_nor_monitor_even_as_they_restart(tmp_path):
    def honest_nodes_track_after(tick):
        def so(status):
            nodes = status["nodes"][:3]
            return tracking({"nodes": nodes}) and all(node["tick"] > tick for node in nodes)

        return ring.wait(so)["tick"]

    with Ring(tmp_path, write_scenario(tmp_path)) as ring, lying(ring):
        for name in ROLES[:-1]:
            ring.start(name)
        tick = honest_nodes_track_after(20)
        for name, record_lost in ("plant", False), ("monitor", False), ("plant", True):
            ring.processes[name].kill()
            ring.processes[name].wait()
            if record_lost:
                (ring.folder / "plant" / "tick").unlink()
            ring.start(name)
            tick = honest_nodes_track_after(tick + 60)
        with connect(ring.folder) as connection:
            connection.act(stop=True)
        assert [process.wait(60) for process in ring.processes.values()] == [0] * 5
    run = ring.recording()  # there is just one
    assert run.ended and tick < run.ticks < 5000 and run.summary()
    assert ring.log("plant").count("takes up the run") == 2
    # With its record the plant goes on where it was. Without, a liar can add 32 ticks at most.
    assert (~run.plant_reported).sum() <= 32 + 4
    known = np.flatnonzero(run.plant_reported)
    states = [np.linalg.matrix_power(RING["plant"]["A"], k) @ RING["plant"]["x0"] for k in known]
    np.testing.assert_allclose(run.x[known], states, atol=1e-9)
    assert not (run.error > run.bound)[:, :3][run.status[:, :3] == "tracking"].any()
    assert {link for link in run.links if link[1] == 4} <= {(1, 4), (3, 4), (None, 4)}
    assert len(run.events) < 150  # of the hundreds of processes that it claimed to be
    assert all(len(ring.log(name).splitlines()) < 40 for name in ("plant", "monitor"))


def test_a_flood_gets_a_bounded_share_of_a_nodes_work_and_others_get_through(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(allowance, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(neighbours, "_MOST_AT_ONCE", 100)
    ring = Ring(tmp_path, write_scenario(tmp_path))
    model = load_model(ring.role("node-1"))
    own, flooder, honest = (Transport(ring.role(f"node-{k}")) for k in (1, 4, 2))
    with own, flooder, honest:
        network, node = neighbours.SocketNetwork(own, model, 0, float, None), Node(model, 0, 0)
        network.inbox, reads = neighbours.Inbox(node), []
        flood, link = (Dialer(each, "node-1", zmq.PUSH, queue=1000) for each in (flooder, honest))
        for _ in range(900):
            until(lambda: flood.send(b"junk"), every=0.001)

        def read_for_a_tick():
            while flood.send(b"junk"):
                pass
            clock[0] += RING["plant"]["dt"]
            network.drain()
            reads.append(node.take_link_counts()["links"][3]["malformed"])

        until(read_for_a_tick, lambda _: sum(reads) > 1000, every=0.001)
        frame = Node(model, 1, 0).send(0)[0]
        until(lambda: link.send(frame), every=0.001)
        until(read_for_a_tick, lambda _: network.inbox.has(1, 0), every=0.001)
    assert sum(reads) <= 100 + 8 * 2 * len(reads)
