import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from dsst_agents.scenario import load_scenario, parse_event, scenario_to_dict
from dsst_agents.scenario.graphs import FAMILIES

PAW = ((0, 1), (0, 2), (1, 2), (2, 3))
NAMES = ("Bern", "Genève", "St Gallen", "Chur")
ADJACENCY = nx.to_numpy_array(nx.Graph(PAW))


@pytest.fixture
def graph_of(load):
    def graph_of(graph, count, **changes):
        scenario = load(network__graph=graph, plant__C=np.ones((count, 3)), **changes)
        assert list(scenario.edges) == sorted(set(scenario.edges))
        assert all(0 <= i < j < count for i, j in scenario.edges)
        result = nx.empty_graph(count)
        result.add_edges_from(scenario.edges)
        return result

    return graph_of


@pytest.mark.parametrize("family", FAMILIES)
def test_families_are_connected_at_every_size(graph_of, family):
    for count in (1, 2, 3, 4, 5, 6, 7, 13, 60):
        assert nx.is_connected(graph_of(family, count))


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("ring", nx.cycle_graph(12)),
        ("path", nx.path_graph(12)),
        ("star", nx.star_graph(11)),
        ("complete", nx.complete_graph(12)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ({"kind": "grid", "rows": 2}, nx.grid_2d_graph(2, 6)),
        ({"kind": "ring", "degree": 4}, nx.circulant_graph(12, [1, 2])),
    ],
)
def test_fixed_families(graph_of, family, expected):
    assert nx.utils.edges_equal(
        graph_of(family, 12).edges, nx.convert_node_labels_to_integers(expected).edges
    )


@pytest.mark.parametrize("family", ["random-regular", "geometric", "small-world"])
def test_random_families_follow_their_seed(graph_of, family):
    first = graph_of(family, 40, seed=1).edges
    assert first == graph_of({"kind": family, "seed": 1}, 40, seed=2).edges
    assert first != graph_of(family, 40, seed=2).edges


def test_degrees(graph_of, refusal):
    for degree in (2, 3, 17):
        graph = graph_of({"kind": "random-regular", "degree": degree}, 20)
        assert {d for _, d in graph.degree} == {degree}
        assert nx.is_connected(graph)
    assert nx.is_tree(graph_of({"kind": "geometric", "radius": 1e-6}, 50))
    assert "only 3 others" in refusal(network__graph={"kind": "ring", "degree": 4})
    assert "takes no options" in refusal(network__graph={"kind": "star", "degree": 2})
    assert "did you mean 'ring'?" in refusal(network__graph="rng")


def test_files_that_networkx_writes(load):
    named = nx.relabel_nodes(nx.Graph(PAW), dict(enumerate(NAMES)))
    nx.write_graphml(named, "g.graphml")
    nx.write_graphml(named.to_directed(), "both-ways.xml")
    nx.write_graphml(named, "latin.graphml", encoding="iso-8859-1")
    nx.write_gml(named, "g.gml")
    nx.write_edgelist(named, "g.csv", delimiter=",", data=False)
    Path("g.json").write_text(json.dumps(nx.node_link_data(named, edges="edges")))
    pairs = [list(edge) for edge in named.edges]
    files = ["g.graphml", "both-ways.xml", "latin.graphml", "g.gml", "g.csv", "g.json"]
    for source in [*files, named, pairs]:
        scenario = load(network__graph=source)
        assert (scenario.edges, scenario.labels, scenario.notes) == (PAW, NAMES, ())


@pytest.mark.parametrize(
    "text",
    [
        "3 4\n1 2\n1 3\n2 3\n",
        "# from zero\n2 3 {'weight': 1}\n0 1 {}\n0 2 {}\n1 2 {}\n",
        "Lines\nweight;from;to\n0,5;1;2\n1;1;3\n\n1;2;3\n1;3;4\n",
        "a,b\n1.0,2.0\n1.0,3.0\n2.0,3.0\n3.0,4.0\n",
        "0 1 1 0\n1 0 1 0\n1 1 0 0.5\n0 0 0.5 0\n",
        "[0 1 1 0; 1 0 1 0; 1 1 0 1; 0 0 1 0]",
    ],
)
def test_numbered_text_files(load, write, text):
    scenario = load(network__graph=write("g.txt", text))
    assert (scenario.edges, scenario.labels) == (PAW, ("",) * 4)


