"""What `check` says about captured nodes, against brute force and networkx."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.design import connectivity
from dsst_agents.design.connectivity import links_to_add, smallest_cut
from tests.plants import document


def drawn(seed):
    """A connected graph from a tree to a complete one, and often some trusted nodes."""
    rng = np.random.default_rng(seed)
    p = int(rng.integers(2, 10))
    graph = nx.gnp_random_graph(p, rng.choice([0, 0.2, 0.5, 0.8, 1]), seed)
    graph.add_edges_from((k, int(rng.integers(k))) for k in range(1, p))
    return graph, np.flatnonzero(rng.random(p) < rng.choice([0, 0.3])).tolist()


def cuts(graph, nodes):
    return nx.number_connected_components(graph.subgraph(set(graph) - set(nodes))) > 1


def fewest(graph, trusted, most):
    untrusted = set(graph) - set(trusted)
    sizes = (
        k for k in range(most + 1) for nodes in combinations(untrusted, k) if cuts(graph, nodes)
    )
    return next(sizes, None)


def test_the_smallest_cut_is_that_of_brute_force():
    sizes = set()
    for seed in range(300):
        (graph, trusted), most = drawn(seed), 1 + seed % 6
        cut = smallest_cut(len(graph), graph.edges, trusted, most)
        assert (cut and len(cut.nodes)) == fewest(graph, trusted, most), seed
        assert cut is None or (cuts(graph, cut.nodes) and not set(cut.nodes) & set(trusted)), seed
        sizes.add(cut and len(cut.nodes))
    assert sizes >= {None, 1, 2, 3, 4}


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_a_narrow_place_that_no_degree_shows(seed):
    graph = nx.disjoint_union(*(nx.random_regular_graph(6, 20, seed + k) for k in range(2)))
    ends = np.random.default_rng(seed).integers([0, 20], [20, 40], size=(1 + seed % 6, 2))
    graph.add_edges_from(ends.tolist())
    assert len(smallest_cut(40, graph.edges, [], 8).nodes) == nx.node_connectivity(graph)


def test_the_links_suffice_and_each_is_needed():
    added = 0
    for seed in range(200):
        (graph, trusted), s = drawn(seed), 1 + seed % 3
        links = links_to_add(len(graph), list(graph.edges), trusted, s)
        assert not any(graph.has_edge(*link) for link in links), seed
        graph.add_edges_from(links)
        assert fewest(graph, trusted, s) is None, seed
        for link in links:
            assert fewest(nx.restricted_view(graph, [], [link]), trusted, s), seed
        added += len(links)
    assert added > 100


@pytest.mark.parametrize(
    "graph, s, least",
    [(nx.path_graph(30), 1, 1), (nx.cycle_graph(30), 2, 15), (nx.balanced_tree(2, 4), 1, 8)],
    ids=["path", "ring", "tree"],
)
def test_the_links_are_as_few_as_the_degrees_allow(graph, s, least):
    assert len(links_to_add(len(graph), list(graph.edges), [], s)) == least


def test_a_large_graph_takes_few_steps_for_each_node(monkeypatch):
    """A search of the whole graph for each node would visit thousands."""
    search, visited = connectivity._Graph._search, []

    def counting(*arguments):
        end, before = search(*arguments)
        visited.append(len(before))
        return end, before

    monkeypatch.setattr(connectivity._Graph, "_search", counting)
    assert len(smallest_cut(2000, nx.circulant_graph(2000, [1, 2]).edges, [], 8).nodes) == 4
    assert sum(visited) < 400 * 2000


def case(graph="ring", p=8, s=1, trusted=None, signed=True, **more):
    security = {"signed": signed, "trusted": trusted}
    plant = {"noise": {"measurement": 0.01, "process": 0.01}}
    return document([[1]], [[1]] * p, s, graph, plant=plant, security=security, **more)


def note(check, words):
    return next((each for each in check.notes if words in each), None)


@pytest.mark.parametrize(
    "given, stands, exact, cut",
    [
        (case(), 1, True, 2),
        (case({"kind": "ring", "degree": 4}), 3, True, 4),
        (case({"kind": "ring", "degree": 10}, p=14), 8, False, 0),
        (case("complete", p=14), 12, True, 0),
        (case("star", trusted=[1]), 6, True, 0),
        (case("path", trusted=[2, 3, 4, 5, 6, 7]), 2, True, 0),
    ],
    ids=["ring", "degree 4", "degree 10", "complete", "trusted hub", "trusted inside"],
)
def test_check_says_how_many_captured_nodes_the_graph_stands(given, stands, exact, cut):
    check = dsst.check(given)
    assert (check.max_captured, check.max_captured_exact) == (stands, exact)
    assert check.captures_covered and len(check.cut_nodes) == cut
    assert not check.links_to_add and not note(check, "aptur")


@pytest.mark.parametrize("graph, s", [("star", 1), ("path", 1), ("ring", 2)])
def test_a_graph_that_can_be_cut_is_a_warning_whose_links_can_be_pasted(graph, s):
    given = case(graph, s=s)
    check = dsst.check(given)
    warning = note(check, "would cut the graph")
    assert check.solvable and check.max_captured == s - 1
    assert cuts(nx.Graph(dsst.load_scenario(given).edges), [k - 1 for k in check.cut_nodes])
    assert f"add {check.links_to_add} to network.extra_links" in warning
    mended = dsst.load_scenario(given, {"network.extra_links": check.links_to_add})
    assert nx.node_connectivity(nx.Graph(mended.edges)) > s
    assert not note(dsst.check(mended), "would cut the graph")


def test_extra_links_take_labels_and_weigh_one():
    network = {"labels": ["a", "b", "c"], "extra_links": [["c", "a"], [1, 2]]}
    given = case([[1, 2, 0.5], [2, 3, 2]], p=3, signed=False, network=network)
    loaded = dsst.load_scenario(given | {"estimator": {"tracker": "paper", "weights": True}})
    assert loaded.edges == ((0, 1), (0, 2), (1, 2)) and loaded.edge_weights.tolist() == [0.5, 1, 2]


@pytest.mark.parametrize(
    "links, message", [([[1, 1]], "to itself"), ([[1, 9]], "no node 9"), (3, "not a pair")]
)
def test_a_bad_extra_link_is_refused(links, message):
    with pytest.raises(dsst.InputError, match=f"network.extra_links.*{message}"):
        dsst.load_scenario(case(network={"extra_links": links}))


CAPTURE = {"at": 10, "capture": [3], "behaviour": "drop"}


@pytest.mark.parametrize(
    "tracker, signed, events, cure",
    [
        ("kalman", False, [CAPTURE], "Set security.signed to true."),
        ("consensus", True, [], "Set estimator.tracker to kalman."),
        ("consensus", False, [CAPTURE], "signed to true and estimator.tracker to kalman."),
    ],
)
def test_it_says_when_captures_are_not_covered(tracker, signed, events, cure):
    check = dsst.check(case(signed=signed, events=events, estimator={"tracker": tracker}))
    assert check.solvable and not check.captures_covered
    assert note(check, "Captured nodes are not covered").endswith(cure)


def test_a_scenario_without_signatures_or_captures_is_not_examined():
    check = dsst.check(case("star", signed=False))
    assert (check.captures_covered, check.max_captured, check.cut_nodes) == (False, None, [])
    assert not note(check, "aptur")


@pytest.mark.parametrize(
    "later, expected",
    [
        ([{"at": 20, "spoof": [5], "attack": "bias"}], "At tick 20 the events leave nodes 3, 5"),
        ([{"at": 20, "spoof": [3], "attack": "bias"}], None),
        ([CAPTURE | {"at": 20, "capture": [4]}, {"at": 20, "release": [3]}], None),
        ([CAPTURE | {"at": 20, "capture": [4]}, {"at": 20, "clear": [3]}], "At tick 20"),
    ],
    ids=["one of each", "the same node", "handed on", "cleared but not released"],
)
def test_spoofed_and_captured_nodes_count_together(later, expected):
    found = note(dsst.check(case(events=[CAPTURE, *later])), "more than s = 1")
    assert found.startswith(expected) if expected else found is None
