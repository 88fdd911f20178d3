"""What a summary says of ticks that the recording lacks, and where a shutdown ends a run."""

import pytest

from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from dsst_agents.runtime.recorder import last_ticks
from tests.recording.support import META, calm, end, event, reports


def test_a_gap_is_named_and_is_no_interruption():
    chunks = [*calm(0, 50), *calm(90, 200), reports(2, 50, 55), event(20, heal=[]), end(200)]
    summary = summarize(Run(META, chunks))
    assert [tuple(gap.values()) for gap in summary["gaps"]] == [
        ("plant", 50, 90),
        (1, 50, 90),
        (3, 50, 90),
        (2, 55, 90),
    ]
    assert (
        "The recording has a gap, at ticks 50 to 89: it lacks the reports of every node and the "
        "truth, so nothing is checked there." in summary["verdict"]
    )
    assert (summary["tracking_share"], summary["events"][0]["ticks_to_recover"]) == (1, 0)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([], [(100, 1000)]),
        ([event(110, kill=[3]), event(950, restart=[3])], []),
        ([event(400, "observed", kill=[3]), event(1000, "observed", restart=[3])], []),
        ([event(800, kill=[3]), event(950, restart=[3])], [(100, 770)]),  # with its backlog
        ([event(100, kill=["monitor"]), event(990, restart=["monitor"])], [(100, 1000)]),
    ],
)
def test_a_node_that_was_down_leaves_no_gap(events, expected):
    chunks = [*calm(0, 100), *calm(100, 1000)[:3], *calm(1000, 1100), *events, end(1100)]
    summary = summarize(Run(META, chunks))
    assert summary["gaps"] == [{"who": 3, "start": a, "stop": b} for a, b in expected]
    assert ("lacks the reports of node 3," in summary["verdict"]) == bool(expected)


@pytest.mark.parametrize(
    ("reached", "left", "ticks"),
    [
        ([999, 999, 999], [], 1000),
        ([990, 995, 999], [0, 1], 991),  # the shutdown had begun
        ([500, 995, 999], [0, 1], 996),  # but not 10 s earlier
        ([300, 500, 700], [0, 1, 2], 301),  # one by one, and the plant went on alone
        ([700, 700, 700], [], 1000),  # they died
        ([-1, 20, 20], [0, 1, 2], 21),
    ],
)
def test_a_run_ends_where_its_shutdown_began(reached, left, ticks):
    assert last_ticks(1000, reached, left, dt=0.02) == ticks


@pytest.mark.parametrize("origin", ["live", "observed"])
def test_what_died_with_a_node_while_the_monitor_was_away_is_a_gap(origin):
    events = event(100, kill=["monitor"]), event(300, origin, kill=[3])
    summary = summarize(Run(META, [*calm(0, 100), *calm(100, 400)[:3], *events, end(400)]))
    assert summary["gaps"] == [{"who": 3, "start": 100, "stop": 270}]  # less a batch on its way


def test_readings_of_a_live_feed_that_the_recording_lacks_are_a_gap():
    chunks = [*calm(0, 50), *calm(50, 90)[1:], *calm(90, 200), end(200)]
    summary = summarize(Run(META | {"truth": False}, chunks))
    assert summary["gaps"] == [{"who": "plant", "start": 50, "stop": 90}]
