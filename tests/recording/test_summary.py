import json

import numpy as np
import pytest

from dsst_agents.protocol.linkstats import LinkStats, describe
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from tests.recording.support import META, calm, end, event, reports, traffic, truth

pytestmark = pytest.mark.filterwarnings("error")

VACUOUS = "The bound, typically 10, is larger than the state, {}, so `tracking` says little."


def summary(*chunks, **meta):
    result = summarize(Run({**META, **meta}, chunks))
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    return result


def without_node_3(start, stop):
    return calm(start, stop)[:3]


def coasting(start, stop):
    return reports(1, start, stop, Status.COASTING)


def test_a_good_run():
    result = summary(
        truth(0, 4),
        truth(4, 11, spoofed=[2]),
        *(reports(node, 0, 11, off=(0.3, 0.4), suspects=0b010) for node in (1, 2, 3)),
        reports(2, 0, 3, Status.STARTING, missed=True),
        {"kind": "plant", "tick": 5, "missed": 2},
        event(4, spoof=[2], attack="bias", size=float("inf")),
        end(11),
    )
    assert result["ok"]
    assert result["verdict"] == (
        "All 3 nodes are tracking at tick 10; largest error 0.5; "
        "each suspects exactly the spoofed sensors (2). Sensor 2 read 0.70 low from tick 0 on. "
        + VACUOUS.format(5.1)
    )
    node = result["nodes"][0]
    assert (node["id"], node["label"], node["bound"], node["suspects"]) == (1, "north", 10, [2])
    assert node["relative_error"] == pytest.approx(0.5 / 101**0.5)
    assert (result["first_all_tracking"], result["tracking_share"]) == (3, 30 / 33)
    assert (result["median_error"], result["median_bound"]) == pytest.approx((0.5, 10))
    assert result["missed_deadlines"] == {"count": 3, "share": 3 / 33, "plant": 2}


@pytest.mark.parametrize(
    ("events", "ok"),
    [
        ([], False),
        ([event(50, kill=[3])], True),
        ([event(55, "observed", kill=[3])], True),
        ([event(50, pause=[3])], True),
        ([event(50, pause=[3]), event(60, resume=[3])], False),
        ([event(50, kill=[3]), event(60, resume=[3])], True),
        ([event(50, pause=[3]), event(55, kill=[3]), event(60, resume=[3])], True),
        ([event(50, kill=[3]), event(60, restart=[3])], False),
        ([event(100, kill=[3])], False),
    ],
)
def test_only_a_recorded_event_excuses_silence(events, ok):
    result = summary(*calm(0, 50), *without_node_3(50, 100), *events, end(100))
    assert result["ok"] is ok
    assert ("node 3 is down (no report)" in result["verdict"]) is not ok


def test_a_node_that_returns_unannounced_is_judged():
    result = summary(*calm(0, 9), event(2, kill=[3]), reports(3, 5, 9, Status.LOST), end(9))
    assert result["verdict"] == (
        "Not tracking at tick 8: 1 of 3 live nodes; "
        "node 3 is lost (too few sensors are reachable). "
        "Node 3 (south) was lost from tick 5 on (too few sensors are reachable). "
        + VACUOUS.format(4.1)
    )


@pytest.mark.parametrize(
    ("chunks", "ok", "words"),
    [
        ([], False, "No tick was recorded"),
        ([event(5, kill=[1, 2, 3]), end(9)], False, "No node is live"),
        ([*calm(0, 5), event(5, kill=["monitor"]), end(9)], False, "monitor was killed at tick 5"),
        ([*calm(0, 5), event(6, kill=["monitor"])], True, "monitor was killed at tick 6"),
        (calm(0, 5), True, "still going, or the monitor died"),
    ],
)
def test_runs_without_a_proper_end(chunks, ok, words):
    result = summary(*chunks)
    assert result["ok"] is ok and words in result["verdict"]


