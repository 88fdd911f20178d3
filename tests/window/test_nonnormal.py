"""Plants far from normal, where solvers lose all digits: the bound holds, or `check` refuses."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.core.arrays import Modal
from dsst_agents.core.modes import find_modes, span
from dsst_agents.estimators.window import constants, powers
from dsst_agents.estimators.window.lyapunov import decay
from dsst_agents.ssr.certificate import certify
from dsst_agents.ssr.problem import Problem
from tests.plants import assert_promise, document, jordan, rotation

FILES = Path(__file__).parent / "nonnormal"
EXACT = np.longdouble
RING = np.column_stack([np.cos(0.6 * np.arange(5)), np.sin(0.6 * np.arange(5))])


def rotated(A, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=A.shape))[0]
    return basis @ A @ basis.T


def beside_an_oscillator(block, ticks=300, radius=1.0, **plant):
    """Five sensors see the oscillator, and none sees `block`."""
    A = block_diag(rotation(0.1, radius), block)
    x0 = np.ones(len(A)) / np.sqrt(len(A))
    plant = {"x0": x0.tolist(), "x0_limit": 1.001, **plant}
    C = np.hstack([RING, np.zeros((5, len(block)))])
    return document(A, C, 1, ticks=ticks, plant=plant, estimator={"tracker": "consensus"})


def drawn(seed):
    """A chain of lags or oscillators, hidden or seen, in its own coordinates or in others."""
    rng = np.random.default_rng(seed)
    size, a = rng.choice([2, 4, 8, 12, 20]), rng.choice([0.3, 0.5, 0.8, 0.9, 0.97])
    coupling = rng.choice([0.3, 1, 3])
    block = [
        jordan(a, size, coupling),
        np.kron(np.eye(size // 2), rotation(0.4, a)) + coupling * np.eye(size, k=2),
        np.diag(rng.uniform(-a, a, size)) + coupling * np.triu(rng.normal(size=(size, size)), 1),
    ][rng.integers(3)]
    case = beside_an_oscillator(rotated(block, seed) if rng.integers(2) else block, 200)
    A, C = np.array(case["plant"]["A"]), np.array(case["plant"]["C"])
    seeing = rng.choice([0, 0, 2, 5])
    C[:seeing, 2:] = rng.normal(size=(seeing, size))
    A[2:, :2] = rng.choice([0, 0.1]) * rng.normal(size=(size, 2))
    basis = np.linalg.qr(rng.normal(size=A.shape))[0] if rng.integers(2) else np.eye(len(A))
    case["plant"] |= {"A": (basis @ A @ basis.T).tolist(), "C": (C @ basis.T).tolist()}
    if rng.integers(2):
        case["plant"]["noise"] = {"measurement": 1e-3, "process": float(rng.choice([0, 1e-5]))}
    if rng.integers(2):
        wave = {"kind": "sine", "frequency": 0.3, "amplitude": 1, "offset": 1}
        case["plant"] |= {"B": rng.normal(size=(len(A), 1)).tolist(), "input": wave}
    return case


@pytest.mark.parametrize("name", ["chain", "hidden-chain"])
def test_a_hidden_chain_stays_within_its_bound(name):
    run = dsst.simulate(FILES / f"{name}.yaml")
    assert_promise(run)
    assert (run.status[-1] == "tracking").all() and not run.suspected.any()


@pytest.mark.long
def test_drawn_plants_keep_the_promise_and_few_are_refused():
    tracked = 0
    for seed in range(40):
        try:
            run = dsst.simulate(drawn(seed))
        except dsst.Unsolvable:
            continue
        assert not run.suspected.any(), seed
        if (run.status == "tracking").any():
            assert_promise(run)
            tracked += 1
    assert tracked >= 32


@pytest.mark.parametrize("tracker", ["consensus", "paper"])
def test_a_chain_that_rounding_may_upset_is_refused_and_never_tracked_if_forced(tracker):
    case = beside_an_oscillator(jordan(0.99, 12), 100) | {"estimator": {"tracker": tracker}}
    problem = " ".join(dsst.check(case).problems)
    assert "No error bound can be trusted" in problem and "Scale the states" in problem
    assert not np.isin(dsst.simulate(case, force=True).status, ["tracking", "coasting"]).any()


@pytest.mark.parametrize("block", [jordan(0.98, 4), [[0.8]]], ids=["chain", "lag"])
def test_rounding_that_hidden_modes_gather(block):
    """The input drives only the oscillator, which comes to rest long before they do."""
    steps = [{"at": 0, "value": 1}, {"at": 100, "value": 0}]
    case = beside_an_oscillator(block, radius=0.5, input={"kind": "steps", "steps": steps})
    n = len(block) + 2
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    A, B, C = basis @ case["plant"]["A"] @ basis.T, basis[:, :1], case["plant"]["C"] @ basis.T
    case["plant"] |= {"A": A.tolist(), "B": B.tolist(), "C": C.tolist()}
    case["plant"] |= {"x0": [0] * n, "x0_limit": 1e-30}
    run = dsst.simulate(case)
    assert_promise(run)
    assert (run.status[-1] == "tracking").all() and not run.suspected.any()


@pytest.mark.parametrize("turn", [False, True])
@pytest.mark.parametrize(
    "a, size, coupling", [(0.9, 2, 1), (0.5, 20, 1), (0.9, 8, 1), (0.3, 12, 3), (0.99, 4, 1)]
)
def test_decay_against_the_powers_in_extended_precision(a, size, coupling, turn):
    A = rotated(jordan(a, size, coupling)) if turn else jordan(a, size, coupling)
    found = decay(A, np.eye(size)[:, -1:], a, 0.0)
    power, norms, variance = np.eye(size, dtype=EXACT), [], 0
    for _ in range(round(60 / (1 - a))):
        norms.append(np.linalg.norm(power.astype(float), 2))
        variance += (power[:, -1] ** 2).sum()
        power = A @ power
    assert (norms <= found.overshoot * found.rate ** np.arange(len(norms))).all()
    assert found.rate < 1 and found.overshoot < 500 * max(norms)
    assert 1 - 1e-6 < found.rms / np.sqrt(variance) < 20


def test_decay_allows_for_an_error_in_the_matrix():
    """An error of 1e-8 in its corner puts an eigenvalue of this block at 1."""
    A, G = jordan(0.9, 8), np.zeros((8, 1))
    assert decay(A, G, 0.9, 1e-8) is None and decay(A, G, 0.9, 1e-14)
    assert decay(np.array([[1.01]]), G[:1], 0.9, 0.0) is None


@pytest.mark.parametrize("most", [powers.MOST_FLOATS, 0])
def test_a_power_against_rational_arithmetic(monkeypatch, most):
    monkeypatch.setattr(powers, "MOST_FLOATS", most)
    A = rotated(jordan(0.9, 6, 3))
    exact = np.linalg.matrix_power(np.vectorize(Fraction)(A), 100).astype(float)
    power = powers.Powers(A)
    power(120)
    assert np.linalg.norm(power(100) - exact) < 1e-5 * np.linalg.norm(exact)


def test_the_process_noise_on_a_sensor_beside_a_chain_that_gathers_far_more():
    alone = np.sqrt(sum((1 - 0.25**k) / 0.75 for k in range(1, 60)))
    for seed in range(8):  # rounding may err either way
        basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(9, 9)))[0]
        A = basis @ block_diag([[0.5]], jordan(0.9, 8, 3)) @ basis.T
        rms, _ = constants.process_noise_rms(A, np.ones(9), basis[:, :1].T, 60)
        assert rms[0] > 0.999 * alone


def test_modes_span_the_state_even_where_rounding_scatters_them():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = np.diag(rng.uniform(-0.8, 0.8, 28)) + 3 * np.triu(rng.normal(size=(28, 28)), 1)
        A = rotated(block_diag(rotation(0.1), A), seed)
        assert span(find_modes(A), 30).shape == (30, 30)


def test_a_plant_whose_powers_overflow_is_refused_in_words():
    """Rounding has scattered its eigenvalues far beyond the unit circle."""
    case = beside_an_oscillator(rotated(jordan(0.97, 28, 3)))
    assert not dsst.check(case).solvable
    case["estimator"]["window"] = 3000
    with pytest.raises(dsst.InputError, match="Scale the states"):
        dsst.check(case)


def test_no_certificate_rests_on_modal_coordinates_that_do_not_add_up():
    """Of 70 blocks, three see the second mode, so each mode needs a family of its own."""
    T = np.zeros((70, 1, 2))
    T[:67, 0, 0] = T[67:, 0, 1] = 1

    def certificate(inverse):
        modal = Modal(np.eye(2), inverse, [slice(0, 1), slice(1, 2)])
        problem = Problem(T, 2, np.zeros(70, bool), lambda: modal)
        return certify(problem, np.arange(70), 2, [np.eye(2)], np.ones(70))

    assert certificate(np.eye(2)) and not certificate(np.diag([1, 0.5]))
