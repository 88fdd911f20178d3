import re
import runpy
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete

from dsst_agents.core.inputs import Input
from dsst_agents.environment.environment import Environment
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.scenario import LINK_PRESETS, bundled_scenarios, load_scenario, starter_scenario

ROOT = Path(__file__).parents[2]
NAMES = [
    "ieee14", "ieee14-captured", "ieee14-loads", "ieee14-unknown-loads", "nonlinear-pendulum",
    "paper-ring", "pendulum", "platoon", "quadruple-tank", "sensor-field", "unstable",
]  # fmt: skip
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


def test_unknown_loads_against_the_dc_power_flow():
    """Solve for every line's flow and every bus's angle at once, with the rotors held."""
    lines = [(i - 1, j - 1, x) for i, j, x in GENERATOR["BRANCHES"]]
    lines += [(14 + k, bus - 1, x) for k, (bus, x, _) in enumerate(GENERATOR["MACHINES"])]
    incidence = np.zeros((25, 19))
    for line, (i, j, _) in enumerate(lines):
        incidence[line, [i, j]] = 1, -1
    buses, rotors = incidence[:, :14], incidence[:, 14:]
    # reactance * flow = the drop in angle along a line, and what flows into a bus is its load.
    laws = np.block([[np.diag([x for *_, x in lines]), -buses], [-buses.T, np.zeros((14, 14))]])
    delta, load = np.array([0.3, -0.1, 0.2, 0.05, -0.4]), np.zeros(14)
    load[[3, 8, 13]] = d = [0.2, -0.1, 0.4]
    solution = np.linalg.solve(laws, np.concatenate([rotors @ delta, load]))

    scenario = load_scenario("ieee14-unknown-loads")
    x, unknown = np.concatenate([delta, np.zeros(5)]), scenario.unknown_input
    assert_allclose(scenario.C @ x + unknown.D @ d, solution[25:], atol=1e-12)
    A, B, _, _ = GENERATOR["swing_model"](damping=0.5)
    inertia = np.array([H for *_, H in GENERATOR["MACHINES"]]) / (60 * np.pi)
    assert_allclose((A @ x + B @ load)[5:], -solution[20:25] / inertia)
    sampled = cont2discrete((A, B[:, [3, 8, 13]], scenario.C, unknown.D), 0.02)
    assert_allclose(unknown.B, sampled[1], atol=1e-12)


def test_unknown_loads_can_be_told_from_lies():
    scenario = load_scenario("ieee14-unknown-loads")
    unknown = scenario.unknown_input
    assert scenario.tracker == "kalman"
    assert_allclose(scenario.A, load_scenario("ieee14-loads").A, atol=1e-12)
    assert not {4, 9, 14} & set(scenario.events[0]["spoof"])
    loads = Input(unknown.actual, scenario.dt).between(-1, 2 * scenario.ticks)
    assert (abs(np.diff(loads, axis=0)) <= 5 * unknown.step + 1e-12).all()
    # PBH at 1, with the loads as states: any 2s sensors can be spared.
    steady = np.hstack([scenario.A - np.eye(10), unknown.B])
    seen = np.hstack([scenario.C, unknown.D])
    for kept in combinations(range(14), 10):
        assert np.linalg.matrix_rank(np.vstack([steady, seen[list(kept)]]), tol=1e-4) == 13


def test_quadruple_tank_follows_the_nonlinear_process():
    scenario = load_scenario("quadruple-tank", {"plant.noise": {}})
    level = np.array([12.4, 12.7, 1.8, 1.4])

    def rates(h, v):
        out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
        one, two = 3.33 * v[0], 3.35 * v[1]
        into = np.array([out[2] + 0.7 * one, out[3] + 0.6 * two, 0.4 * two, 0.3 * one])
        return (into - out) / [28, 32, 28, 32]

    rest = rates(level, [3, 3])
    assert abs(rest).max() < 0.01  # the published levels are measured, so not exactly at rest
    pumps, environment = Input(scenario.input, scenario.dt), Environment(scenario)
    moments = [environment.step() for _ in range(scenario.ticks)]
    exact = solve_ivp(
        lambda t, h: rates(h, 3 + pumps.between(int(t * 10), int(t * 10) + 1)[0]) - rest,
        (0, 60),
        level + scenario.x0,
        t_eval=np.arange(600) / 10,
        max_step=0.05,
    ).y.T
    assert_allclose([level + moment.x for moment in moments], exact, atol=0.04)
    assert_allclose([moment.y for moment in moments], np.tile(exact[:, :2] / 2, 3), atol=0.02)
    assert np.ptp(exact[:, :2], axis=0).min() > 1  # cm, against noise of 0.02


def test_quadruple_tank_is_spoofed_halfway():
    scenario = load_scenario("quadruple-tank")
    (event,) = scenario.events
    assert (scenario.tracker, scenario.nodes, 2 * event["at"]) == ("kalman", 6, scenario.ticks)
    assert_array_equal(20 * scenario.measurement_noise, event["size"])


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
    if unknown := fresh["plant"].get("unknown_input"):
        for key in "BD":
            assert_allclose(
                committed["plant"]["unknown_input"].pop(key), unknown.pop(key), atol=1e-11
            )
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