def test_adjacency_matrices(load, write):
    savemat("g.mat", {"G": sparse.csc_array(ADJACENCY)})
    np.save("g.npy", ADJACENCY > 0)
    for source in ("g.mat", "g.npy", ADJACENCY, ADJACENCY.tolist(), sparse.coo_array(ADJACENCY)):
        assert load(network__graph=source).edges == PAW
    text = ",a,b,c,d\na,0,1,1,0\nb,1,0,1,0\nc,1,1,0,1\nd,0,0,1,0\n"
    scenario = load(network__graph=write("g.csv", text))
    assert (scenario.edges, scenario.labels) == (PAW, tuple("abcd"))


def test_small_square_edge_lists_are_not_adjacency_matrices(graph_of, write):
    assert list(graph_of([[1, 2], [2, 3]], 3).edges) == [(0, 1), (1, 2)]
    assert len(graph_of(write("g.txt", "1 2 5\n2 3 5\n1 2 5\n"), 3).edges) == 2
    assert list(graph_of([[0, 1], [1, 0]], 2).edges) == [(0, 1)]


def test_numbered_networkx_nodes_keep_their_numbers(load):
    assert load(network__graph=nx.Graph([(2, 3), (0, 1), (0, 2), (1, 2)])).edges == PAW


def test_labels_name_and_order_the_nodes(load, write):
    for graph in ([["d", "c"], ["a", 2]], write("g.txt", "d c\na b\n")):
        assert load(network__graph=graph, network__labels=list("abcd")).edges == ((0, 1), (2, 3))


def test_an_edge_list_is_numbered_from_its_sources_whatever_the_column_order(load, write):
    scenario = load(network__graph=write("g.csv", "to,km,from\nb,1,a\nd,2,c\n"))
    assert scenario.labels == tuple("abcd")


def test_what_is_merged_is_said(load):
    graph = nx.MultiGraph([(1, 2), (2, 1), (1, 2), (3, 3), (3, 4)])
    scenario = load(network__graph=graph, network__labels=["x", "x", None, "y"])
    assert scenario.edges == ((0, 1), (2, 3))
    assert scenario.notes == (
        "network.graph: dropped the self-loops at 1 node: 3",
        "network.graph: merged 2 parallel links, between 1 and 2",
        "network.graph: nodes that share a label were kept apart: 'x'",
    )


def test_a_directed_file_without_the_key_is_refused_with_its_nodes(refusal):
    graph = nx.DiGraph([("a", "b"), ("b", "a"), ("c", "d")])
    nx.write_gml(graph, "g.gml")
    nx.write_graphml(graph, "g.graphml")
    for source in ("g.gml", "g.graphml"):
        assert "no way back: 3 (c) to 4 (d);" in refusal(network__graph=source)
    assert "no way back: 1 to 2, 1 to 3" in refusal(network__graph=np.triu(ADJACENCY))


ENTITY = '<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>'


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.graphml", ENTITY, "XML entity"),
        ("g.graphml", "<graphml>" + "<a>" * 100, "nesting"),
        ("g.graphml", "<graphml>\n<graph>", "g.graphml, line 2: this is not valid XML"),
        ("g.gml", "graph [" + " a [" * 100, "nesting"),
        ("g.gml", "graph [ node [ id 1 ]", "cut short"),
        ("g.gml", "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "'2', which is not a node"),
        ("g.gml", "graph [ node [ id 1 ] ]", "has 1 node but the plant's sensors are at 4"),
        ("g.txt", "1 2\n2 3 4\n", "line 2: expected one link"),
        ("g.txt", "", "no links"),
        ("g.txt", "0 1 1 0\n1 0 1 0\n1 1 0 1\n", "must be 4 x 4"),
        ("g.csv", ",1,3,2,4\n1,0,1,1,0\n3,1,0,1,0\n2,1,1,0,1\n", "must be 4 x 4"),
    ],
)
def test_bad_files(refusal, write, name, text, message):
    assert message in refusal(network__graph=write(name, text))


