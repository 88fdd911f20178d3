"""Scenarios that load, but are probably not what their author meant."""

import pytest

import dsst_agents as dsst
from tests.plants import document, rotation

C = [[1, 0], [1, 0], [1, 0.5], [0, 1], [1, 1]]
BUSES = "".join(f"{bus} {{{bus - 1}}} 9 2 0 0 1 1 0 110 1 1.1 0.9;\n" for bus in range(1, 6))
BRANCHES = "".join(f"{i} {i % 5 + 1} 0.01 0.1 0 0 0 0 0 0 1 -360 360;\n" for i in range(1, 6))


def suggests_the_flag(A, **plant):
    check = dsst.check(document(A, C, 1, "complete", plant={"noise": {"process": 0.01}, **plant}))
    return any("plant.continuous" in note for note in check.notes)


@pytest.mark.parametrize("A", [[[0, 1], [-4, -0.4]], [[0, 1], [-1, 0]], [[0, 1], [9.81, -0.1]]])
def test_check_suggests_the_flag_for_a_continuous_time_matrix(A):
    assert suggests_the_flag(A)
    assert not suggests_the_flag(A, continuous=True)


def test_a_discrete_time_matrix_gets_no_such_note():
    assert not suggests_the_flag(rotation(0.3, 1.05))
    assert not suggests_the_flag(rotation(2.5, 0.8))


@pytest.mark.parametrize(
    ("isolated", "nodes", "edges", "labels", "note"),
    [
        (5, 4, ((0, 1), (1, 2), (2, 3)), "", "left out bus 5,"),
        (2, 4, ((0, 3), (1, 2), (2, 3)), "1345", "left out bus 2,"),
        (5, 5, ((0, 1), (1, 2), (2, 3)), "", "left out the links of bus 5,"),
    ],
)
def test_a_matpower_bus_out_of_service_is_left_out(tmp_path, isolated, nodes, edges, labels, note):
    buses = BUSES.format(*(4 if bus == isolated else 1 for bus in range(1, 6)))
    path = tmp_path / "case.m"
    path.write_text(f"function mpc = case\nmpc.bus = [\n{buses}];\nmpc.branch = [\n{BRANCHES}];\n")
    scenario = dsst.load_scenario(document([[1]], [[1]] * nodes, 1, str(path)))
    assert (scenario.edges, "".join(scenario.labels)) == (edges, labels)
    check = dsst.check(scenario)
    assert check.solvable == (nodes == 4)
    assert any(note in each for each in check.notes)
