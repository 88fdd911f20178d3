"""What the API and /metrics say about invented runs, whose values are known."""

import math

import networkx as nx
import numpy as np
import psutil
import pytest
from scipy.spatial.distance import pdist

from dsst_agents.protocol.reports import Status
from dsst_agents.recording.live import Live
from dsst_agents.recording.measures import median_estimate
from launcher.display.plots import ASPECT, layout
from launcher.web import app
from launcher.web.queries import history
from tests.recording.support import META, calm, end, event, reports, traffic, truth
from tests.web.support import LABELS, NAME, dsst, gauges, replayed, write_monitor


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    chunks = [
        truth(0, 10, spoofed=[2]),
        reports(1, 0, 10, off=(3, 4), suspects=0b010, missed=True),
        reports(2, 0, 10, Status.LOST, off=(np.nan, 0), bound=np.inf, alive=0b010),
        reports(3, 0, 10, off=(0, 1), suspects=0b010, bound=20.0),
        *[traffic(1, 2, [0.004] * 10, lost=2, stale=1)] * 5,
        event(4, cut=[[2, 3]]),
    ]
    meta = {**META, "name": f'{NAME}\n"x"\\', "labels": LABELS[:3]}
    with replayed(tmp_path_factory.mktemp("monitor"), meta, chunks) as site:
        yield site


def past(*chunks, truth=True, **query):
    live = Live({**META, "truth": truth})
    for chunk in chunks:
        live.add(chunk)
    return history(live, {key: str(value) for key, value in query.items()})


def test_metrics_parse_and_hold_the_run(site):
    reply = site.request("/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert reply.headers["X-Content-Type-Options"] == "nosniff"
    found = gauges(site)
    expected = {  # labels are in alphabetical order
        ("run_info", "realtime", f'{NAME}\n"x"\\', "consensus"): 1,
        **{("node_info", LABELS[j], str(j + 1)): 1 for j in range(3)},
        ("tick",): 9,
        ("nodes", "tracking"): 2,
        ("nodes", "coasting"): 0,
        ("node_status", "2", "lost"): 1,
        ("node_status", "2", "tracking"): 0,
        ("node_error", "1"): 5,
        ("node_bound", "3"): 20,
        ("node_spoofed", "2"): 1,
        ("node_suspected_by", "2"): 2,
        ("node_peers_alive", "2"): 1,
        ("node_missed_deadlines_total", "1"): 10,
        ("node_missed_deadlines_total", "3"): 0,
        ("link_messages_total", "1", "2"): 50,  # all five chunks, not the recent three
        ("link_bytes_total", "1", "2"): 5000,
        ("link_lost_total", "1", "2"): 10,
        ("link_dropped_total", "1", "2"): 5,
        ("link_health", "3", "cut", "2"): 1,
    }
    assert {key: found.get(key) for key in expected} == expected
    assert found["link_latency_seconds", "1", "99", "2"] == pytest.approx(0.004, rel=0.023)
    assert ("node_error", "2") not in found


def test_no_answer_is_cached(site):
    assert site.request("/api/status").headers["Cache-Control"] == "no-store"


def test_history(site):
    assert site.get("/api/history?since=8&node=3&states=2,1") == {
        "sensor_residual": [[-2, -2]],
        "start": 8,
        "stop": 10,
        "node": 3,
        "states": [2, 1],
        "error": [5, 5],
        "bound": [20, 20],
        "tracking": [2, 2],
        "reporting": [3, 3],
        "x": [[1, 1], [8, 9]],
        "estimate": [[2, 2], [8, 9]],
        "lowest": [[1, 1], [8, 9]],
        "highest": [[5, 5], [11, 12]],
        "state_bound": [[20, 20], [20, 20]],
        "inputs": [],
        "d": [],
        "input_estimate": [],
        "y": [[10, 11]],
        "corrected": [[21, 22]],  # by node 1, whose bound is the smaller: (t + 3) + 2 (1 + 4)
        "corrected_bound": [pytest.approx([10 * math.sqrt(5)] * 2)],
        "residual": [0.5, 0.5],
    }


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/api/history?node=4", 400, "from 1 to 3"),
        ("/api/history?states=0", 400, "from 1 to 2"),
        ("/api/history?since=-1", 400, "since"),
        ("/api/history?states=1,1,1,1,1,1,1,1,1", 400, "at most 8"),
        ("/api/status?nodes=1", 400, "unknown parameter 'nodes'"),
        ("/api/incidents?node=1", 400, "this path takes none"),
        ("/api/actions", 405, "takes POST"),
        ("/static/../app.py", 404, "/api/status"),
    ],
)
def test_bad_requests_say_what_is_wrong(site, path, status, message):
    reply = site.request(path)
    assert reply.status == status and message in reply.json["error"]


