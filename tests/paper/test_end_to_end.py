"""`paper` with the user's D, gains and weights, against the dense implementation."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

import dsst_agents as dsst
from dsst_agents.estimators.window import minimisation
from dsst_agents.recording.summary import summarize
from dsst_agents.scenario import scenario_to_dict
from tests.paper import dense
from tests.plants import assert_promise, errors, rotation, scenario, suspects

RNG = np.random.default_rng(0)
A = block_diag(rotation(0.3), [[1.0]])
C, D = RNG.normal(size=(7, 3)), RNG.normal(size=(5, 7))
LINKS = [[i, j] for i, j in combinations(range(1, 8), 2) if (i, j) not in [(1, 2), (3, 6)]]
WEIGHTED = [[*link, round(float(RNG.uniform(0.8, 1.2)), 2)] for link in LINKS]
LIE = {"at": 0, "spoof": [2, 5], "attack": "stealthy", "size": 3}


def case(events=(LIE,), ticks=60, links=LINKS, plant=None, s=2, C=C, **estimator):
    settings = {"tracker": "paper", "window": 3, "compression": D} | estimator
    return scenario(A, C, s, links, ticks=ticks, events=events, plant=plant, estimator=settings)


@pytest.mark.parametrize("witness", [True, False])
@pytest.mark.parametrize(
    ("links", "gains", "noise"),
    [(LINKS, {}, 0), (LINKS, {}, 1e-3), (WEIGHTED, {"k_P": 0.9, "k_I": 0.085}, 1e-3)],
    ids=["plain", "noisy", "gains and weights"],
)
def test_every_tick_equals_the_dense_implementation(links, gains, noise, witness):
    options = {"gains": gains, "weights": links is WEIGHTED, "record": ["W", "b", "eta"]}
    plant = {"noise": {"measurement": noise}}
    run = dsst.simulate(case(links=links, plant=plant, witness=witness, **options))
    np.testing.assert_array_equal(run.compression, D)
    assert np.isnan(run.estimate[:3]).all()
    for t, W, b, eta, minimisers in dense.paper(A, C, D, 2, links, run.y, **gains):
        for name, expected in (("W", W), ("b", b), ("eta", eta)):
            held = getattr(run, name)[t] @ run.window_basis.T
            np.testing.assert_allclose(held, expected, rtol=0, atol=1e-10)
        for estimate, tied in zip(run.estimate[t], minimisers, strict=True):
            assert np.abs(np.subtract(tied, estimate)).max(axis=1).min() < 1e-8, t
    assert errors(run)[-1].max() < 1e-6 + 200 * noise


FAULTS = [
    {"at": 30, "spoof": [2], "attack": "bias", "size": 1e3},
    {"at": 40, "links": {"loss": 0.1}},
    {"at": 50, "kill": [3]},
    {"at": 70, "samples": {"delay": 0.02}},
    {"at": 90, "restart": [3]},
    {"at": 100, "spoof": [6], "attack": "nan"},
]


@pytest.mark.long
@pytest.mark.parametrize("compression", [D, None], ids=["dense", "designed"])
def test_the_witness_changes_no_estimate(compression):
    plant = {
        "noise": {"measurement": 1e-4},
        "B": [1, 0, 1],
        "input": {"kind": "constant", "value": 0.1},
    }
    options = {"ticks": 260, "plant": plant, "compression": compression, "window": 8}
    run, alone = (dsst.simulate(case(FAULTS, witness=each, **options)) for each in (True, False))
    np.testing.assert_array_equal(run.estimate, alone.estimate)
    assert_promise(run)
    assert (run.status[-1] == "tracking").all() and suspects(run) == {(2, 6)}
    assert set(alone.status[7:].ravel()) == {"unverified", "down"}
    assert np.isnan(alone.bound).all()


def test_without_the_witness_only_the_papers_messages_travel():
    case_alone = case(witness=False)
    summary = summarize(dsst.simulate(case_alone))
    size = summary["totals"]["bytes"] / summary["totals"]["messages"]
    assert 8 * D.shape[0] * 3 < size <= dsst.check(case_alone).bytes_per_message < 8 * 15 + 50
    assert summary["ok"] and "All 7 nodes are unverified" in summary["verdict"]
    assert summary["tracking_share"] == 0 and summary["median_error"] < 1e-3


def index_by_definition(A, C, D):
    """The largest k for which (A, L D C) is observable for every L; all modes here last."""
    for k in range(len(C) + 1):
        for K in combinations(range(len(C)), k):
            seen = null_space(D[:, list(K)].T).T @ D @ C if K else D @ C
            stacked = np.vstack([seen @ np.linalg.matrix_power(A, j) for j in range(len(A))])
            if not len(stacked) or np.linalg.matrix_rank(stacked, 1e-8) < len(A):
                return k - 1


@pytest.mark.parametrize("seed", range(12))
def test_sparse_detectability_with_respect_to_any_matrix(seed):
    rng = np.random.default_rng(seed)
    modes = block_diag(rotation(0.1), np.eye(1 + seed % 2))
    sensors = rng.integers(-1, 3, (7, len(modes))).astype(float)
    matrix = rng.integers(-1, 2, (rng.integers(2, 7), 7)).astype(float)
    settings = {"tracker": "paper", "compression": matrix, "witness": False}
    check = dsst.check(scenario(modes, sensors, 1, "complete", estimator=settings))
    index = index_by_definition(modes, sensors, matrix)
    assert check.sparse_detectability_with_D == index and check.rows == len(matrix)
    assert any("with respect to estimator.compression" in p for p in check.problems) == (index < 2)


@pytest.mark.parametrize(("k_P", "k_I"), [(1, 0.05), (0.5, 0.1), (2, 0.09), (1, 0.2), (0.02, 0.1)])
def test_check_has_the_spectral_radius_of_the_recursion_with_those_gains(k_P, k_I):
    check = dsst.check(case(links=WEIGHTED, weights=True, gains={"k_P": k_P, "k_I": k_I}))
    L = dense.laplacian(7, WEIGHTED)
    rates = [np.abs(np.linalg.eigvals(A - np.eye(3))).max()]
    for value in np.linalg.eigvalsh(L)[1:]:
        rates.append(np.abs(np.linalg.eigvals(dense.stacked_step(A, [[value]], 1, k_P, k_I))).max())
    assert check.paper_rate == pytest.approx(max(rates))
    assert check.solvable == (max(rates) < 1)
    assert check.solvable or "With these estimator.gains" in check.problems[0]


@pytest.mark.parametrize("tracker", ["paper", "consensus"])
@pytest.mark.parametrize(("epsilon", "fails"), [(0.05, True), (0.2, False)])
def test_epsilon_is_the_sanity_checks_tolerance_in_the_sensors_units(tracker, epsilon, fails):
    """One sample of four is off by 0.1, which is 0.1 sqrt(3 / 4) from any constant."""
    log = np.ones((12, 3)) * [100, 1, 1]
    log[-1, 0] += 0.1
    settings = {"tracker": tracker, "epsilon": epsilon, "window": 4}
    run = dsst.simulate(
        scenario([[1]], [[100], [1], [1]], 1, ticks=12, plant={"log": log}, estimator=settings)
    )
    assert run.residual[-1, 0] == pytest.approx(0.1 * np.sqrt(3 / 4) / epsilon)
    assert (run.residual[-1, 0] > 1) == fails


def test_an_epsilon_below_the_noise_gets_a_note():
    notes = dsst.check(case(plant={"noise": {"measurement": 1e-3}}, epsilon=1e-6)).notes
    assert any("honest sensors may fail the sanity check" in note for note in notes)


@pytest.mark.long
@pytest.mark.parametrize("compression", [D, np.eye(7)], ids=["slack", "none"])
def test_a_long_search_is_paced_through_the_reduction(monkeypatch, compression):
    monkeypatch.setattr(minimisation, "MOST_FLOATS", 0)
    moves = [LIE, {"at": 100, "clear": "all"}, LIE | {"at": 100, "spoof": [1, 7]}]
    paced = case(moves, 260, compression=compression, witness=False)
    assert any("has 21 supports" in note for note in dsst.check(paced).notes)
    error = errors(dsst.simulate(paced))
    assert error[99].max() < 1e-8 and error[-1].max() < 1e-8


def test_the_reduction_keeps_every_exact_explanation():
    rng = np.random.default_rng(1)
    M, x, E = rng.normal(size=(5, 3, 2)), rng.normal(size=2), np.zeros((7, 3))
    E[[1, 4]] = rng.normal(size=(2, 3))
    problem, unmix = minimisation.Minimisation(M, minimisation.directions(D), 2).reduced
    Y = unmix @ (M @ x + D @ E)
    for K in combinations(range(7), 2):
        T, y = np.delete(problem.T, K, 0).reshape(15, -1), np.delete(Y, K, 0).ravel()
        solution = np.linalg.lstsq(T, y)[0]
        assert np.allclose(T @ solution, y) == (K == (1, 4))
        assert K != (1, 4) or np.allclose(solution[:2], x)


def test_a_search_that_is_too_long_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    many = case(
        [], links="complete", s=5, C=rng.normal(size=(90, 3)), compression=rng.normal(size=(13, 90))
    )
    check = dsst.check(many)
    assert not check.proven
    assert "43,949,268 supports" in check.problems[0] and "234 unknowns" in check.problems[0]


def test_the_settings_survive_an_export():
    options = {"gains": {"k_I": 0.08}, "weights": True, "epsilon": 1e-6, "record": ["eta", "W"]}
    original = case(links=WEIGHTED, witness=False, **options)
    again = dsst.load_scenario(scenario_to_dict(original))
    assert dsst.check(again).fingerprint == dsst.check(original).fingerprint
    assert again.edge_weights.tolist() == [link[2] for link in WEIGHTED]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"compression": D.T}, "compression: is 7 x 5, but the network has 7 nodes; transpose it"),
        ({"compression": 0 * D}, "is all zeros"),
        ({"gains": {"k_D": 1}}, "gains.k_D"),
        ({"gains": {"k_I": -1}}, "gains.k_I"),
        ({"record": ["phi"]}, "'phi' cannot be recorded"),
        ({"weights": True}, "weights: the graph has none"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(dsst.InputError, match=message):
        case(**settings)


def test_what_another_tracker_ignores_gets_a_note():
    other = case(links=WEIGHTED, tracker="consensus", witness=False, weights=True, record="W")
    for key in ("compression", "witness", "weights", "record"):
        assert f"estimator.{key} is not used, because the tracker is consensus" in other.notes
    assert any("edge weights are not used" in note for note in other.notes)
    assert (
        dsst.check(other).fingerprint
        == dsst.check(case(tracker="consensus", compression=None)).fingerprint
    )