def test_inline_nodes_count_from_one(refusal):
    assert "graph.0: there is no node 0" in refusal(network__graph=[[0, 1], [1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("name", "nodes", "links", "note"),
    [
        ("Abilene.gml", 11, 14, ""),
        ("Abilene.graphml", 11, 14, ""),
        ("Gridnet.graphml", 9, 20, ""),
        ("Arpanet19719.gml", 18, 22, "share a label"),
        ("Heanet.gml", 7, 11, "parallel links"),
        ("Bandcon.graphml", 22, 28, ""),
        ("Interoute.graphml", 110, 146, "self-loops"),
    ],
)
def test_topology_zoo(load, shared, name, nodes, links, note):
    path = shared / "topologies" / name
    scenario = load(network__graph=path, plant__C=np.ones((nodes, 3)))
    assert len(scenario.edges) == links
    assert note in " ".join(scenario.notes)
    if path.suffix == ".graphml":
        graph = nx.convert_node_labels_to_integers(nx.Graph(nx.read_graphml(path)))
        assert set(scenario.edges) == {(min(e), max(e)) for e in graph.edges if e[0] != e[1]}
        assert scenario.labels == tuple(label for _, label in graph.nodes(data="label"))


def test_the_branch_table_is_the_bundled_grid(shared):
    scenario = load_scenario("ieee14", {"network.graph": shared / "plants/ieee14_branches.csv"})
    assert scenario.edges == load_scenario("ieee14").edges


def grid14():
    """The 14-bus graph as networkx builds it from its branches: bus 5 is its third node."""
    edges = load_scenario("ieee14").edges
    return edges, nx.Graph([(i + 1, j + 1) for i, j in edges])


def node_link(graph, path):
    Path(path).write_text(json.dumps(nx.node_link_data(graph, edges="edges")))


def adjacency_table(graph, path):
    rows = zip(graph, nx.to_numpy_array(graph, dtype=int).tolist(), strict=True)
    lines = [["", *graph], *([node, *row] for node, row in rows)]
    Path(path).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))