def test_bound_violations_are_split_at_s():
    result = summary(
        *calm(0, 20),
        truth(10, 14, spoofed=[1, 2]),
        reports(1, 8, 13, off=(11, 0)),
        reports(2, 0, 1, off=(np.nan, 0)),
        reports(2, 1, 2, off=(10, 0)),
        reports(3, 0, 5, Status.COASTING, off=(99, 0)),
        end(20),
    )
    assert (result["bound_violations"], result["bound_violations_beyond_s"]) == (3, 3)
    assert "outside their bound: 6 (3 with more than s spoofed)" in result["verdict"]


@pytest.mark.parametrize(
    ("interruptions", "expected"),
    [
        ([], [0, 0]),
        ([(10, 14)], [4, 0]),
        ([(40, 55)], [45, 0]),
        ([(12, 20), (25, 30), (80, 81)], [20, 0]),
        ([(20, 130)], [None, 30]),
        ([(150, 200)], [0, None]),
    ],
)
def test_ticks_to_recover(interruptions, expected):
    events = event(10, cut=[[1, 2]]), event(100, heal=[[1, 2]]), event(200, stop=True)
    result = summary(*calm(0, 200), *(coasting(*span) for span in interruptions), *events, end(200))
    assert [entry["ticks_to_recover"] for entry in result["events"]] == expected


def test_a_batch_lost_in_a_kill_is_no_interruption_but_a_restart_is():
    result = summary(
        *without_node_3(0, 200),
        reports(3, 0, 43),
        coasting(62, 70),
        reports(3, 115, 200),
        event(10, clear=[1]),
        event(50, kill=[3]),
        event(50, clear=[2]),
        event(100, restart=[3]),
        end(200),
    )
    assert [entry["ticks_to_recover"] for entry in result["events"]] == [0, 20, 20, 15]
    assert [entry["interrupted_at"] for entry in result["events"]] == [None, 62, 62, 100]


def test_a_dead_monitor_is_no_interruption():
    events = event(5, clear=[1]), event(50, kill=["monitor"]), event(80, restart=["monitor"])
    result = summary(*calm(0, 45), *calm(150, 200), *events, end(200))
    assert [entry["ticks_to_recover"] for entry in result["events"]] == [0, None, 0]
    assert result["ok"] and result["tracking_share"] == 1


def test_without_truth_agreement_stands_in_for_error():
    offsets = [(0, 0), (1, 0), (4, 4)]
    chunks = [reports(j + 1, 0, 5, off=off) for j, off in enumerate(offsets)]
    result = summary(*chunks, end(5), truth=False)
    assert [node["disagreement"] for node in result["nodes"]] == [1, 0, 5]
    assert result["median_error"] is None and result["bound_violations"] == 0
    assert result[
        "verdict"
    ] == "All 3 nodes are tracking at tick 4; largest disagreement 5. " + VACUOUS.format(2.2)


def test_link_figures_add_up_over_chunks():
    latencies = np.random.default_rng(0).lognormal(-5, 1, 2000)
    parts = [traffic(1, 2, part, lost=3, stale=1) for part in np.split(latencies, 4)]
    result = summary(*parts, traffic(0, 2, [], stale=7), end(100))
    stranger, link = result["links"]
    assert (stranger["from"], stranger["dropped"], stranger["latency"]["p50"]) == (None, 7, None)
    assert (link["from"], link["to"], link["messages"], link["lost"]) == (1, 2, 2000, 12)
    assert (link["bytes_per_tick"], link["late"]) == (2000, (latencies > 0.02).sum())
    expected = np.percentile(latencies, [50, 90, 99, 100], method="inverted_cdf")
    np.testing.assert_allclose(list(link["latency"].values()), expected, rtol=0.022)
    assert result["totals"]["dropped"] == 11


def test_link_stats_take_any_latency_and_reset():
    stats = LinkStats()
    for latency in (-1, 0, float("nan"), float("inf"), float("inf")):
        stats.arrived(1, latency, False)
    latency = describe(stats.take())["latency"]
    assert (latency["p50"], latency["max"]) == (0, 1e6)
    assert stats.take() == LinkStats().take()
