"""`check` gives a verdict or one clear refusal, and says when "solvable" means little."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.linalg import block_diag, expm

import dsst_agents as dsst
from dsst_agents.core.progress import announce
from dsst_agents.errors import InputError
from dsst_agents.estimators import load_model
from dsst_agents.estimators.window import powers
from dsst_agents.planning import make_plan
from dsst_agents.recording.summary import summarize
from launcher import main
from launcher.terminal import progress
from tests.deploy.support import until
from tests.plants import assert_promise, disguised, document, oscillators, rotation, scenario

TRACKERS = ["consensus", "kalman"]


def stiff(rng, n):
    return np.diag(np.exp(-(10.0 ** rng.uniform(-6, 3, n))))


def diffusive(rng, n):
    laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if rng.random() < 0.5:  # insulated, so one mode does not decay
        laplacian[0, 0] = laplacian[-1, -1] = 1
    advection = rng.choice([0, 0.9]) * (np.eye(n, k=1) - np.eye(n, k=-1))
    return expm(-(10.0 ** rng.uniform(-3, 2)) * (laplacian + advection))


def nearly_repeated(rng, n):
    centre, gap = rng.choice([0, 0.5, 0.999, 1]), 10.0 ** rng.uniform(-15, -3)
    if rng.random() < 0.3:
        return block_diag(*(rotation(0.3 + k * gap, centre) for k in range(n // 2)))
    return np.diag(centre - gap * np.arange(n)) + rng.choice([0, gap, 1]) * np.eye(n, k=1)


def drawn(family, seed, tracker):
    rng = np.random.default_rng(seed)
    A = family(rng, 2 * int(rng.integers(1, 9)))
    n, p = len(A), int(rng.integers(3, 9))
    C = [
        rng.normal(size=(p, n)),
        np.ones((p, n)),
        np.eye(n)[rng.integers(n, size=p)],
        np.where(rng.random((p, n)) < 0.5, 1.0, np.eye(n)[0]),
    ][seed % 4]
    if rng.random() < 0.5:
        A, to_modal = disguised(A, rng)
        C = C @ to_modal
    noise = {"measurement": rng.choice([0, 1e-3]), "process": rng.choice([0, 0, 1e-3])}
    options = {"plant": {"noise": noise}, "estimator": {"tracker": tracker}}
    return scenario(A, C, int(rng.integers(2)), ticks=60, seed=seed, **options)


@pytest.mark.long
@pytest.mark.parametrize("tracker", TRACKERS)
@pytest.mark.parametrize("family", [stiff, diffusive, nearly_repeated])
@pytest.mark.parametrize("seed", range(12))
def test_awkward_modes_get_a_verdict_that_a_run_bears_out(seed, family, tracker):
    case = drawn(family, seed, tracker)
    check = dsst.check(case)
    json.dumps(check.to_dict(), allow_nan=False)
    assert check.solvable != bool(check.problems)
    if check.solvable and check.window < 40:
        assert_promise(dsst.simulate(case))


@pytest.mark.parametrize("tracker", TRACKERS)
@pytest.mark.parametrize(
    ("modes", "C"),
    [
        ([0.999, 0.9990001, 0.9990002, 0.9990003, 0.5], np.ones((3, 5))),
        (0.9 + 0.001 * np.arange(8), [[1, 0] * 4] * 3 + [[0, 1] * 4]),
    ],
    ids=["close", "similar"],
)
def test_stable_modes_that_the_sensors_cannot_tell_apart(modes, C, tracker):
    case = scenario(np.diag(modes), C, 1, dt=1, ticks=200, estimator={"tracker": tracker})
    assert dsst.check(case).solvable
    assert_promise(dsst.simulate(case))


@pytest.mark.long
@pytest.mark.parametrize("tracker", TRACKERS)
def test_a_discretised_pde(shared_data, tracker):
    path = shared_data / "noisy" / "pde.yaml"
    assert dsst.check(dsst.load_scenario(path, {"estimator.tracker": tracker})).solvable


TANKS = document(np.diag([0.999, 0.998]), np.eye(2), 1, "path", 1, 60, plant={"x0": [5, 5]})


def command(tmp_path, name, case, *more):
    path = tmp_path / "case.yaml"
    path.write_text(json.dumps(case))
    return CliRunner().invoke(main.dsst, [name, str(path), *more])


def test_no_sensor_in_use_is_said_by_check_the_run_and_the_verdict(tmp_path):
    check = dsst.check(dsst.load_scenario(TANKS))
    assert not check.sensors_used and check.max_attacked_measured == 0 and check.noise_gain is None
    said = command(tmp_path, "check", TANKS).output
    assert "solvable, but no sensor is used (the modes are measured up to s = 0)" in said
    assert "is larger than the state" in said
    assert "No sensor is used" in command(tmp_path, "simulate", TANKS).output
    verdict = summarize(dsst.simulate(dsst.load_scenario(TANKS)))["verdict"]
    assert "No sensor is used" in verdict and "s = 0" in verdict and "larger than" in verdict


def test_at_that_s_the_sensors_are_used():
    case = dsst.load_scenario(TANKS, {"security.max_attacked": 0})
    check = dsst.check(case)
    assert check.sensors_used and not check.notes
    assert dsst.simulate(case).bound[-1].max() < 1e-9


def test_kalman_says_when_its_bound_rests_on_the_model(tmp_path):
    said = command(tmp_path, "check", TANKS, "--tracker", "kalman").output
    assert "but the bound rests on the model (the modes are measured up to s = 0)" in said


@pytest.mark.parametrize(("rows", "short"), [(4, True), (400, False)])
def test_a_window_longer_than_the_log(rows, short):
    plant = {"noise": {"measurement": 0.1}, "log": np.ones((rows, 3))}
    notes = dsst.check(scenario([[1]], [[1]] * 3, 1, ticks=None, plant=plant)).notes
    assert any("The window is longer than the log" in note for note in notes) == short


@pytest.mark.parametrize("tracker", TRACKERS)
def test_what_will_not_fit_is_refused_before_any_work(tmp_path, tracker, monkeypatch):
    monkeypatch.setattr("scipy.linalg.schur", None)  # the first step of the design
    np.save(tmp_path / "A.npy", 0.5 * np.eye(1900))
    np.save(tmp_path / "C.npy", np.ones((5, 1900)))
    case = document([[0]], [[0]], 1, plant={"A": "A.npy", "C": "C.npy"})
    error = command(tmp_path, "check", case, "--tracker", tracker).exception
    assert isinstance(error, InputError)  # which is exit status 2
    assert re.search(r"would take about .* above the limit of .* 1,900 states", str(error))


def many_oscillators(n, **options):
    C = np.random.default_rng(0).normal(size=(5, n))
    return scenario(oscillators(np.linspace(3, 150, n // 2), 0.02), C, 1, **options)


@pytest.mark.long
def test_a_large_design_never_holds_the_powers_of_a():
    tracemalloc.start()
    try:
        check = dsst.check(many_oscillators(220))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert check.solvable and peak < 8 * check.window * 220**2


@pytest.mark.parametrize("noise", [{}, {"measurement": 1e-3, "process": 1e-6}])
def test_the_large_design_tracks_as_the_small_one_does(monkeypatch, noise):
    plant = {"noise": noise, "B": np.ones((12, 1)), "input": {"kind": "constant", "value": 0.1}}
    events = [{"at": 50, "spoof": [2], "attack": "stealthy", "size": 5}]
    case = many_oscillators(12, ticks=130, events=events, plant=plant, estimator={"window": 30})
    small = dsst.simulate(case)
    monkeypatch.setattr(powers, "MOST_FLOATS", 0)
    stored = make_plan(case).design.to_bytes()
    assert isinstance(load_model(stored).design.Theta, powers.Unrolled)
    large = dsst.simulate(case)
    assert_promise(large)
    np.testing.assert_array_equal(large.suspected, small.suspected)
    np.testing.assert_allclose(large.estimate, small.estimate, atol=1e-9)


def test_noise_covariances_by_doubling():
    rng = np.random.default_rng(0)
    A, deviations = rng.normal(size=(4, 4)) / 2, rng.random(4)
    steps = [np.linalg.matrix_power(A, j) * deviations for j in range(11)]
    Q = np.cumsum([G @ G.T for G in steps], axis=0)
    np.testing.assert_allclose(powers.noise_covariances(A, deviations, 11), [Q[-1], Q.sum(axis=0)])


def test_the_norms_of_powers_are_bounded_from_above():
    A = np.random.default_rng(0).normal(size=(5, 5)) / 2
    exact = [np.linalg.norm(np.linalg.matrix_power(A, k), 2) for k in range(30)]
    assert (powers.power_norms(A, 30) >= np.multiply(exact, 1 - 1e-12)).all()


def test_a_long_step_is_named_and_a_short_one_is_not(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET", 3600)
    with progress.planning_progress():
        announce("finding the modes")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "QUIET", 0)
    with progress.planning_progress():
        announce("finding the modes")
        until(lambda: "s: finding the modes" in capsys.readouterr().err)
