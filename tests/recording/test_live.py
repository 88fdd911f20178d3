import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dsst_agents.protocol.reports import Status
from dsst_agents.recording.live import Live
from tests.recording.support import META, calm, end, event, reports, traffic, truth

pytestmark = pytest.mark.filterwarnings("error")


def snapshot(*chunks, **meta):
    live = Live({**META, **meta})
    for chunk in chunks:
        live.add(chunk)
    result = live.snapshot()
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    return result


def column(result, key):
    return [node[key] for node in result["nodes"]]


def test_before_any_data():
    result = snapshot()
    assert (result["tick"], result["ended"], result["spoofed"]) == (0, False, [])
    assert column(result, "status") == ["starting"] * 3 and column(result, "tick") == [None] * 3


@pytest.mark.parametrize("order", [1, -1])
def test_reports_meet_their_truth_in_either_order(order):
    chunks = [
        truth(0, 10, spoofed=[2]),
        reports(1, 0, 14, off=(3, 4), suspects=0b010, alive=0b011),
        reports(2, 0, 7, Status.LOST, off=(np.nan, 0), bound=np.inf),
        reports(3, 0, 10, off=(3, 2)),
        end(14),
    ]
    result = snapshot(*chunks[::order])
    assert (result["tick"], result["spoofed"], result["ended"]) == (13, [2], True)
    assert result["nodes"][0] == {
        "sensor_residual": None,
        "id": 1,
        "label": "north",
        "status": "tracking",
        "reason": "",
        "tick": 9,
        "error": 5,
        "bound": 10,
        "residual": 0.5,
        "suspects": [2],
        "one_of": [],
        "premise": "usual",
        "alive": [1, 2],
        "spoofed": False,
        "captured": False,
        "forgers": [],
        "two_faced": [],
        "disagreement": 1,
    }
    assert column(result, "reason")[1] == "too few sensors are reachable"
    assert column(result, "bound") == [10, None, 10]


@pytest.mark.parametrize(
    ("clock", "lag", "status"),
    [
        ("realtime", 30, "tracking"),
        ("realtime", 31, "down"),
        ("lockstep", 70, "tracking"),
        ("lockstep", 71, "down"),
    ],
)
def test_a_lagging_node_is_down(clock, lag, status):
    result = snapshot(*calm(0, 10), *calm(10, 10 + lag)[:3], clock=clock)
    assert column(result, "status") == ["tracking", "tracking", status]


def test_a_kill_shows_at_once_and_until_a_newer_report():
    chunks = [*calm(0, 10), event(11, kill=[1, "plant"]), event(11, pause=[2])]
    assert column(snapshot(*chunks), "reason") == ["killed", "paused", ""]
    result = snapshot(*chunks, event(12, restart=[1]), reports(1, 15, 16, Status.STARTING))
    assert column(result, "status") == ["starting", "down", "tracking"]
    assert result["events"][-1] == {"at": 12, "restart": [1], "origin": "live"}


def test_without_truth_nodes_are_compared_at_a_common_tick():
    chunks = reports(1, 0, 20), reports(2, 0, 15), reports(3, 0, 10, off=(0, 2))
    result = snapshot(*chunks, truth=False)
    assert column(result, "disagreement") == [0, 0, 2] and column(result, "error") == [None] * 3


def test_old_data_does_not_displace_new():
    depth = Live(META).history.depth
    result = snapshot(*calm(depth, depth + 5), truth(0, 5), reports(1, 0, 5, Status.LOST))
    assert column(result, "status") == ["tracking"] * 3 and column(result, "error") == [0] * 3


def test_link_health():
    result = snapshot(
        *calm(0, 5),
        traffic(2, 1, [0.001] * 50, lost=40),
        *[traffic(2, 1, [0.001] * 50)] * 3,
        traffic(1, 2, [0.001] * 45, lost=5),
        event(3, cut=[[2, 3]], one_way=True),
    )
    health = {(link["from"], link["to"]): link["health"] for link in result["links"]}
    assert health == {(2, 1): "good", (1, 2): "degraded", (3, 2): "silent", (2, 3): "cut"}
    assert result["links"][0]["messages"] == 150


def test_memory_is_bounded():
    live = Live(META)
    tracemalloc.start()
    try:
        sizes = []
        for tick in range(1500):
            for chunk in (*calm(tick, tick + 1), event(tick, kill=[1]), traffic(1, 2, [0.01])):
                live.add(chunk)
            sizes.append(tracemalloc.get_traced_memory()[0] // 100_000)
    finally:
        tracemalloc.stop()
    assert sizes[-1] <= sizes[300] + 1


def test_a_reader_sees_consistent_snapshots_while_the_rings_wrap():
    live = Live(META)

    def feed():
        for start in range(0, 5000, 10):
            for chunk in calm(start, start + 10):
                live.add(chunk)

    with ThreadPoolExecutor(1) as pool:
        feeding = pool.submit(feed)
        while not feeding.done():
            assert set(column(live.snapshot(), "error")) <= {0, None}
        feeding.result()
    assert column(live.snapshot(), "tick") == [4999] * 3
