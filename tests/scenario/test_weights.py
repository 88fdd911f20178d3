"""Edge weights, from every form of a graph."""

import json

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array

import dsst_agents as dsst
from tests.plants import document

LINKS = [(1, 2, 0.5), (1, 3, 2.0), (2, 3, 1.0), (3, 4, 4.0)]
GRAPH = nx.Graph()
GRAPH.add_weighted_edges_from(LINKS)
MATRIX = nx.to_numpy_array(GRAPH)


def load(graph, nodes=4, **estimator):
    settings = {"tracker": "paper", "weights": True} | estimator
    return dsst.load_scenario(document([[1]], [[1]] * nodes, 0, graph, estimator=settings))


FILES = {
    "g.graphml": lambda path: nx.write_graphml(GRAPH, path),
    "g.gml": lambda path: nx.write_gml(GRAPH, path),
    "g.edgelist": lambda path: nx.write_edgelist(GRAPH, path),
    "w.edgelist": lambda path: nx.write_weighted_edgelist(GRAPH, path),
    "g.json": lambda path: path.write_text(json.dumps(nx.node_link_data(GRAPH, edges="edges"))),
    "g.npy": lambda path: np.save(path, MATRIX),
    "l.npy": lambda path: np.save(path, LINKS),
    "g.csv": lambda path: path.write_text(
        "km;weight;from;to\n" + "".join(f"9;{w};{i};{j}\n".replace(".", ",") for i, j, w in LINKS)
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    FILES[name](tmp_path / name)
    assert load(str(tmp_path / name)).edge_weights.tolist() == [0.5, 2, 1, 4]
    ignored = load(str(tmp_path / name), weights=False)
    assert ignored.edge_weights is None and "edge weights are not used" in ignored.notes[-1]


@pytest.mark.parametrize("graph", [GRAPH, GRAPH.to_directed(), MATRIX, csr_array(MATRIX), LINKS])
def test_objects(graph):
    assert load(graph).edge_weights.tolist() == [0.5, 2, 1, 4]


def test_three_weighted_links_are_not_an_adjacency_matrix():
    assert load(LINKS[:3], nodes=3).edge_weights.tolist() == [0.5, 2, 1]


def test_parallel_links_add_and_a_missing_weight_is_one():
    assert load([[1, 2, 0.5], [2, 1, 2], [2, 3], [3, 4, 3]]).edge_weights.tolist() == [2.5, 1, 3]


def test_a_graphml_default(tmp_path):
    graph = nx.path_graph(4)
    graph.graph["edge_default"], graph.edges[0, 1]["weight"] = {"weight": 3.0}, 2.0
    nx.write_graphml(graph, tmp_path / "g.graphml")
    assert load(str(tmp_path / "g.graphml")).edge_weights.tolist() == [2, 3, 3]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([[1, 2, -1], [2, 3], [3, 4]], "the link 1-2 has the weight -1"),
        ([[1, 2, "far"], [2, 3], [3, 4]], "the link 1-2 has the weight 'far'"),
        (MATRIX + np.triu(MATRIX), "the link 1-2 weighs 1 one way and 0.5 the other"),
    ],
)
def test_bad_weights_matter_only_if_they_are_used(graph, message):
    with pytest.raises(dsst.InputError, match=message):
        load(graph)
    assert load(graph, weights=False).edge_weights is None


def test_a_comma_in_a_weight_is_read_as_the_others_show(tmp_path):
    path = tmp_path / "g.csv"
    for last, first in (("0.5", 1250), ("0,5", 1.25), ("2", None)):
        path.write_text(f"from;to;weight\n-;-;S\n1;2;1,250\n2;3;1\n3;4;{last}\n")
        if first:
            assert load(str(path)).edge_weights[0] == first
    with pytest.raises(dsst.InputError, match="may group thousands"):
        load(str(path))
