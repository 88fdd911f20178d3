"""The paper's recursion, against its stacked form written out with dense matrices."""

import networkx as nx
import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.estimators.window.model import WindowModel
from dsst_agents.planning import make_plan
from tests.node.support import Bench
from tests.plants import assert_promise, errors, rotation, scenario, suspects

PAPER = {"tracker": "paper"}
EDGES = [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [6, 1], [1, 4]]
C = np.random.default_rng(0).normal(size=(6, 2))


def test_agents_over_a_list_equal_the_dense_recursion():
    A = rotation(0.05)
    design = make_plan(scenario(A, C, 1, EDGES, estimator=PAPER)).design
    (N, m), v, p = design.U.shape, design.v, 6
    y = np.array([C @ np.linalg.matrix_power(A, t) @ [1, 2] for t in range(120)])
    D = np.zeros((v, p))
    D[design.row, np.arange(p)] = design.weights[:, 0]

    laplacian = nx.laplacian_matrix(nx.Graph(EDGES), nodelist=range(1, 7)).toarray()
    k_I = 1 / (np.sqrt(2) * np.linalg.eigvalsh(laplacian)[-1])
    L, G = np.kron(laplacian, np.eye(v * m)), np.kron(np.eye(p * v), design.F)
    W, b = np.zeros((2, p * v * m))

    model = WindowModel(design)
    bench = Bench(model)
    for t in range(120):
        bench.tick(t, y[t])
        trackers = [node.estimator.averaging.tracker for node in bench.nodes]
        eta = b - k_I * L @ W
        for name, expected in (("W", W), ("b", b), ("eta", eta)):
            held = np.ravel([getattr(tracker, name) for tracker in trackers])
            np.testing.assert_allclose(held, expected, rtol=0, atol=1e-11)
        z = design.U.T @ y[t - N + 1 : t + 1] if t >= N - 1 else np.zeros((m, p))
        phi = np.concatenate([np.kron(D[:, i], z[:, i]) for i in range(p)])
        W, b = (G - np.eye(len(G))) @ W + 2 * k_I * L @ eta + phi, G @ b - k_I * L @ W
    assert np.abs(W).max() > 0.1


def test_it_converges_at_the_rate_of_the_lemma():
    spoof = [{"at": 0, "spoof": [2], "attack": "stealthy"}]
    case = scenario(rotation(0.05), C, 1, EDGES, events=spoof, ticks=700, estimator=PAPER)
    spectrum = nx.laplacian_spectrum(nx.Graph(EDGES))
    rate = abs(np.exp(0.05j) - (spectrum[1] / spectrum[-1]) ** 2)
    run = dsst.simulate(case)
    worst = errors(run).max(axis=1)
    measured = np.exp(np.polyfit(np.arange(200, 600), np.log(worst[200:600]), 1)[0])
    assert dsst.check(case).paper_rate == pytest.approx(rate)
    assert measured == pytest.approx(rate, abs=2e-3)
    assert worst[-1] < 1e-10
    assert suspects(run) == {(2,)}
    assert_promise(run)


@pytest.mark.parametrize(
    ("A", "tracks_at_first"),
    [(rotation(0.05, 1.1), True), (np.diag([1, -0.5]), False), (rotation(1.2), False)],
)
def test_it_is_refused_where_assumption_6_fails_and_says_lost_if_forced(A, tracks_at_first):
    case = scenario(A, C, 1, estimator=PAPER, ticks=300)
    assert not dsst.check(case).assumption_6
    with pytest.raises(dsst.Unsolvable, match=r"Assumption 6 fails.*Use the tracker consensus"):
        dsst.simulate(case)
    run = dsst.simulate(case, force=True)
    assert (run.status[-1] == "lost").all()
    if tracks_at_first:
        assert_promise(run)
    else:
        assert not np.isin(run.status, ["tracking", "coasting"]).any()
    assert dsst.check(scenario(A, C, 1)).solvable


@pytest.mark.parametrize(
    "fault",
    [{"kill": [2]}, {"restart": [2]}, {"links": {"loss": 0.2}}, {"cut": [[1, 4]], "one_way": True}],
    ids=str,
)
def test_it_recovers_from_faults(fault):
    events = [{"at": 200, **fault}]
    run = dsst.simulate(
        scenario(rotation(0.05), C, 1, EDGES, events=events, ticks=1100, estimator=PAPER)
    )
    assert set(run.status[-1]) <= {"tracking", "down"}
    assert np.nanmax(errors(run)[-1]) < 1e-6
    assert_promise(run)


def test_it_says_lost_where_delay_makes_it_diverge():
    events = [{"at": 400, "links": {"latency": "4 ticks"}}]
    sensors = np.random.default_rng(0).normal(size=(8, 2))
    run = dsst.simulate(
        scenario(rotation(0.05), sensors, 1, events=events, ticks=1300, estimator=PAPER)
    )
    assert (run.status[399] == "tracking").all()
    assert (run.status[-100:] == "lost").all()
    assert_promise(run)
