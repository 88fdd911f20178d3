"""Estimators on directed graphs, and on graphs that are connected only over time."""

import networkx as nx
import numpy as np
import pytest

import dsst_agents as dsst
from tests.directed.support import oscillator, ring
from tests.plants import assert_promise, document, errors

SPOOF = {"at": 60, "spoof": [2], "attack": "bias", "size": 1}


def simulate(graph, **options):
    return dsst.simulate(oscillator(graph, **{"ticks": 200, **options}))


def test_a_directed_ring_does_what_check_expects():
    case = oscillator(ring(6), ticks=200, events=[SPOOF])
    check, run = dsst.check(case), dsst.simulate(case)
    assert_promise(run)
    assert (run.status[check.ticks_to_converge :] == "tracking").all()
    assert run.suspected[-1].tolist() == [[False, True, False, False, False, False]] * 6
    assert np.median(run.bound[100:]) == pytest.approx(check.expected_bound, rel=0.15)
    assert sorted(run.links) == sorted(map(tuple, ring(6)["edges"]))
    largest = max(link["bytes"] / link["messages"] for link in run.links.values())
    assert 0.85 * check.bytes_per_message < largest <= check.bytes_per_message


@pytest.mark.parametrize("exchanges", [1, 2])
def test_without_acknowledgements_losses_delay_samples_and_lose_none(exchanges):
    """Once the links are clean again, each filter has read what it would have without losses."""
    events = [{"at": 20, "links": {"loss": 0.3}}, {"at": 120, "links": "perfect"}]
    options = {"network": {"exchanges": exchanges}, "ticks": 170}
    lossy, clean = simulate(ring(6), events=events, **options), simulate(ring(6), **options)
    assert_promise(lossy)
    assert (lossy.status[20:] == "tracking").all()
    assert not np.array_equal(lossy.bound[100], clean.bound[100])
    np.testing.assert_allclose(lossy.bound[135:], clean.bound[135:], rtol=1e-9)


def test_an_outage_that_a_node_would_wait_out_loses_no_sample():
    events = [{"at": 50, "cut": [[3, 4]]}, {"at": 62, "heal": "all"}]
    cut, clean = simulate(ring(6), events=events, ticks=80), simulate(ring(6), ticks=80)
    np.testing.assert_allclose(cut.bound[70:], clean.bound[70:], rtol=1e-9)


def test_alive_is_the_nodes_with_a_working_path_here_also_after_a_restart():
    # Nodes 5 and 6 only listen, so node 5 never learns what it said before its restart.
    arcs = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 1), (4, 5), (5, 6)]
    events = [
        {"at": 20, "cut": [[4, 5]]},
        {"at": 70, "heal": "all"},
        {"at": 70, "restart": [5]},
        {"at": 120, "cut": [[3, 4]]},
        {"at": 170, "heal": "all"},
        {"at": 170, "kill": [1]},
        {"at": 220, "restart": [1]},
    ]
    plant = {"sensors": [[1], [2], [3], [4], [], []]}
    run = simulate(nx.DiGraph(arcs), p=4, plant=plant, events=events, ticks=270)
    assert_promise(run)
    without = {69: [(4, 5)], 119: [], 169: [(3, 4)], 219: [(4, 1), (1, 2), (2, 1)], 269: []}
    for tick, down in without.items():
        graph = nx.DiGraph(arcs)
        graph.remove_edges_from(down)
        for node in range(1 + (tick == 219), 7):
            believed = set(np.flatnonzero(run.alive[tick, node - 1]) + 1)
            assert believed == nx.ancestors(graph, node) | {node}, (tick, node)
    assert (run.status[-1] == "tracking").all()


def test_mitra_and_sundarams_layers_follow_the_arrows():
    sources = nx.complete_graph([1, 2, 3], nx.DiGraph)
    plant = {"sensors": [[1], [2], [3], []], "x0": [1]}
    options = {"plant": plant, "ticks": 60, "estimator": {"tracker": "mitra-sundaram"}}
    inwards = nx.DiGraph([*sources.edges, (1, 4), (2, 4), (3, 4)])
    assert errors(dsst.simulate(document([[1]], [[1]] * 3, 1, inwards, **options)))[-1].max() < 1e-6
    turned = nx.DiGraph([*sources.edges, (1, 4), (2, 4), (4, 3)])
    (problem,) = dsst.check(document([[1]], [[1]] * 3, 1, turned, **options)).problems
    assert "nodes 4 neither see it" in problem


def switching(flap):
    """Two halves of a ring's links take turns, so at any tick the nodes form three pairs."""
    return [
        {"at": 0, "cut": [[1, 2], [3, 4], [5, 6]], "flap": flap},
        {"at": flap, "cut": [[2, 3], [4, 5], [6, 1]], "flap": flap},
    ]


@pytest.mark.parametrize("graph", ["ring", ring(6)], ids=["undirected", "directed"])
def test_kalman_tracks_on_a_graph_that_is_connected_only_over_time(graph):
    run = simulate(graph, events=[*switching(4), SPOOF])
    assert_promise(run)
    assert (run.status[50:] == "tracking").all()
    assert run.suspected[-1, :, 1].all() and run.bound[-1].max() < 0.2


def test_slow_switching_costs_tracking_and_never_the_bound():
    run = simulate("ring", events=[*switching(30), SPOOF], ticks=300)
    assert_promise(run)
    assert (run.status == "tracking").any()
