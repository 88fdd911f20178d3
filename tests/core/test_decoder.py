"""The decoder and its certificate, against brute force over all supports."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.core.modes import find_modes, modal_coordinates
from dsst_agents.ssr import search
from dsst_agents.ssr.certificate import certify
from dsst_agents.ssr.problem import Data, Problem
from tests.plants import disguised, oscillators, rotation

seeded = settings(max_examples=120, deadline=None, derandomize=True, database=None)


def windows(A, C, samples):
    return np.stack([C @ np.linalg.matrix_power(A, k) for k in range(samples)], axis=1)


def attacked(rng, T, x, count, kind):
    Y, support = T @ x, np.sort(rng.choice(len(T), count, replace=False))
    size = 10.0 ** rng.uniform(-4, 6)
    Y[support] += (
        size
        * {
            "independent": rng.normal(size=Y[support].shape),
            "shared": T[support] @ rng.normal(size=len(x)),
            "rank one": np.outer(rng.normal(size=count), T[0] @ rng.normal(size=len(x))),
        }[kind]
    )
    return Y, support


def brute_force(T, Y, s):
    """The smallest support that leaves consistent data, and the state; None without one."""
    for size in range(s + 1):
        for support in combinations(range(len(T)), size):
            stacked, y = np.vstack(np.delete(T, support, 0)), np.delete(Y, support, 0).ravel()
            x = np.linalg.lstsq(stacked, y)[0]
            if np.linalg.norm(stacked @ x - y) <= 1e-12 * np.linalg.norm(y):
                return [k + 1 for k in support], x
    return None


@st.composite
def instances(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    n, s, static = draw(st.integers(1, 5)), draw(st.integers(0, 3)), draw(st.booleans())
    A = np.eye(n) if static else np.linalg.qr(rng.normal(size=(n, n)))[0]
    # Static sensors see one direction each: the hard case, which does not split by mode.
    p = 2 * s + (n if static else 2) + draw(st.integers(0, 2))
    C = rng.normal(size=(p, n))
    T = windows(A, C, n + 1)
    kind = draw(st.sampled_from(["independent", "shared", "rank one"]))
    Y, _ = attacked(rng, T, rng.normal(size=n), draw(st.integers(0, s + 1)), kind)
    return A, C, T, Y, s


@seeded
@given(instances())
def test_reconstruct_agrees_with_brute_force(instance):
    A, C, T, Y, s = instance
    expected = brute_force(T, Y, s)
    if expected is None:
        with pytest.raises(dsst.Unsolvable, match="no attack"):
            dsst.reconstruct(A, C, Y, max_attacked=s)
    else:
        result = dsst.reconstruct(A, C, Y, max_attacked=s)
        assert result.attacked == expected[0]
        np.testing.assert_allclose(result.state, expected[1], rtol=1e-7, atol=1e-7)


def exact_problem(A, T, Y, s):
    modal = modal_coordinates(find_modes(A), np.eye(len(A)))
    problem = Problem(T, s, np.zeros(len(T), bool), lambda: modal)
    return problem, Data(Y, 1e-13 * np.linalg.norm(Y, axis=1), 1e-13 * problem.strengths)


@seeded
@given(instances())
def test_the_exact_search_alone_agrees_with_brute_force(instance):
    A, _, T, Y, s = instance
    problem, data = exact_problem(A, T, Y, s)
    found, expected = search.finish(search._branch(problem, data)), brute_force(T, Y, s)
    assert (found is None) == (expected is None)
    if expected:
        assert sorted(k + 1 for k in search.trim(problem, data, found).excluded) == expected[0]


def sparse_sensors(rng, modes, each):
    """Every mode is seen by exactly `each` sensors, and every sensor sees two modes."""
    A, to_modal = disguised(oscillators(np.linspace(10, 120, modes), 0.02), rng)
    C = np.zeros((modes * each // 2, modes, 2))
    for k in range(len(C)):
        C[k, [2 * k % modes, (2 * k + 1) % modes]] = rng.normal(size=(2, 2))
    return A, C.reshape(len(C), -1) @ to_modal


def test_the_vote_alone_solves_the_decomposable_case_at_its_limit():
    rng = np.random.default_rng(0)
    A, C = sparse_sensors(rng, modes=6, each=31)
    T, x, liars = windows(A, C, 24), rng.normal(size=12), np.arange(0, 45, 3)  # all see one mode
    Y = T @ x
    Y[liars] += T[liars] @ rng.normal(size=12)
    found = search.finish(search._vote(*exact_problem(A, T, Y, 15)))
    assert sorted(found.excluded) == liars.tolist()
    result = dsst.reconstruct(A, C, Y, 15)
    assert np.linalg.norm(result.state - x) <= result.bound < 1e-7


@pytest.mark.parametrize(("p", "s", "sparse"), [(7, 2, False), (14, 4, False), (15, 3, True)])
def test_the_certificate_covers_the_worst_liars_and_the_worst_noise(p, s, sparse):
    rng = np.random.default_rng(p)
    A = block_diag(rotation(0.4), rotation(1.1))
    C = rng.normal(size=(p, 4))
    if sparse:
        C[:8, :2] = C[8:, 2:] = 0
    T = windows(A, C, 6)
    problem, _ = exact_problem(A, T, np.ones((p, 6)), s)
    certificate = certify(problem, np.arange(p), s, [np.eye(4)], np.zeros(p))
    (bound,), _ = certificate.bounds(np.ones(p), 0.0)
    for liars in combinations(range(p), s):
        # The largest shift of the state that moves no honest block by more than 1.
        honest = np.delete(T, liars, 0)
        weakest = np.linalg.svd(np.vstack(honest))[2][-1]
        assert 1 / np.linalg.norm(honest @ weakest, axis=1).max() <= bound * (1 + 1e-12)


def test_an_ambiguous_answer_has_no_bound():
    result = dsst.reconstruct([[1.0]], [[1], [1]], [[1, 1], [5, 5]], max_attacked=1)
    assert len(result.attacked) == 1
    assert result.bound == np.inf


def test_noise_and_non_finite_rows():
    rng = np.random.default_rng(4)
    A, C, x = rotation(0.3), rng.normal(size=(9, 2)), np.array([1.0, 2.0])
    Y = windows(A, C, 30) @ x + 1e-3 * rng.normal(size=(9, 30))
    Y[1, 3], Y[4, 0], Y[6] = np.nan, 1e300, Y[6] + 0.1
    result = dsst.reconstruct(A, C, Y, 3, noise=1e-3)
    assert result.attacked == [2, 5, 7]
    assert np.linalg.norm(result.state - x) <= result.bound < 0.05


@pytest.mark.parametrize(
    ("A", "C", "Y", "s", "message"),
    [
        (np.eye(4), np.ones((5, 3)), np.ones((5, 4)), 1, "C has 3 columns but A is 4 x 4"),
        (np.ones((2, 3)), np.ones((5, 3)), np.ones((5, 4)), 1, "A must be square"),
        (np.eye(2), np.ones((5, 2)), np.ones((2, 5)), 1, "Y has 2 rows but C has 5"),
        ([[np.nan]], [[1]], [[1]], 0, "A holds NaN"),
        ([[1]], [[1], [1, 2]], [[1]], 0, "C must be a matrix"),
        ([[1]], [[1]], [[1]], -1, "max_attacked must be"),
    ],
)
def test_bad_arguments_are_named(A, C, Y, s, message):
    with pytest.raises(dsst.InputError, match=message):
        dsst.reconstruct(A, C, Y, s)


@pytest.mark.parametrize("name", ["n10_p20", "n20_p60", "n20_p120", "n50_p20"])
def test_published_cases(shared_data, name):
    case = np.load(shared_data / "ssr-cases" / f"{name}.npz")
    result = dsst.reconstruct(case["A"], case["C"], case["Y"], len(case["attacked"]))
    assert result.attacked == case["attacked"].tolist()
    np.testing.assert_allclose(result.state, case["x0"].ravel(), atol=1e-8)
