"""Each rival against its equations in matrix form, and against the property it is known for."""

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.recording.summary import summarize
from tests.plants import errors, jordan, rotation, scenario

pytestmark = pytest.mark.long

RIVALS = ["mitra-sundaram", "median", "saturated"]
NINE = np.ones((9, 1))


def bias(size, node=4, at=0):
    return {"at": at, "spoof": [node], "attack": "bias", "size": size}


def case(tracker, A=((1,),), C=NINE, graph="ring", events=(), ticks=300, plant=None, **options):
    settings = {"tracker": tracker, "options": options}
    plant = {"x0": [3.0] * len(A)} | (plant or {})
    return scenario(A, C, 1, graph, ticks=ticks, events=events, plant=plant, estimator=settings)


def laplacian(case):
    return nx.laplacian_matrix(nx.Graph(case.edges), nodelist=range(case.nodes)).toarray()


def observed(case, y):
    """Ticks x nodes x n: Luenberger observers with the design's gains, whose choice is free."""
    gains = [each["basis"] @ each["gain"][:, 0] for each in make_plan(case).design.own["observers"]]
    z, states = np.zeros(case.C.shape), []
    for readings in y:
        z = z @ case.A.T
        z = z + np.array(gains) * (readings - (case.C * z).sum(axis=1))[:, None]
        states.append(z)
    return np.array(states)


# Two real modes. Nodes 1 to 3 see both, 4 the first, and 5 to 7 none: layers 0, 1, 2 and 3.
DIAGONAL = np.diag([1.02, -1.0])
FEW = np.array([[1, 1], [2, -1], [1, 3], [1, 0], [0, 0], [0, 0], [0, 0.0]])
LAYERED = [[i, j] for i in range(1, 8) for j in range(i + 1, min(i + 4, 8))]
NOISY = {"noise": {"measurement": 0.01}}


def test_mitra_sundaram_equals_its_matrix_form():
    layered = case("mitra-sundaram", DIAGONAL, FEW, LAYERED, [bias(7, node=2)], 80, NOISY)
    run = dsst.simulate(layered)
    x = np.zeros((7, 2))
    for t, local in enumerate(observed(layered, run.y)):
        # Each node's parents are the three before it, and trimming three leaves their median.
        trimmed = np.array([np.median(x[max(0, i - 3) : max(i, 1)], axis=0) for i in range(7)])
        x = np.where(FEW != 0, local, trimmed @ DIAGONAL)
        np.testing.assert_allclose(run.estimate[t], x, rtol=0, atol=1e-9)


def test_median_equals_its_matrix_form():
    kappa, gamma = 2.0, 3.0
    options = {"kappa": kappa, "gamma": gamma, "reach": 0}
    sampled = case("median", DIAGONAL, FEW, LAYERED, [bias(7, node=2)], 80, NOISY, **options)
    run = dsst.simulate(sampled)
    x, L = np.zeros((7, 2)), laplacian(sampled)
    for t, z in enumerate(observed(sampled, run.y)):
        np.testing.assert_allclose(run.estimate[t], x, rtol=0, atol=1e-9)
        x = (x + 0.02 * kappa * (np.sign(z - x) * (FEW != 0) - gamma * L @ x)) @ DIAGONAL


def test_saturated_equals_its_matrix_form():
    A, angles = rotation(0.05), np.arange(8) * np.pi / 8
    unit = np.column_stack([np.cos(angles), np.sin(angles)])
    sizes = np.arange(1, 9)
    options = {"beta": 0.3, "rounds": 4, "reach": 0}
    ring = case("saturated", A, unit * sizes[:, None], "ring", [bias(50)], 80, NOISY, **options)
    run = dsst.simulate(ring)
    spectrum = np.linalg.eigvalsh(L := laplacian(ring))
    mix, x = np.eye(8) - 2 / (spectrum[1] + spectrum[-1]) * L, np.zeros((8, 2))
    for t, y in enumerate(run.y):
        x = x @ A.T
        x = x + np.clip(y / sizes - (unit * x).sum(axis=1), -0.3, 0.3)[:, None] * unit
        x = np.linalg.matrix_power(mix, 3) @ x
        np.testing.assert_allclose(run.estimate[t], x, rtol=0, atol=1e-9)
        x = mix @ x


@pytest.mark.parametrize("tracker", RIVALS)
@pytest.mark.parametrize("size", [0.1, 10, 1e12, 1e300, float("inf")])
def test_by_default_a_constant_is_tracked_under_a_bias_of_any_size(tracker, size):
    run = dsst.simulate(case(tracker, events=[bias(size)]))
    assert np.delete(errors(run), 3, axis=1)[-20:].max() < 1e-3
    assert (run.status[-1] == "unverified").all() and np.isnan(run.bound).all()
    assert summarize(run)["ok"]


