import numpy as np
import pytest

from dsst_agents.protocol.reports import Reason, Report, Status, to_record
from dsst_agents.recording.run import Run
from dsst_agents.scenario import load_scenario
from tests.recording.support import META, calm, end, event, reports, truth


def test_chunks_land_in_the_arrays_with_their_gaps():
    chunks = [
        reports(1, 0, 9, off=(3, 4), suspects=0b100),
        reports(2, 2, 3, Status.LOST, missed=True, alive=0b010),
        truth(1, 9, spoofed=[3]),
        end(4),
    ]
    run = Run(META, chunks)
    np.testing.assert_array_equal(run.x, [[np.nan, np.nan], [1, 1], [2, 1], [3, 1]])
    np.testing.assert_array_equal(run.y[3], [3, 4, 5])
    np.testing.assert_array_equal(run.estimate[2], [[5, 5], [2, 1], [np.nan, np.nan]])
    np.testing.assert_array_equal(run.error[:, 0], [np.nan, 5, 5, 5])
    np.testing.assert_array_equal(run.bound[3], [10, np.nan, np.nan])
    assert run.status[2].tolist() == ["tracking", "lost", "down"]
    assert np.argwhere(run.spoofed).tolist() == [[1, 2], [2, 2], [3, 2]]
    assert np.argwhere(run.suspected).tolist() == [[tick, 0, 2] for tick in range(4)]
    assert np.argwhere(run.missed).tolist() == [[2, 1]]
    assert run.alive[2, 1].tolist() == [False, True, False]
    assert run.reason[2, 1] == Reason.TOO_FEW
    assert repr(run) == "<Run 'row': 4 ticks, 3 nodes; at the end 2 down, 1 tracking>"


def test_sets_of_nodes_span_bytes():
    report = Report(0, Status.TRACKING, Reason.NONE, 1, 1, np.zeros(2), 1 << 8 | 1 << 19 | 1, 0)
    run = Run({**META, "p": 20}, [{"kind": "reports", "node": 4, "data": to_record(report, 20)}])
    assert np.argwhere(run.suspected[0]).tolist() == [[4, 0], [4, 8], [4, 19]]


@pytest.mark.filterwarnings("error")
def test_the_error_neither_overflows_nor_underflows():
    zero = {**truth(0, 1), "x": np.array([[0.0, 1]])}
    offsets = [(3e300, 4e300), (-1e-200, 0), (np.inf, 0)]
    run = Run(META, [zero, *(reports(j + 1, 0, 1, off=off) for j, off in enumerate(offsets))])
    np.testing.assert_allclose(run.error[0], [5e300, 1e-200, np.inf])


@pytest.mark.parametrize(
    ("more", "ticks"),
    [
        ([truth(100, 112), reports(1, 100, 110), reports(2, 100, 105)], 100),
        ([*calm(100, 104), reports(1, 104, 110)], 104),
        ([truth(100, 200), reports(1, 100, 200), reports(2, 100, 195)], 195),  # 3 is silent
        ([*calm(100, 110)[:3], event(103, kill=[3])], 110),
        ([*calm(100, 110)[:3], truth(110, 115), event(112, kill=[3])], 100),
    ],
)
def test_a_run_without_an_end_stops_where_batches_are_still_due(more, ticks):
    assert Run(META, calm(0, 100) + more).ticks == ticks


def test_events_are_ordered_and_not_repeated():
    run = Run(META, [event(5, kill=[1]), event(2, "scenario", clear=[2]), event(5, kill=[1])])
    assert run.events == [
        {"at": 2, "clear": [2], "origin": "scenario"},
        {"at": 5, "kill": [1], "origin": "live"},
    ]


def test_a_live_session_becomes_a_scenario():
    kept = [
        {"at": 1, "spoof": [2], "attack": "replay", "size": 1.0, "delay": 4, "flap": 3},
        {"at": 2, "links": {"latency": 0.005, "bandwidth": None}, "between": [[1, 2]]},
        {"at": 3, "cut": [[2, 3]], "one_way": True},
    ]
    chunks = [
        *(event(**what) for what in kept),
        event(4, "observed", kill=[3, "plant"]),
        event(4, restart=["plant"]),
        event(6, pause=["plant"]),
        event(9, stop=True),
        event(10, kill=[1]),
        end(10),
    ]
    written = Run(META, chunks).to_scenario()
    assert written["events"] == [*kept, {"at": 4, "kill": [3]}, {"at": 4, "restart": ["plant"]}]
    scenario = load_scenario(written)
    assert (scenario.ticks, list(scenario.events)) == (10, written["events"])
