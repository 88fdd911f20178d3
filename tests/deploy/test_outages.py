"""Roles started by hand, through outages of the monitor, stalled proxies and shutdowns."""

import json
import re
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import zmq

from dsst_agents import connect
from dsst_agents.protocol import messages
from dsst_agents.recording.summary import summarize
from dsst_agents.runtime.transport import Client, Dialer, Transport
from tests.deploy.hands import Ring
from tests.deploy.proxy import Proxy
from tests.deploy.support import RING, ROLES, tracking, until, write_scenario

pytestmark = pytest.mark.long

NODES = ROLES[2:]
NO_ROOM = """
from dsst_agents.runtime import backlog
from dsst_agents.runtime.node import reporting
from dsst_agents.runtime.plant import reporting as plant_reporting
backlog._LEAST, reporting._ROOM, plant_reporting._ROOM = 40, 0, 0
"""


def fast(folder):
    """At 150 ticks a second, the most at which four nodes still send each report by itself."""
    return write_scenario(folder, plant=RING["plant"] | {"dt": 1 / 150})


def start(ring, prelude=""):
    for name in ROLES:
        ring.start(name, prelude)
    return ring.wait()["tick"]


def plant_at(ring, tick):
    with connect(ring.folder) as connection:
        return until(lambda: connection.act(heal="all"), lambda now: now >= tick, every=0.5)


def finish(ring):
    with connect(ring.folder) as connection:
        connection.act(stop=True)
    assert [process.wait(60) for process in ring.processes.values()] == [0] * 6
    return ring.recording()


def terminate(ring, *names):
    for name in names:
        ring.processes[name].terminate()
    assert [ring.processes[name].wait(30) for name in names] == [0] * len(names)


def reported(run):
    return (run.status != "down") | run.missed


def assert_whole(run):
    """Every tick has its true state and every node's report."""
    A = np.array(RING["plant"]["A"])
    np.testing.assert_allclose(run.x[1:], run.x[:-1] @ A.T, atol=1e-9)
    assert reported(run).all()


def assert_counted_once(run, links):
    """A link carries a frame a tick. The last may not arrive, and the first may find no peer."""
    assert all(run.ticks / 2 < run.links[link]["messages"] <= run.ticks for link in links)


def test_a_long_outage_of_a_killed_monitor_loses_nothing(tmp_path):
    with Ring(tmp_path, fast(tmp_path)) as ring:
        tick = plant_at(ring, start(ring) + 400)  # some counts are written, and just confirmed
        ring.processes["monitor"].kill()
        back = plant_at(ring, tick + 1700)  # a thousand batches, and more than 3 s beyond
        ring.start("monitor")
        ring.wait(lambda status: status["tick"] > back)
        run = finish(ring)
    assert_whole(run)
    assert_counted_once(run, run.links)
    assert "cannot reach the monitor" in ring.log("node-1")
    assert "reaches the monitor again" in ring.log("plant")
    assert summarize(run)["gaps"] == []


def test_what_there_was_no_room_for_is_a_gap_and_no_fault(tmp_path):
    with Ring(tmp_path, write_scenario(tmp_path)) as ring:
        tick = start(ring, NO_ROOM)
        ring.processes["monitor"].kill()
        with connect(ring.folder) as connection:
            spoofed = connection.act(spoof=[2], attack="bias")
        back = plant_at(ring, tick + 100)
        ring.start("monitor")
        ring.wait(lambda status: status["tick"] > back and tracking(status, suspects=[2]))
        run = finish(ring)
    summary = summarize(run)
    missing = np.flatnonzero(~reported(run)[:, 0]).tolist()
    (gap,) = [gap for gap in summary["gaps"] if gap["who"] == 1]
    assert missing == list(range(gap["start"], gap["stop"])) and len(missing) > 40
    assert {gap["who"] for gap in summary["gaps"]} == {"plant", 1, 2, 3, 4}
    assert summary["ok"] and "The recording has a gap" in summary["verdict"]
    assert [event["at"] for event in run.events if "spoof" in event] == [spoofed]
    assert ring.log("node-1").count("will have a gap") == 1


