"""`check`, against definitions evaluated by brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from tests.plants import disguised, jordan, oscillators, relative_errors, rotation, scenario


def detectable(A, C, unstable):
    identity = np.eye(len(A))
    return all(
        np.linalg.matrix_rank(np.vstack([A - a * identity, C]), 1e-8) == len(A) for a in unstable
    )


def index_by_definition(A, C, unstable, D):
    """The paper's sparse detectability with respect to D."""
    p = len(C)
    for k in range(p + 1):
        for removed in combinations(range(p), k):
            L = null_space(D[:, removed].T).T if removed else np.eye(len(D))
            if not detectable(A, L @ D @ C, unstable):
                return k - 1
    return p


PLANTS = [
    (block_diag(rotation(0.3), [[1.1]], [[0.5]]), [np.exp(0.3j), 1.1]),
    (block_diag(np.eye(3), [[-1.0]]), [1, -1]),
    (block_diag(jordan(1, 3), jordan(1, 2)), [1]),
    (block_diag(rotation(1), rotation(1)), [np.exp(1j)]),
]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("modal", "unstable"), PLANTS)
def test_sparse_detectability_is_as_defined(modal, unstable, seed):
    rng = np.random.default_rng(seed)
    A, to_modal = disguised(modal, rng)
    C = rng.integers(-1, 2, (9, len(A))) @ to_modal
    plan = make_plan(scenario(A, C, 1), force=True)
    D = np.zeros((plan.design.v, 9))
    D[plan.design.row, np.arange(9)] = plan.design.weights[:, 0]
    expected = index_by_definition(A, C, unstable, np.eye(9))
    assert plan.check.sparse_detectability == expected
    assert plan.check.max_attacked_possible == expected // 2
    assert plan.check.solvable == (expected >= 2)
    assert plan.check.sparse_detectability_with_D == index_by_definition(A, C, unstable, D)
    assert plan.check.sparse_detectability_with_D >= min(expected, 2)
    assert plan.check.proven


def along_the_mode(target):
    """An attack: the readings of a state whose third entry began `size` further out."""
    return lambda k, honest: honest + target.C[:, 2] * 1.01**k * target.size


def test_the_papers_indistinguishable_attacks_exist_and_check_rejects_the_plant():
    A = block_diag(rotation(0.3), [[1.01]])
    C = np.random.default_rng(0).normal(size=(8, 3))
    C[4:, 2] = 0  # only 2s = 4 sensors see the unstable mode
    # The worlds differ in that mode. In each, two of its sensors read as in the other world.
    readings = []
    for x0, liars, other in ([1, 2, 3], [1, 2], -7), ([1, 2, -4], [3, 4], 7):
        lie = {"at": 0, "spoof": liars, "attack": f"{__name__}:along_the_mode", "size": other}
        case = scenario(A, C, 2, events=[lie], ticks=100, plant={"x0": x0})
        run = dsst.simulate(case, force=True)
        assert run.spoofed.sum(axis=1).tolist() == [2] * 100
        assert "tracking" not in run.status
        readings.append(run.y)
    np.testing.assert_allclose(*readings, atol=1e-12)

    check = dsst.check(case)
    assert not check
    assert (check.sparse_detectability, check.max_attacked_possible) == (3, 1)
    for part in ("eigenvalue 1.01", "sensors 1, 2, 3, 4", "Have 1 more", "max_attacked to 1"):
        assert part in check.problems[0]
    with pytest.raises(dsst.Unsolvable):
        dsst.simulate(case)


def test_an_unseen_unstable_mode_and_a_split_graph_are_named():
    check = dsst.check(scenario(np.diag([1.5, 1]), [[0, 1]] * 4, 0, [[1, 2], [3, 4]]))
    assert check.sparse_detectability == check.max_attacked_possible == -1
    assert not check.connected
    assert "no sensor sees the mode at eigenvalue 1.5" in check.problems[0]
    assert "nodes 3, 4 to node 1" in check.problems[1]


def test_too_few_rows_and_too_short_a_window_are_explained():
    assert (
        "Raise estimator.rows"
        in dsst.check(dsst.load_scenario("ieee14", {"estimator.rows": 4})).problems[0]
    )
    assert dsst.check(dsst.load_scenario("ieee14", {"estimator.rows": 5})).solvable
    with pytest.raises(dsst.InputError, match=r"estimator\.window: .* at least"):
        dsst.check(dsst.load_scenario("ieee14", {"estimator.window": 3}))


def test_a_sample_is_not_called_exact():
    C = np.random.default_rng(0).normal(size=(60, 6))
    check = dsst.check(scenario(np.eye(6), C, 2))
    assert check.solvable
    assert check.sparse_detectability == 60 - 6
    assert any("were sampled" in note and "at least 9" in note for note in check.notes)


def test_a_large_design_is_compressed_and_proven():
    C = np.random.default_rng(0).normal(size=(200, 10))
    check = dsst.check(scenario(oscillators([10, 25, 40, 70, 100], 0.02), C, 20))
    assert check.solvable and check.proven
    assert 41 <= check.rows < 100
    assert check.sparse_detectability_with_D == check.rows - 1


def test_the_35_sensor_grid_needs_sensor_35_trusted(shared_data):
    files = {name: str(shared_data / "plants" / f"ieee14_{name}tilde.mat") for name in "AC"}
    document = {
        "ticks": 150,
        "plant": {"dt": 0.5, "continuous": True, **files},
        "network": {"graph": "ring"},
        "security": {"max_attacked": 2},
        "events": [{"at": 0, "spoof": [1, 20]}],
    }
    check = dsst.check(dsst.load_scenario(document))
    assert not check.solvable
    assert check.weakest_sensors == [35]
    assert "sensor 35" in check.problems[0]
    run = dsst.simulate(dsst.load_scenario(document, {"security.trusted": [35]}))
    assert (run.status[70:] == "tracking").all()
    assert relative_errors(run)[70:].max() < 1e-8