def test_history_waits_for_batches_but_not_for_the_dead():
    chunks = [truth(0, 20), reports(1, 0, 20), reports(2, 0, 18), reports(3, 0, 12)]
    assert past()["error"] == []
    assert past(*chunks)["stop"] == 12
    assert past(*chunks, end(20))["stop"] == 20
    after = past(*chunks, event(13, kill=[3]), node=3, since=11)
    assert (after["reporting"], after["estimate"]) == ([3] + [2] * 6, [[11] + [None] * 6])


def test_history_forgets_and_never_mistakes_an_old_tick_for_a_new_one():
    depth = Live(META).history.depth
    answer = past(*calm(0, 50), *calm(50, depth + 100)[:3], node=3)
    assert (answer["start"], answer["stop"]) == (100, depth + 100)
    assert answer["x"] == [list(range(100, depth + 100))]
    assert set(answer["estimate"][0]) == {None} and set(answer["reporting"]) == {2}


def test_an_overflowed_error_is_not_a_gap():
    assert past(*calm(0, 2), reports(1, 1, 2, off=(np.inf, 0)))["error"] == [0, 1e100]


def test_the_median_estimate_is_numpys():
    rng = np.random.default_rng(0)
    estimate, tracking = rng.normal(size=(200, 5, 2)), rng.random((200, 5)) < 0.4
    estimate[rng.random((200, 5)) < 0.5] = np.nan
    for rows, votes, found in zip(
        estimate, tracking, median_estimate(estimate, tracking), strict=True
    ):
        known = ~np.isnan(rows[:, 0])
        voters = rows[known & votes] if (known & votes).any() else rows[known]
        expected = np.median(voters, axis=0) if len(voters) else [np.nan] * 2
        np.testing.assert_allclose(found, expected)


def test_readers_get_a_fifth_of_a_core_however_many_ask(monkeypatch):
    class Clock:
        wall = used = 100.0
        monotonic = staticmethod(lambda: Clock.wall)
        thread_time = staticmethod(lambda: Clock.used)

        def sleep(seconds):
            Clock.wall += seconds

    monkeypatch.setattr(app, "time", Clock)
    budget = app.Budget()
    for _ in range(2000):
        with budget.turn():
            Clock.wall, Clock.used = Clock.wall + 0.05, Clock.used + 0.05
    assert (Clock.used - 100) / (Clock.wall - 100) == pytest.approx(0.2, rel=0.01)


def test_no_server_runs_until_somebody_looks(tmp_path):
    with replayed(tmp_path, META, []) as site:
        process = psutil.Process(site.process.pid)
        idle = process.num_threads()
        assert site.get("/healthz") == {"ok": True}
        assert idle == 2 < process.num_threads()


@pytest.mark.parametrize("web", [{"listen": "127.0.0.1:0", "token": ""}, "8080"])
def test_the_monitor_refuses_bad_settings(tmp_path, web):
    write_monitor(tmp_path, META, web=web)
    code, output = dsst(tmp_path, "monitor", tmp_path)
    assert code == 2 and "role.json: settings.web must be" in output


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(2),
        nx.path_graph(2),
        nx.path_graph(30),
        nx.cycle_graph(100),
        nx.star_graph(60),
        nx.complete_graph(20),
        nx.disjoint_union(nx.cycle_graph(5), nx.path_graph(4)),
        nx.random_regular_graph(4, 100, seed=1),
    ],
    ids=str,
)
def test_a_layout_keeps_nodes_apart_and_in_the_box(graph):
    p = len(graph)
    points = layout(p, [[i + 1, j + 1] for i, j in graph.edges])
    assert points.shape == (p, 2) and (points >= 0).all() and (points <= (ASPECT + 1e-6, 1)).all()
    assert p == 1 or pdist(points).min() > min(0.6 / math.sqrt(p), 0.9 / p * ASPECT)