WRITERS = {
    "g.graphml": nx.write_graphml,
    "g.gml": nx.write_gml,
    "g.json": node_link,
    "g.csv": adjacency_table,
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", WRITERS)
def test_numbered_nodes_keep_their_numbers_in_every_format(load, name, first):
    edges, graph = grid14()
    WRITERS[name](nx.relabel_nodes(graph, lambda node: node - 1 + first), name)
    scenario = load(network__graph=name, plant__C=np.ones((14, 3)))
    assert (scenario.edges, scenario.labels) == (edges, ("",) * 14)
    assert "numbering: file" in scenario.notes[0]
    in_order = load(network__graph={"file": name, "numbering": "file"}, plant__C=np.ones((14, 3)))
    assert nx.utils.edges_equal(in_order.edges, nx.convert_node_labels_to_integers(graph).edges)


def test_a_graph_that_networkx_read_back_keeps_its_numbers(load):
    edges, graph = grid14()
    nx.write_graphml(graph, "g.graphml")
    assert (
        load(network__graph=nx.read_graphml("g.graphml"), plant__C=np.ones((14, 3))).edges == edges
    )


def test_an_edge_list_can_be_numbered_in_file_order(load, write):
    graph = {"file": write("g.txt", "1 3\n3 2\n2 4\n"), "numbering": "file"}
    assert load(network__graph=graph).edges == ((0, 1), (1, 2), (2, 3))


@pytest.mark.parametrize("name", [*WRITERS, "g.edgelist", "inline"])
def test_bus_numbers_are_labels_in_events(load, name):
    graph = nx.relabel_nodes(nx.Graph(PAW), dict(enumerate([101, 102, 205, 301])))
    WRITERS.get(name, nx.write_edgelist)(graph, name)
    events = [{"at": 1, "kill": ["205"]}, {"at": 2, "spoof": 301}, {"at": 3, "cut": [101, 2]}]
    scenario = load(network__graph=list(graph.edges) if name == "inline" else name, events=events)
    assert (scenario.edges, scenario.labels) == (PAW, ("101", "102", "205", "301"))
    kill, spoof, cut = scenario.events
    assert (kill["kill"], spoof["spoof"], cut["cut"]) == ([3], [4], [[1, 2]])
    assert parse_event({"pause": [102]}, scenario) == {"pause": [2]}


def test_a_label_that_is_another_nodes_number(load):
    events = [{"at": 1, "kill": node} for node in (2, "2", "label=2", 7)]
    scenario = load(network__labels=[2, 5, 7, 9], events=events)
    assert [event["kill"] for event in scenario.events] == [[2], [1], [1], [3]]
    assert "A bare 2 means node 2" in scenario.notes[0]
    assert load_scenario(scenario_to_dict(scenario)).events == scenario.events


def test_links_that_are_all_between_labels_are_read_so(load):
    graph = [[2, 5], [2, 7], [5, 7], [7, 9]]
    assert load(network__graph=graph, network__labels=[2, 5, 7, 9]).edges == PAW


def test_an_ampersand_in_gml_is_itself(load, write):
    labels = ["temp&current", "a&amp;b", "&#233;&eacute;", "R&D&copy"]
    nodes = "".join(f'node [ id {k} label "{label}" ]' for k, label in enumerate(labels))
    scenario = load(network__graph=write("g.gml", f"graph [ {nodes} ]"))
    assert scenario.labels == ("temp&current", "a&b", "éé", "R&D&copy")


RING = ((0, 1), (0, 3), (1, 2), (2, 3))
BRANCHES = [[1, 2, 0.01, 0.1], [2, 3, 0.02, 0.2], [3, 4, 0.01, 0.3], [4, 1, 0.03, 0.1]]


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def test_a_square_table_of_branches_is_not_an_adjacency_matrix(load, write):
    np.save("g.npy", BRANCHES)
    texts = [lines(BRANCHES), "from,to,r,x\n" + lines(BRANCHES), "a,b,r,x\n" + lines(BRANCHES)]
    texts.append(lines([k, *row[:3]] for k, row in enumerate(BRANCHES, 1)))
    for source in ("g.npy", BRANCHES, *(write(f"{k}.csv", text) for k, text in enumerate(texts))):
        assert load(network__graph=source).edges == RING


@pytest.mark.parametrize(
    "text",
    [
        "line,bus_i,bus_j\n1,1,2\n2,3,1\n3,2,3\n4,3,4\n",
        "no,a,b\n1,2,1\n2,3,1\n3,2,3\n4,3,4\n",
        "1 1 2\n2 3 1\n3 2 3\n4 3 4\n",
        ",0,1\n0,1,2\n1,1,3\n2,2,3\n3,3,4\n",
        "0,1\n1,2\n1,3\n2,3\n3,4\n",
        "4 4\n1 2\n1 3\n2 3\n3 4\n",
        "L1,1,2\nL2,1,3\nL3,2,3\nL4,3,4\n",
        "# id from to\n7 1 2\n8 1 3\n9 2 3\n10 3 4\n",
        "from_bus,to_bus,in_service\n1,2,True\n1,3,True\n1,4,False\n2,3,True\n3,4,True\n",
        "0,1,2,3\n0,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 4\n2 1\n3 1\n3 2\n4 3\n",
    ],
)
def test_what_only_numbers_the_lines_or_heads_them_is_no_node(load, write, text):
    scenario = load(network__graph=write("g.txt", text))
    assert (scenario.edges, scenario.labels) == (PAW, ("",) * 4)
    assert not any("weight" in note for note in scenario.notes)


def test_a_first_column_that_could_be_either_takes_a_key(load, write):
    write("g.txt", "1 2 4\n2 3 1\n3 4 1\n4 1 2\n")
    scenario = load(network__graph="g.txt")
    assert scenario.edges == RING and "columns: [2, 3]" in scenario.notes[0]
    edges = load(network__graph={"file": "g.txt", "columns": [2, 3]}).edges
    assert edges == ((0, 1), (0, 2), (0, 3), (1, 3))


@pytest.mark.parametrize("buses", [(1, 2, 3, 4), (10, 20, 9001, 40)])
def test_a_matpower_case_is_a_graph(load, write, buses):
    ends = [(*link, 1) for link in (*PAW, (1, 0))] + [(0, 3, 0)]
    branch = [
        [buses[i], buses[j], 0.01, 0.2, 0, 99, 0, 0, 0, 0, on, -360, 360] for i, j, on in ends
    ]
    bus = [[number, 1, 0, 0, 0, 0, 1, 1, 0, 135, 1, 1.1, 0.9] for number in buses]
    rows = lines(branch, "\t").replace("\n", "; % [pu]\n")
    script = (
        "function mpc = case4\nmpc.version = '2';\n%{\nmpc.branch = [1 4];\n%}\n"
        f"mpc.bus = [\n{lines(bus, ' ').replace('135', '135/sqrt(3)')}];\n"
        f"%\tfbus\ttbus\nmpc.branch = [ %% lines\n{rows}];\nmpc.gencost = [\n2 0 0;\n];\n"
    )
    savemat("case4.mat", {"mpc": {"version": "2", "bus": bus, "branch": branch}})
    savemat("alone.mat", {"branch": branch})
    python = f'ppc["bus"] = array({bus})\nppc["branch"] = array({branch})\n'
    sources = [write("case4.m", script), "case4.m:mpc.branch", write("case4.py", python)]
    sources += ["case4.mat", "case4.mat:mpc", "case4.mat:mpc.branch", "alone.mat"]
    sources += [
        np.array(branch),
        {"bus": bus, "branch": branch},
        write("g.txt", rows.replace("% [pu]", "")),
    ]
    for source in sources:
        scenario = load(network__graph=source)
        assert scenario.edges == PAW
        assert scenario.labels == (("",) * 4 if buses[0] == 1 else tuple(map(str, buses)))
        assert any("1 link out of service" in note for note in scenario.notes)


def test_a_frame_is_an_edge_list_or_an_adjacency_matrix(load):
    pytest.importorskip("pandas")
    edges, graph = grid14()
    for frame in (nx.to_pandas_edgelist(graph), nx.to_pandas_adjacency(graph)):
        assert load(network__graph=frame, plant__C=np.ones((14, 3))).edges == edges


@pytest.mark.parametrize(
    "text",
    [
        "from,to\nBern,Gene\u0300ve\nBern,St Gallen\nGenève,St Gallen\nSt Gallen,Chur\n".encode(),
        "Bern,Genève\nBern,St Gallen\n".encode() + b"Gen\xe8ve,St Gallen\nSt Gallen,Chur\n",
    ],
)
def test_an_accent_written_in_two_ways_is_one_node(load, write, text):
    scenario = load(network__graph=write("g.csv", text))
    assert (scenario.edges, scenario.labels) == (PAW, NAMES)


def test_a_code_page_can_be_named(load, refusal, write):
    write("g.csv", "北,东\n北,南\n东,南\n南,西\n".encode("gbk"))
    write("y.csv", "西,南,东,北\n4,3,2,1\n".encode("gbk"))
    graph, log = ({"file": name, "encoding": "gbk"} for name in ("g.csv", "y.csv"))
    scenario = load(network__graph=graph, plant__log=log)
    assert scenario.labels == tuple("北东南西") and scenario.log.tolist() == [[1, 2, 3, 4]]
    assert "not an encoding" in refusal(network__graph=graph | {"encoding": "klingon"})


def test_a_node_that_is_spelled_in_two_ways_is_named(refusal, write):
    text = "a,b\na,c\nB,c\nc,d\n"
    assert "'b' and 'B' look like one node" in refusal(network__graph=write("g.csv", text))
