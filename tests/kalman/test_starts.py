"""Every way in which filters start: the error that they start with must cover the true one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, schur

from dsst_agents.errors import InputError
from dsst_agents.estimators import load_model
from dsst_agents.estimators.kalman import exclusion, subspace
from dsst_agents.estimators.kalman.bank import Filters
from dsst_agents.estimators.kalman.priors import Deduction, from_model
from dsst_agents.estimators.kalman.roots import covering_root
from dsst_agents.estimators.kalman.supervised import SupervisedDecoder
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from tests.kalman.support import A, C, assert_covered, claim, follow, level, model, one_filter
from tests.plants import disguised, jordan, rotation

NOISE = {"measurement": 0.01, "process": 1e-3}
LATE = 10**7  # too many ticks of a known input to work through, so that a start must be deduced
IDLE = {"input": {"kind": "constant", "value": 0}}


def cover(candidates):
    """For a plant in units of one, whose first state is measured."""
    N = candidates.X.shape[1]
    return exclusion.cover(candidates, np.eye(1, N), np.ones(N))


def reach(directions, start):
    """The support function of Z zeta + D delta, for `start` = [Z, D]."""
    return sum(np.linalg.norm(directions @ part, axis=1) for part in np.hsplit(start, 2))


@pytest.mark.parametrize("seed", range(5))
def test_a_new_start_covers_the_error_of_every_candidate(seed):
    rng = np.random.default_rng(seed)
    X, noise, start = (rng.normal(size=(3, 3, columns)) for columns in (2, 3, 6))
    (new,), errors = cover(Filters(X, Uncertainty.bounded(noise, start)))
    assert any((new == each).all() for each in X)
    (S,), (Z,), u = errors.root, errors.start, rng.normal(size=(200, 3))
    for k in range(3):
        assert np.linalg.eigvalsh(S @ S.T - Z @ Z.T / 49 - noise[k] @ noise[k].T).min() > -1e-9
        needed = reach(u, start[k]) + np.abs(u @ (X[k] - new)).sum(axis=1)
        assert (needed <= reach(u, Z) * (1 + 1e-9)).all()


@pytest.mark.parametrize("earlier", [0, 3], ids=["first", "again"])
@pytest.mark.parametrize("rows", [[0, 1], [1, 0], [0]], ids=["several", "reversed", "alone"])
def test_a_new_start_has_nothing_to_spare_with_one_state(rows, earlier):
    """The worst of Z zeta, of D delta and of the columns of X is then the sum of their sizes."""
    X, noise = np.array([[[1.0, 1, 1, 1]], [[0, 0, 0, 0]]]) / 16, np.array([[[2.0]], [[1]]])
    # The filter that is not taken has the earlier start, so that the worst cases meet in it.
    taken = cover(Filters(X, Uncertainty.bounded(noise, np.zeros((2, 1, 2)))).chosen(rows)).X
    start = np.where((taken != X).any(axis=2)[:, :, None], [4.0, earlier], [0.5, 0])
    (new,), errors = cover(Filters(X, Uncertainty.bounded(noise, start)).chosen(rows))
    worst = start.sum(axis=(1, 2)) + np.abs(X - new).sum(axis=(1, 2))
    S, Z = errors.root.item(), errors.start.ravel()
    assert worst[rows].max() == pytest.approx(abs(Z).sum())
    assert np.sqrt(S**2 - Z @ Z / 49) == pytest.approx(noise[rows].max())


def test_new_starts_do_not_widen_a_state_that_no_sensor_sees():
    """All candidates agree on the second state, of which only its limit of 100 is known."""
    rng = np.random.default_rng(0)
    errors = Uncertainty.bounded(np.diag([1, 1e-3]), np.diag([0.1, 100])[None])
    for _ in range(30):
        X = rng.normal(size=(3, 2, 1)) * [[1], [0]]
        errors = cover(Filters(X, errors.chosen([0, 0, 0]))).uncertainty
    assert reach(np.array([[0, 1]]), errors.start[0]).item() == pytest.approx(100, rel=1e-4)


def test_a_cover_of_covariances_that_miss_a_direction_can_be_inverted():
    """The bank solves with the new root when it looks whether the start is forgotten."""
    root = covering_root(np.array([np.diag([1.0, 0]), np.diag([4.0, 0])]))
    assert np.linalg.matrix_rank(root) == 2
    np.testing.assert_allclose(root @ root.T, np.diag([4, 0]), atol=1e-12)


def test_no_lie_stays_in_a_filter_that_has_failed_on_it():
    """After one gross lie the attack moves, and only a filter that had read it can be honest."""
    kalman = model(A=[[1]], C=np.ones((3, 1)), plant={"noise": NOISE})
    readings = np.zeros((32, 3))
    readings[30, 0] = readings[31, 1] = 1e6
    estimate, *bounds = claim(kalman, follow(kalman, readings))
    assert_covered([0], estimate, *bounds)
    assert bounds[0] < 0.1


def driven(A):
    """A system with a known input, and x, P and the response to x0 as functions of the tick."""
    B, steps = np.array([1.0, -2, 0.5]), [{"at": 2, "value": 1}, {"at": 5, "value": -3}]
    plant = {"B": B[:, None].tolist(), "input": {"kind": "steps", "steps": steps, "repeat": 7}}
    system = one_filter(A, C, {"measurement": 1, "process": 1}, x0_limit=5, **plant).system

    def recursion(ticks):
        x, P, Z = np.zeros(3), np.zeros((3, 3)), 5 * np.eye(3)
        for u in np.resize([0, 0, 1, 1, 1, -3, -3], ticks):
            x, P, Z = A @ x + B * u, A @ P @ A.T + np.eye(3), A @ Z
        return x, P, Z

    return system, recursion


def assert_same(prior, expected):
    found = prior.x, prior.noise_root @ prior.noise_root.T, prior.start
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * abs(theirs).max() + 1e-12)


@pytest.mark.parametrize("tick", [0, 1, 6, 37, 256])
def test_the_prior_from_the_model_is_the_recursion_tick_by_tick(tick):
    system, recursion = driven(disguised(A, np.random.default_rng(0))[0])
    prior = from_model(system, tick)
    assert_same(prior, recursion(tick))
    for ticks in [1] * 8 + [5]:
        prior = prior.advanced(system, prior.tick + ticks)
    assert_same(prior, recursion(tick + 13))


def test_the_set_of_slowly_decaying_modes_holds_every_past_input():
    system, recursion = driven(block_diag(rotation(0.2, 0.9999), 0.9999))
    assert_same(Deduction.begin(system, 35_000).decaying, recursion(35_000))


def deduced(kalman, readings, after_misfit=False):
    """The first prior that these readings give."""
    deduction = Deduction.begin(kalman.system, LATE)
    for y in readings:
        deduction = deduction.add(kalman.system, np.array(y, float))
        if prior := deduction.prior(kalman.system, after_misfit):
            return prior
    return None


HIDING = {  # the plant, the first state and its reading
    "size": ({}, 1e6, 1e6),
    "noise": ({"noise": {"measurement": 1}}, 6.9, 0),
    "calibration": ({"noise": {"measurement": 1, "calibration": 0.45}}, 6.9 + 0.45, 0),
    "gain": ({"noise": {"measurement": 1e-3, "gain": 0.5}}, 100, 50),
    "offset": ({"offset": [-50]}, 50, 0),
    "decaying-noise": ({"noise": {"process": [0, 1]}}, 6.9 * np.sqrt(4 / 3), 0),
    "decaying-input": ({"B": [[0], [-25]], "input": {"kind": "constant", "value": 1}}, 50, 0),
}


@pytest.mark.parametrize(("plant", "size", "y"), HIDING.values(), ids=HIDING)
def test_the_deduced_limit_covers_a_state_that_the_reading_hides(plant, size, y):
    """A calibration error also counts as noise, so it has more to spare than the others."""
    plant = {"noise": {"measurement": 1e-3}, "x0": [0, 0], "x0_limit": 1} | plant
    prior = deduced(one_filter(np.diag([1, 0.5]), [[1, 1]], **plant), [[y]])
    assert size <= prior.start_radii[0] < (1.05 if "calibration" in plant["noise"] else 1.02) * size


@pytest.mark.parametrize("lie", [1, 0, -1e9], ids=["honest", "zero", "vast"])
@pytest.mark.parametrize("seed", range(3))
def test_the_deduced_prior_holds_the_state_whatever_s_liars_read(seed, lie):
    rng = np.random.default_rng(seed)
    mixed, inverse = disguised(A, rng)
    kalman = model(A=mixed, C=C @ inverse, s=2, plant={"noise": NOISE, "x0_limit": 3})
    states = [np.linalg.solve(inverse, [*1e5 * rng.normal(size=2), 0])]
    for _ in range(30):
        states.append(mixed @ states[-1] + 1e-3 * rng.normal(size=3))
    y = np.array(states) @ (C @ inverse).T + 0.01 * rng.normal(size=(31, 6))
    y[:, rng.choice(6, 2, replace=False)] *= lie
    prior, u = deduced(kalman, y), rng.normal(size=(200, 3))
    assert (abs(u @ (states[prior.tick - LATE] - prior.x)) <= prior.radii(kalman.system, u)).all()
    assert prior.start_radii.max() < 1e8


@pytest.mark.parametrize("lies", [[0, 0], [0, 1e9], [1e3, -1e9]], ids=str)
def test_s_liars_neither_widen_nor_narrow_the_deduced_limit(lies):
    kalman = level(5, s=2)
    prior = deduced(kalman, [[*lies, 100, 100, 100]] * 20)
    assert prior.start_radii.item() == pytest.approx(100 + 7, rel=1e-3)


def test_liars_that_fall_silent_only_delay_the_deduced_limit():
    """It waits 14 ticks to do without the largest readings, and the state walks on meanwhile."""
    prior = deduced(level(5, s=2), [[np.nan, 1e120, 100, 100, 100]] * 20)
    assert 100 + 7 <= prior.start_radii.item() <= 100 + 7 + 7 * 0.1 * np.sqrt(14)


def test_no_limit_is_deduced_for_a_mode_that_no_reading_has_shown():
    kalman = one_filter(np.eye(2), [[1, 0.3], [0.2, 1]], NOISE)
    assert deduced(kalman, [[1, np.nan]] * 30) is None
    assert deduced(kalman, [[1, np.nan]] * 30 + [[np.nan, 1]])


def test_a_late_start_covers_a_state_far_beyond_the_limit_on_x0():
    """The reading shows only the position. The speed is 500 times as large."""
    kalman = one_filter(
        jordan(1.0, 2, 1e-4), [[1, 0]], NOISE, x0_limit=1, x0=[0, 0], B=[0, 1], **IDLE
    )
    readings = 40 + 2.0 * np.arange(6)[:, None]
    assert_covered([50, 2e4], *claim(kalman, follow(kalman, readings, LATE)))


def test_a_late_start_on_an_unstable_plant_does_not_overflow():
    kalman = one_filter([[2]], [[1]], NOISE)
    estimate, *bounds = claim(kalman, follow(kalman, [[1], [2], [4]], start=5000))
    assert_covered([4], estimate, *bounds)
    assert bounds[0] < 0.1


def test_a_deduction_begins_again_once_a_fast_mode_has_drowned_a_slow_one():
    kalman = one_filter(np.diag([2, 1]), [[1, 1]], NOISE)
    readings = [[np.nan]] * 100 + [[3]] * 30
    assert_covered([0, 3], *claim(kalman, follow(kalman, readings, start=5000)))


def after_a_misfit(kalman, readings):
    supervised = SupervisedDecoder(tick=50, health=kalman.begin(0).health.failed())
    for y in readings:
        supervised = supervised.step(kalman.system, np.array(y, float))
    return kalman.bounds(supervised.decoder, supervised.tick - 1)


def test_a_start_after_a_misfit_covers_a_decaying_mode_that_has_left_the_models_set():
    kalman = one_filter(np.diag([1, 0.9]), np.eye(2), NOISE, x0=[0, 0], x0_limit=1)
    truth = np.array([3, 90.0])
    bound, state_bound = after_a_misfit(kalman, [[3, 100], truth]).of(truth + 0.01)
    assert_covered(truth, truth + 0.01, bound, state_bound)
    assert bound < 0.1


@pytest.mark.parametrize("seen", [0, 1e-6], ids=["hidden", "barely-seen"])
def test_a_liar_cannot_widen_a_start_after_a_misfit(seen):
    plant = {"noise": NOISE, "x0": [0, 0], "x0_limit": 1}
    kalman = model(A=np.diag([1, 0.9999]), C=[[1, seen]] * 3, plant=plant)
    honest, attacked = (
        after_a_misfit(kalman, [[first, 2, 2]] * 2).of(np.array([2, 0]))[0] for first in (2, 1e9)
    )
    assert attacked <= honest and (seen or attacked < 30)


@pytest.mark.parametrize("lasting", [rotation(0.3), jordan(1.0, 2), np.diag([1.5, -1])])
def test_the_lasting_basis_spans_the_modes_that_do_not_decay(lasting):
    blocks = block_diag(0.5, lasting, rotation(1, 0.99))
    mixed, inverse = disguised(blocks, np.random.default_rng(0))
    U = subspace.lasting_basis(mixed)
    np.testing.assert_allclose(U.T @ U, np.eye(2), atol=1e-12)
    np.testing.assert_allclose((inverse @ U)[[0, 3, 4]], 0, atol=1e-12)


def test_a_basis_that_is_not_invariant_is_refused(monkeypatch):
    """LAPACK's own is accurate, so it is given the Schur form of a slightly different matrix."""
    monkeypatch.setattr(subspace, "schur", lambda matrix: schur(matrix + 1e-10))
    with pytest.raises(InputError, match="better scaled coordinates"):
        subspace.lasting_basis(A)


