import re
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dsst_agents.scenario import LINK_PRESETS, bundled_scenarios, load_scenario, starter_scenario
from dsst_agents.scenario.documents import parse_yaml

ROOT = Path(__file__).parents[2]
NAMES = ["ieee14", "ieee14-loads", "paper-ring", "platoon", "sensor-field", "unstable"]
GENERATOR = runpy.run_path(str(ROOT / "topologies/generate.py"))


def test_each_has_a_description():
    assert [name for name, description in bundled_scenarios() if description] == NAMES


@pytest.mark.parametrize("name", [*NAMES, "starter"])
def test_each_is_solvable_and_attacked(name):
    scenario = load_scenario(parse_yaml(starter_scenario())[0] if name == "starter" else name)
    assert 600 <= scenario.ticks <= max(600, 30 / scenario.dt)
    assert 0 < len(scenario.events[0]["spoof"]) <= scenario.max_attacked
    graph = nx.Graph(scenario.edges)
    assert len(graph) == scenario.nodes
    assert nx.is_connected(graph)
    # PBH: every mode has one eigenvector, and more than 2s nodes see it.
    for eigenvalue in np.linalg.eigvals(scenario.A):
        if abs(eigenvalue) > 1 - 1e-6:
            _, singular, right = np.linalg.svd(scenario.A - eigenvalue * np.eye(len(scenario.A)))
            assert singular[-2] > 1e-4
            seen = abs(scenario.C @ right[-1].conj()) > 1e-3
            assert (
                sum(seen[list(rows)].any() for rows in scenario.sensors) > 2 * scenario.max_attacked
            )


def test_ieee14_against_the_unreduced_network():
    """Machines as five more buses, and the reduction through the network's impedance matrix."""
    network = nx.empty_graph(range(1, 20))
    network.add_weighted_edges_from((i, j, 1 / x) for i, j, x in GENERATOR["BRANCHES"])
    reactances = {1: 0.2995, 2: 0.185, 3: 0.185, 6: 0.232, 8: 0.232}
    for machine, (bus, reactance) in enumerate(reactances.items(), 15):
        network.add_edge(bus, machine, weight=1 / reactance)
    impedance = np.linalg.pinv(nx.laplacian_matrix(network).toarray())
    centre = np.eye(5) - 1 / 5
    stiffness = np.linalg.pinv(centre @ impedance[14:, 14:] @ centre, rcond=1e-10)
    inertia = np.array([5.148, 6.54, 6.54, 5.06, 5.06]) / (60 * np.pi)

    scenario = load_scenario("ieee14")
    acceleration = -stiffness / inertia[:, None]
    frequencies, shapes = np.linalg.eig(-acceleration)
    frequencies = np.sqrt(abs(frequencies))
    assert_allclose(sorted(frequencies), [0, 8.44, 9.73, 10.16, 11.42], atol=0.005)
    swing = shapes * np.cos(0.02 * frequencies) @ np.linalg.inv(shapes)
    assert_allclose(scenario.A[:5, :5], swing, atol=1e-10)
    angles = impedance[:, 14:] @ stiffness
    assert_allclose(scenario.C[:, :5], angles[:14] + (np.eye(5) - angles[14:])[0], atol=1e-10)
    assert not scenario.C[:, 5:].any()
    assert not scenario.measurement_noise.any()
    assert [edge for edge in scenario.edges if 7 in edge] == [(6, 7)]


def test_paper_ring_meets_assumption_6_with_margin():
    scenario = load_scenario("paper-ring")
    spectrum = nx.laplacian_spectrum(nx.Graph(scenario.edges))[1:]
    modes = np.linalg.eigvals(scenario.A)[:, None]
    assert abs(modes - (spectrum / spectrum.max()) ** 2).max() < 0.6


@pytest.mark.parametrize("name", GENERATOR["SCENARIOS"])
def test_generated_files_are_current(name):
    fresh = parse_yaml(GENERATOR["SCENARIOS"][name]())[0]
    committed = parse_yaml((ROOT / f"topologies/{name}.yaml").read_text())[0]
    for key in fresh["plant"].keys() & {"A", "B", "C"}:  # the last digit depends on the BLAS
        assert_allclose(committed["plant"].pop(key), fresh["plant"].pop(key), atol=1e-11)
    assert committed == fresh


def test_the_manual_has_the_presets_as_they_are(load):
    manual = (ROOT / "docs/scenarios.md").read_text()
    for name, settings in LINK_PRESETS.items():
        row = re.search(rf"^\| `{name}` \| (.*) \|$", manual, re.M)[1].split(" | ")
        written = dict(zip(settings, row, strict=True))
        assert load(network__links=written).conditions[0]["links"] == settings


def test_the_manuals_first_example_loads():
    manual = (ROOT / "docs/scenarios.md").read_text()
    assert load_scenario(parse_yaml(re.search(r"```yaml\n(.*?)```", manual, re.S)[1])[0]).nodes == 5