def test_under_mitra_sundaram_honest_nodes_are_exact_and_a_spoofed_source_stays_wrong():
    A = block_diag(rotation(0.2), [[1.0]])
    C = np.zeros((7, 3))
    C[:3] = [[1, 0, 1], [0, 1, 2], [1, 1, -1]]
    error = errors(dsst.simulate(case("mitra-sundaram", A, C, LAYERED, [bias(1e9, node=2)])))[-1]
    assert np.delete(error, 1).max() < 1e-10 and error[1] > 1e8


def steady(tracker, size, **options):
    return errors(dsst.simulate(case(tracker, events=[bias(size)], **options)))[-30:].max()


def test_the_error_of_median_falls_with_gamma_and_does_not_grow_with_the_lie():
    coarse, fine = steady("median", 10, gamma=10), steady("median", 10, gamma=100)
    assert fine == pytest.approx(coarse / 10, rel=0.3)
    assert steady("median", 1e9, gamma=100) == pytest.approx(fine, rel=0.3)


def test_the_error_of_saturated_is_set_by_beta_and_not_by_the_lie():
    small, large = (steady("saturated", size, beta=0.08) for size in (10, 1e9))
    assert large == pytest.approx(small, rel=1e-6)
    # Once the nodes agree, the eight honest innovations balance the liar's beta.
    assert steady("saturated", 10, beta=0.08, rounds=60) == pytest.approx(0.08 / 8, rel=1e-3)


SLANTED = np.column_stack([np.cos(np.arange(9)), np.sin(np.arange(9))])
POSITIONS = [[1, 0]] * 9


@pytest.mark.parametrize(
    ("tracker", "options", "words"),
    [
        ("mitra-sundaram", {"A": np.eye(2), "C": SLANTED}, "needs distinct eigenvalues"),
        ("mitra-sundaram", {"A": DIAGONAL, "C": FEW}, "mode at 1.02, nodes 5, 6, 7 neither see it"),
        ("median", {"A": np.eye(2), "C": SLANTED}, "needs a decomposable plant"),
        ("median", {"kappa": 10, "gamma": 10}, "coupling of median is unstable"),
        ("median", {"A": [[1.15]]}, "grows faster than the votes"),
        ("saturated", {"A": jordan(1, 2), "C": POSITIONS}, "outweigh the liars in every direction"),
        ("saturated", {"A": [[1.3]], "rounds": 1}, "With 1 rounds of consensus"),
    ],
)
def test_check_names_the_assumption_that_fails(tracker, options, words):
    refused = case(tracker, **options)
    assert words in " ".join(dsst.check(refused).problems)
    assert dsst.check(case("consensus", **{k: options[k] for k in "AC" if k in options})).solvable
    assert dsst.simulate(refused, ticks=20, force=True).ticks == 20


def test_median_finds_the_basis_of_a_repeated_mode():
    C = np.array([[1, 1], [1, -2], [2, 2]] * 3 + [[-1, 2]])
    run = dsst.simulate(case("median", np.eye(2), C, "complete", [bias(1e6)], 500))
    assert errors(run)[-1].max() < 5e-3


@pytest.mark.parametrize("tracker", RIVALS)
@pytest.mark.parametrize(
    "fault",
    [
        {"kill": [2]},
        {"restart": [2]},
        {"pause": [2]},
        {"cut": [[1, 2]], "one_way": True},
        {"links": {"loss": 0.3, "latency": 0.05, "jitter": 0.02, "duplicate": 0.1, "reorder": 0.1}},
        {"samples": {"delay": 0.04, "loss": 0.2}},
        {"spoof": [4], "attack": "nan"},
    ],
    ids=lambda fault: next(iter(fault)),
)
def test_faults_with_an_input_and_an_offset(tracker, fault):
    plant = {
        "B": [[0.1], [0]],
        "D": np.ones((9, 1)),
        "offset": list(range(9)),
        "input": {"kind": "sine", "amplitude": 1, "frequency": 1},
    }
    events = [bias(100), {"at": 100, **fault}] + [{"at": 130, "resume": [2]}] * ("pause" in fault)
    graph = {"kind": "ring", "degree": 6}
    run = dsst.simulate(case(tracker, rotation(0.1), SLANTED, graph, events, 330, plant))
    assert np.nanmax(np.delete(errors(run), 3, axis=1)[-1]) < 0.01
    assert summarize(run)["ok"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gama": 1}, "options.gama: median has no such option; it takes gamma"),
        ({"gamma": "x"}, "options.gamma is 'x'"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(dsst.InputError, match=words):
        dsst.check(case("median", **options))


def test_options_under_a_trackers_name_are_for_it_alone():
    options = {"median": {"gamma": 5}, "saturated": {"beta": 1}}
    assert case("median", **options).options == {"gamma": 5}
    assert case("kalman", **options).notes == ()
