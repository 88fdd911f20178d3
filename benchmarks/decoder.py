"""The decoder: against plain least squares, brute force and l1, and on compressed data."""

import math
import time
from collections.abc import Callable
from itertools import combinations, islice
from typing import cast

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import linprog

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, cpu_time, field, table
from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.basis import window_maps
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.planning import make_plan
from dsst_agents.ssr.problem import Data, Fit

KINDS = ("independent", "shared false state", "rank one")
_BUDGET = 10  # ticks


def _attack(rng: np.random.Generator, T: Array, x: Array, s: int, kind: str) -> tuple[Array, Array]:
    """Blocks T x, of which s lie, and which they are."""
    w, liars = T @ x, np.sort(rng.choice(len(T), s, replace=False))
    if kind == "independent":
        w[liars] += rng.normal(size=w[liars].shape) * w.std()
    elif kind == "rank one":
        w[liars] += np.outer(rng.normal(size=s), T[0] @ rng.normal(size=len(x)))
    else:
        w[liars] += T[liars] @ rng.normal(size=len(x))
    return w, liars


def _l1(T: Array, w: Array) -> Array:
    rows, n = w.size, T.shape[2]
    one = scipy.sparse.identity(rows)
    return linprog(
        np.r_[np.zeros(n), np.ones(2 * rows)],
        A_eq=scipy.sparse.hstack([T.reshape(rows, n), one, -one]),
        b_eq=w.ravel(),
        bounds=[(None, None)] * n + [(0, None)] * (2 * rows),
        method="highs",
    ).x[:n]


def _brute_force_seconds(T: Array, w: Array, s: int) -> float:
    """For half of all supports, from the time that the first few take."""

    def some() -> None:
        for support in islice(combinations(range(len(T)), s), 20):
            kept = np.delete(T, support, 0).reshape(-1, T.shape[2])
            np.linalg.lstsq(kept, np.delete(w, support, 0).ravel())

    return cpu_time(some, rounds=2) / 20 * math.comb(len(T), s) / 2


def _timed(function: Callable[..., Array], *arguments: Array) -> tuple[float, Array]:
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def new_attack() -> None:
    n, p, s, trials = 25, 60, 20, 20
    rng, rows = np.random.default_rng(0), []

    def ours(A: Array, C: Array, Y: Array) -> Array:
        return dsst.reconstruct(A, C, Y, s).state

    for kind in KINDS:
        results = []
        for _ in range(trials):
            A, C = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(p, n))
            T, x = (
                np.stack([C @ np.linalg.matrix_power(A, k) for k in range(n)], 1),
                rng.normal(size=n),
            )
            Y, _ = _attack(rng, T, x, s, kind)
            plain = _timed(lambda a, b: np.linalg.lstsq(a, b)[0], T.reshape(-1, n), Y.ravel())
            runs = plain, _timed(ours, A, C, Y), _timed(_l1, T, Y)
            results.append([(seconds, np.allclose(state, x, atol=1e-6)) for seconds, state in runs])
        (plain_ms, ours_ms, l1_ms), right = (
            1e3 * np.median(results, 0)[:, 0],
            np.sum(results, 0)[:, 1],
        )
        years = _brute_force_seconds(T, Y, s) / 3.156e7
        solved = [f"{count:.0f}/{trials}" for count in right]
        rows.append(
            [kind, plain_ms, ours_ms, ours_ms / plain_ms, solved[1], l1_ms, solved[2], years]
        )
    header = [
        "attack",
        "least squares, ms",
        "reconstruct, ms",
        "ratio",
        "solved",
        "l1, ms",
        "solved",
    ]
    table(
        "A new attack at n = 25, p = 60, s = 20 (target: 10)", [*header, "brute force, years"], rows
    )


def _unchanged(count: int, n: int, s: int) -> list[object]:
    rng = np.random.default_rng(0)
    T = rng.normal(size=(count, n, n))
    w, liars = _attack(rng, T, rng.normal(size=n), s, "independent")
    fit, data = Fit(T, frozenset(liars.tolist())), Data(w, np.ones(count), np.ones(count))
    q, r = np.linalg.qr(T.reshape(-1, n))
    flat, transposed = w.ravel(), q.T.copy()
    plain = cpu_time(
        lambda: scipy.linalg.solve_triangular(r, transposed @ flat, check_finite=False), 2000
    )
    inverse = np.linalg.pinv(T.reshape(-1, n))
    product = cpu_time(lambda: inverse @ flat, 2000)
    ours = cpu_time(lambda: fit.solve(data), 2000)
    return [f"{count}, {n}, {s}", 1e6 * plain, 1e6 * ours, ours / plain, 1e6 * product]


def unchanged_support() -> None:
    header = [
        "rows, n, s",
        "cached QR solve, µs",
        "decoder, µs",
        "ratio",
        "pseudo-inverse product, µs",
    ]
    table("Support unchanged (target: 3)", header, [_unchanged(7, 10, 2), _unchanged(60, 25, 20)])


def _decode(model: Geometry, sensors: Array) -> tuple[Estimate | None, float, float]:
    """What a node makes of these sensors' z: the estimate, and the CPU in all and in one tick."""
    everyone, now = model.sensors, model.length + 5
    sizes = np.linalg.norm(sensors, axis=1, keepdims=True)
    sums = model.total(np.hstack([sensors, sizes]), everyone, 0)
    estimator, times = Certifier(model), []
    model.blocks.cache_clear()
    model.blocks(everyone, 0).prepare()  # as a node has it before the attack
    for tick in range(now, now + _BUDGET):
        start = time.process_time()
        W = Partial.undisturbed(model.p, everyone, tick - 5, sums)
        result = estimator.estimate(tick, W, everyone)
        times.append(time.process_time() - start)
        if isinstance(result, Estimate):
            return result, sum(times), max(times)
    return None, sum(times), max(times)


def compressed() -> None:
    rng, rows, trials = np.random.default_rng(0), [], 200
    for p, s in ((35, 3), (100, 10), (200, 20)):
        model = Geometry(
            cast(Design, make_plan(dsst.load_scenario(field(p, 10, s, DEGREE_4, 1))).design)
        )
        T = window_maps(model.C, model.design.Theta)
        for kind in KINDS:
            certified = wrong = 0
            totals, longest = [], 0.0
            for _ in range(trials):
                x = rng.normal(size=10)
                estimate, total, tick = _decode(model, _attack(rng, T, x, s, kind)[0])
                totals.append(total)
                longest = max(longest, tick)
                if estimate:
                    certified += 1
                    wrong += bool(
                        np.linalg.norm(estimate.x - model.to_now @ x) > estimate.bound.norm
                    )
            times = 1e3 * float(np.median(totals)), 1e3 * longest
            rows.append([f"{p}, {s}", model.v, kind, f"{certified}/{trials}", wrong, *times])
    header = ["p, s", "v", "attack", "certified", "wrong", "median, ms", "longest tick, ms"]
    table("Compressed data, n = 10, within 10 ticks at 50 Hz (target: 99%)", header, rows)