def test_connections_that_stall_behind_a_proxy_are_dialled_again(tmp_path):
    with Ring(tmp_path, write_scenario(tmp_path)) as ring, ExitStack() as stack:
        for path in ring.folder.glob("*/role.json"):  # sooner, to keep the test short
            fields = json.loads(path.read_text())
            assert fields["settings"].pop("probe", 10) == 10
            path.write_text(json.dumps(fields | {"settings": fields["settings"] | {"probe": 1}}))
        pairs = (
            ("node-1", "monitor"),
            ("plant", "monitor"),
            ("node-2", "node-3"),
            ("node-4", "plant"),
        )
        proxies = [stack.enter_context(Proxy(ring, *pair)) for pair in pairs]
        start(ring)
        before = [proxy.accepted for proxy in proxies]
        for proxy in proxies:
            proxy.stall()
        until(lambda: all(np.greater([proxy.accepted for proxy in proxies], before)), timeout=30)
        tick = plant_at(ring, 0)
        ring.wait(
            lambda status: (
                status["tick"] > tick + 20
                and tracking(status)
                and all(link["health"] != "silent" for link in status["links"])
            )
        )
        run = finish(ring)
    assert np.isfinite(run.x).all() and reported(run)[:, :3].all()
    assert_counted_once(run, [(1, 2), (2, 1)])


def test_a_node_that_never_reaches_the_plant_hoards_no_frames(tmp_path):
    """The test is its neighbour, with frames as large as those of a plant of many states."""
    with Ring(tmp_path, write_scenario(tmp_path)) as ring, Transport(ring.role("node-1")) as own:
        node, frame = psutil.Process(ring.start("node-2").pid), bytes(10_000)
        dialer = Dialer(own, "node-2", zmq.PUSH, queue=64)

        def memory_after(frames):
            for _ in range(frames):
                until(lambda: dialer.send(frame), every=0.001)
            return node.memory_info().rss

        before = memory_after(2000)
        assert memory_after(6000) - before < 25e6  # of 60 MB; two sockets' queues hold 20


@pytest.mark.parametrize(
    "order",
    [
        [ROLES],
        [["monitor"], ["plant"], NODES],
        [["plant"], NODES, ["monitor"]],
        [*zip(ROLES[::-1])],
    ],
    ids=["at once", "monitor first", "plant first", "nodes one by one"],
)
def test_signals_in_any_order_close_the_recording(tmp_path, order):
    with Ring(tmp_path, write_scenario(tmp_path)) as ring:
        start(ring)
        tick = until(lambda: ring.recording().ticks, lambda ticks: ticks > 20)
        for names in order:
            terminate(ring, *names)
    summary = summarize(run := ring.recording())
    assert run.ended and run.ticks >= tick and summary["gaps"] == [] and summary["events"] == []
    assert (
        summary["verdict"].startswith("All 4 nodes are tracking")
        and "stops" not in summary["verdict"]
    )
    assert_whole(run)
    (name,) = (path.name for path in (tmp_path / "runs").iterdir())
    begun = re.fullmatch(rf"ring-(\d+-\d+)-{run.meta['run']}", name)[1]
    assert abs(time.mktime(time.strptime(begun, "%Y%m%d-%H%M%S")) - time.time()) < 3600


def test_a_new_monitor_confirms_under_another_name_than_the_last(tmp_path):
    """Or a role would take a late confirmation for one of messages that the last monitor lost."""
    counts = messages.LinkCounts(None, 99, {"kind": "links", "node": 0, "tick": 0, "links": {}}, 5)
    names = set()
    with Ring(tmp_path, write_scenario(tmp_path)) as ring:
        for _ in range(2):
            ring.start("monitor")
            with Transport(ring.role("node-1")) as own:
                client = Client(own, "monitor", queue=4)
                client.tell(counts)
                names.add(messages.FROM_MONITOR.read(until(client.receive)).connection)
            terminate(ring, "monitor")
    assert len(names) == 2


def test_a_monitor_that_returns_takes_back_the_end_that_it_wrote(tmp_path):
    with Ring(tmp_path, write_scenario(tmp_path)) as ring:
        start(ring)
        terminate(ring, "monitor")
        first = ring.recording()
        (folder,) = (tmp_path / "runs").iterdir()
        folder.rename(folder.with_name(f"run-{first.meta['run']}"))  # as the first release names it
        ring.start("monitor")
        ring.wait(lambda status: status["tick"] > first.ticks + 20)
        until(ring.recording, lambda run: run.ticks > first.ticks + 20)
        run = until(ring.recording, lambda run: reported(run).all() and np.isfinite(run.x).all())
    assert first.ended and not run.ended
    assert_whole(run)
