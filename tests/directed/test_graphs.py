"""Reading directed graphs, and what `check` says of them."""

import json

import networkx as nx
import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.scenario import scenario_to_dict
from tests.directed.support import Chatter, oscillator, ring
from tests.plants import document

ARCS = [(1, 2), (2, 1), (2, 3), (3, 4), (4, 1)]


def load(graph, p=4, **options):
    return dsst.load_scenario(oscillator(graph, p, **options))


def arcs_of(scenario):
    both = {(i, j) for edge in scenario.edges for i, j in (edge, edge[::-1])}
    return sorted((i + 1, j + 1) for i, j in both - set(scenario.absent_directions))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = nx.DiGraph(ARCS)
    nx.write_gml(graph, "g.gml")
    nx.write_graphml(graph, "g.graphml")
    nx.write_edgelist(graph, "g.edgelist")
    np.savetxt("matrix.csv", nx.to_numpy_array(graph), delimiter=",")
    nx.to_pandas_adjacency(graph).to_csv("headed.csv")
    nx.to_pandas_adjacency(graph).to_csv("headed-columns.csv", index=False)
    (tmp_path / "g.json").write_text(json.dumps(nx.node_link_data(graph)))
    for heading in ("from,to", "tail,head", "to,from", "head,tail"):
        rows = ARCS if heading.startswith(("from", "tail")) else [arc[::-1] for arc in ARCS]
        text = "\n".join([heading, *(f"{i},{j}" for i, j in rows)])
        (tmp_path / f"{heading.replace(',', '-')}.csv").write_text(text)
    return sorted(path.name for path in tmp_path.iterdir())


def test_every_source_gives_the_same_directed_graph(files):
    sources = [nx.DiGraph(ARCS), {"edges": ARCS, "directed": True}]
    for source in sources + [{"file": name, "directed": True} for name in files]:
        scenario = load(source)
        assert arcs_of(scenario) == ARCS, source
        assert not scenario.notes
        assert arcs_of(dsst.load_scenario(scenario_to_dict(scenario))) == ARCS


def test_three_weighted_links_are_not_taken_for_a_matrix():
    listed = {"edges": [[1, 2, 1], [2, 1, 2], [2, 3, 1]], "directed": True}
    matrix = {"edges": [[0, 1, 0], [2, 0, 1], [0, 0, 0]], "directed": True}
    assert arcs_of(load(listed, 3)) == arcs_of(load(matrix, 3)) == [(1, 2), (2, 1), (2, 3)]


def test_without_the_key_a_list_is_undirected_and_a_directed_format_is_refused(files):
    for source in ("from-to.csv", "g.edgelist", {"edges": ARCS}):
        assert len(arcs_of(load(source))) == 8
    for source in ("g.gml", "g.graphml", "g.json", "matrix.csv"):
        with pytest.raises(dsst.InputError, match=r"no way back: 2 to 3.*directed: true"):
            load(source)


def test_a_file_that_says_it_is_undirected_is_given_no_directions(files):
    nx.write_graphml(nx.Graph(ARCS), "plain.graphml")
    with pytest.raises(dsst.InputError, match="every link works both ways"):
        load({"file": "plain.graphml", "directed": True})


def test_labels_reorder_the_arrows_and_extra_links_have_a_direction():
    network = {"labels": list("dcba"), "extra_links": [["a", "c"]]}
    scenario = load(nx.DiGraph(["ab", "bc", "cd", "da"]), network=network)
    assert arcs_of(scenario) == [(1, 4), (2, 1), (3, 2), (4, 2), (4, 3)]


@pytest.mark.parametrize("p", [3, 6])
def test_the_directed_ring_has_a_name(p):
    assert arcs_of(load({"kind": "ring", "directed": True}, p)) == arcs_of(load(ring(p), p))


def test_links_in_both_directions_make_the_undirected_design():
    both = {"edges": list(nx.cycle_graph(range(1, 5)).to_directed().edges), "directed": True}
    assert dsst.check(load(both)).fingerprint == dsst.check(load("ring")).fingerprint


@pytest.mark.parametrize("seed", range(8))
def test_check_names_the_nodes_that_samples_miss_and_counts_directed_hops(seed):
    graph = nx.relabel_nodes(nx.gnp_random_graph(7, 0.35, seed, directed=True), lambda k: k + 1)
    sensors = [[1], [2], [3], [], [], [], []]
    plant = {"sensors": sensors, "noise": {"measurement": 0.01}}
    check = dsst.check(document([[1]], [[1]] * 3, 1, graph, plant=plant))
    missed = [j for j in sorted(graph) if not all(nx.has_path(graph, i, j) for i in (1, 2, 3))]
    assert check.tracker == "kalman"
    assert check.unreached == missed
    assert check.solvable == check.connected == (not missed)
    assert check.diameter == max(max(hops.values()) for _, hops in nx.shortest_path_length(graph))
    assert not missed or f" {', '.join(map(str, missed))}. Along" in check.problems[0]


@pytest.mark.parametrize(
    ("options", "who"),
    [
        *(
            ({"estimator": {"tracker": name}}, f"The tracker {name}")
            for name in ("consensus", "paper", "median", "saturated")
        ),
        ({"security": {"signed": True}}, "security.signed"),
    ],
)
def test_what_needs_two_way_links_is_refused_and_force_sends_nothing_backwards(options, who):
    scenario = load(ring(4), ticks=20, **options)
    assert f"{who} needs links that work both ways, since " in "".join(
        dsst.check(scenario).problems
    )
    with pytest.raises(dsst.Unsolvable):
        dsst.simulate(scenario)
    links = dsst.simulate(scenario, force=True).links
    assert sorted(link for link in links if links[link]["messages"]) == arcs_of(scenario)


def test_no_event_makes_the_missing_direction():
    events = [
        {"at": 5, "cut": [[2, 1]]},
        {"at": 10, "heal": [[2, 1]]},
        {"at": 12, "heal": "all"},
        {"at": 14, "links": "perfect"},
    ]
    run = dsst.simulate(load(ring(4), ticks=20, events=events, estimator={"tracker": Chatter}))
    counts = {link: each["messages"] for link, each in run.links.items()}
    assert counts == {(1, 2): 14, (2, 3): 19, (3, 4): 19, (4, 1): 19}
    backwards = {"loss": 0.1, "between": [[2, 1]], "one_way": True}
    for options in (
        {"events": [{"at": 5, "heal": [[2, 1]], "one_way": True}]},
        {"events": [{"at": 5, "links": backwards}]},
        {"network": {"links": backwards}},
    ):
        with pytest.raises(dsst.InputError, match="no link from node 2 to node 1"):
            load(ring(4), **options)
