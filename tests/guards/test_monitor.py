"""What a captured node can and cannot do to the monitor. Node 4 of the ring 1-2-3-4 lies."""

import json
import random
import tempfile
import tracemalloc
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.protocol import messages
from dsst_agents.protocol.chunks import links_chunk
from dsst_agents.protocol.linkstats import merge
from dsst_agents.protocol.reports import record_dtype
from dsst_agents.recording.run import Run
from dsst_agents.runtime import admission
from dsst_agents.runtime.monitor import Monitor
from dsst_agents.runtime.transport import Received
from dsst_agents.simulation import Simulation
from tests.deploy.support import RING
from tests.guards.messages import UNFINISHED, Impostor

EPOCH, TICKS, DTYPE = 7, 64, record_dtype(2, 4)


@cache
def simulated():
    plan = make_plan(dsst.load_scenario(RING | {"ticks": TICKS}))
    return plan.meta("realtime"), list(Simulation(plan).chunks())


def report(node, tick):
    chunks = [each for each in simulated()[1] if each["kind"] == "reports" and each["node"] == node]
    records = np.frombuffer(b"".join(each["data"] for each in chunks), DTYPE)
    return messages.Reports(EPOCH, records[tick].tobytes())


def truth(tick):
    chunk = [each for each in simulated()[1] if each["kind"] == "truth"][tick // 32]
    rows = {key: chunk[key][tick % 32 :][:1] for key in ("x", "y", "spoofed")}
    return messages.Record(EPOCH, {"kind": "truth", "start": tick, **rows})


MONITORS = []  # those of the present test


@pytest.fixture(autouse=True)
def closed_recordings():
    """A file that is left open would warn in whichever later test collects it."""
    yield
    while MONITORS:
        MONITORS.pop()._close()


class Watched:
    """A monitor that is handed its messages directly."""

    def __init__(self, folder):
        meta = json.dumps(simulated()[0]).encode()
        self.folder, self.replies = Path(folder), []
        self.monitor = Monitor(SimpleNamespace(settings={"record": folder}, read=lambda _: meta))
        MONITORS.append(self.monitor)

    def tell(self, route, message):
        self.replies.append((route, message))

    def hear(self, name, message):
        data = message if isinstance(message, bytes) else message.to_bytes()
        self.monitor._handle(self, Received(name, name.encode(), data))

    def recording(self):
        self.monitor._close()
        (folder,) = self.folder.iterdir()
        return dsst.open_recording(folder)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1 << 32), plant_heard=st.booleans())
def test_no_message_changes_the_run_or_what_others_reported(seed, plant_heard):
    liar = Impostor(random.Random(seed), 2, 4, EPOCH)
    with tempfile.TemporaryDirectory() as folder:
        watched = Watched(folder)
        for tick in range(TICKS):
            for _ in range(3):
                watched.hear("node-4", liar.to_monitor(tick))
            if plant_heard:
                watched.hear("plant", truth(tick))
            for node in range(3):
                watched.hear(f"node-{node + 1}", report(node, tick))
            if tick % 16 == 15:
                status = watched.monitor.status()
                assert status["tick"] == tick and json.dumps(status, allow_nan=False)
                assert [node["tick"] for node in status["nodes"][:3]] == [tick] * 3
        watched.monitor._add({"kind": "end", "tick": TICKS})
        run, honest = watched.recording(), Run(*simulated())
        assert json.dumps(run.summary(), allow_nan=False) and run.status.shape == (TICKS, 4)
    np.testing.assert_array_equal(run.estimate[:, :3], honest.estimate[:, :3])
    assert run.links.keys() <= {(1, 4), (3, 4), (None, 4)} and not run.late_samples[:3].any()


def test_a_report_waits_for_the_plant_or_a_second_node_and_is_not_confirmed_meanwhile(tmp_path):
    watched = Watched(tmp_path)
    counts = messages.LinkCounts(EPOCH, 1, links_chunk(0, 0, {}, 0), mark=5)
    for message in (report(0, 0), report(0, 1), report(0, 2), counts):
        watched.hear("node-1", message)
    for sender, message, shown in [("node-2", report(1, 1), 1), ("plant", truth(2), 2)]:
        watched.monitor._store(watched)
        assert not watched.replies
        watched.hear(sender, message)
        assert watched.monitor.status()["nodes"][0]["tick"] == shown
    watched.monitor._store(watched)
    assert (watched.replies[-1][0], watched.replies[-1][1].mark) == (b"node-1", 5)


def test_each_tick_is_recorded_once_in_whatever_order_it_comes(tmp_path):
    watched, ticks = Watched(tmp_path), list(range(TICKS)) * 20
    random.Random(0).shuffle(ticks)
    watched.hear("plant", truth(TICKS - 1))
    for tick in ticks:
        watched.hear("node-4", report(3, tick))
    np.testing.assert_array_equal(watched.recording().status[:, 3], Run(*simulated()).status[:, 3])
    (segment,) = tmp_path.glob("*/segment*")
    assert segment.stat().st_size < 2 * TICKS * (DTYPE.itemsize + 40)


def test_a_flood_fills_neither_disk_nor_memory_nor_log(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(admission, "_COUNTS_AT_ONCE", 100_000)
    monkeypatch.setattr(admission, "_ROOM", 100_000)
    watched, stats = Watched(tmp_path), merge([])
    stats["histogram"] = dict.fromkeys(range(600), 1)
    watched.hear("plant", truth(0))
    for _ in range(1000):  # 2 MB
        watched.hear("node-4", messages.LinkCounts(EPOCH, 1, links_chunk(3, 0, {0: stats}, 0)))
    early = np.zeros(100, DTYPE)
    early["tick"] = 10**9 + np.arange(100)
    tracemalloc.start()
    for _ in range(1000):  # 4 MB
        watched.hear("node-4", messages.Reports(EPOCH, early.tobytes()))
        watched.hear("node-4", b"")
    peak = tracemalloc.get_traced_memory()[1]
    watched.hear("node-4", UNFINISHED)  # 500 MB, if room is made for all that it announces
    unfinished = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 and unfinished < 5e6 and caplog.text.count("malformed") <= 2
    assert 0 < watched.recording().links[1, 4]["histogram"][0] < 500


@pytest.mark.parametrize("unfinished, waits", [([3], False), ([2, 3], True)])
def test_a_node_that_goes_on_reporting_cannot_put_off_the_end(tmp_path, unfinished, waits):
    monitor = (watched := Watched(tmp_path)).monitor
    watched.hear("plant", messages.End(EPOCH, TICKS, unfinished))
    began = monitor._heard
    assert not monitor._has_waited_enough(began)
    monitor._heard = began + 7  # as a new report does
    assert monitor._has_waited_enough(began + 7) != waits