def test_a_design_without_the_lasting_basis_starts_late_as_one_with_it():
    """The previous release wrote such designs."""
    mixed, inverse = disguised(A, np.random.default_rng(0))
    kalman = model(A=mixed, C=C @ inverse, plant={"B": [0, 0, 1], "x0_limit": 3, **IDLE})
    stored = replace(kalman.design, lasting_basis=None).to_bytes()
    assert b"lasting_basis" not in stored
    states = [np.linalg.matrix_power(A, k) @ [1e4, 0, 0] for k in range(8)]
    models = load_model(stored), kalman
    old, new = (claim(each, follow(each, states @ C.T, LATE)) for each in models)
    assert_covered(np.linalg.solve(inverse, states[-1]), *old)
    np.testing.assert_allclose(np.hstack(old), np.hstack(new), rtol=1e-6)


@pytest.mark.parametrize("lie", [1e12, 1e60, 1e120])
def test_a_lie_beyond_a_wide_prior_fails_though_rounding_hides_its_residual(lie):
    """One reading beside a wide prior has a leverage of one, so its residual (9) cancels."""
    kalman = model(plant={"noise": {"measurement": 1e-3}})
    for liar in range(len(C)):
        y = np.where(np.arange(len(C)) == liar, lie, np.nan)
        decoder = follow(kalman, [y]).decoder
        assert not kalman.design.subsets[decoder.candidates(kalman.system), liar].any()
