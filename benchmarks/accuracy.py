"""Errors and bounds, beside a central Kalman filter that is told which sensors lie."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import dsst_agents as dsst
from benchmarks.common import table
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import Input

_WINDOW_STATES = 50  # beyond this, designing the window method takes minutes


def informed(scenario: dsst.Scenario, run: dsst.Run, age: int) -> Array:
    """The filter's estimate at each tick, from the honest readings that are `age` ticks old."""
    A, n = scenario.A, len(scenario.A)
    pushes, y = (
        np.zeros((run.ticks, n)),
        run.y - (0 if scenario.offset is None else scenario.offset),
    )
    if scenario.input:
        pushes = Input(scenario.input, scenario.dt).between(0, run.ticks) @ scenario.B.T
    for node, rows in enumerate(scenario.sensors):
        y[np.ix_(run.spoofed[:, node], np.array(rows, int))] = np.nan
    x, P = np.zeros(n), min(scenario.x0_limit / 7, 100) ** 2 * np.eye(n)
    estimates = np.full((run.ticks, n), np.nan)
    for tick in range(run.ticks - age):
        seen = ~np.isnan(y[tick])
        C, R = scenario.C[seen], np.diag(scenario.measurement_noise[seen] ** 2)
        gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        ahead = x = x + gain @ (y[tick, seen] - C @ x)
        for push in pushes[tick : tick + age]:
            ahead = A @ ahead + push
        estimates[tick + age], kept = ahead, np.eye(n) - gain @ C
        P = A @ (kept @ P @ kept.T + gain @ R @ gain.T) @ A.T + np.diag(scenario.process_noise**2)
        x = A @ x + pushes[tick]
    return estimates


def accuracy() -> None:
    noisy, rows = {"plant.noise.measurement": 1e-3}, []
    window, kalman = {"estimator.tracker": "consensus"}, {"estimator.tracker": "kalman"}
    cases: list[tuple[str, str, dict[str, Any]]] = [
        ("ieee14, noise 1e-3", "ieee14", noisy | kalman),
        ("the same", "ieee14", noisy | window),
        ("the same, window 100", "ieee14", noisy | {"estimator.window": 100}),
        ("the same, window 50", "ieee14", noisy | {"estimator.window": 50}),
        ("ieee14-loads", "ieee14-loads", kalman),
        ("the same", "ieee14-loads", window),
        ("quadruple-tank", "quadruple-tank", kalman),
        ("the same", "quadruple-tank", window),
    ]
    for label, name, changes in cases:
        scenario = dsst.load_scenario(name, changes)
        run = dsst.simulate(scenario)
        tracking = run.status == "tracking"
        error, bound = (float(np.median(each[tracking])) for each in (run.error, run.bound))
        central = np.linalg.norm(informed(scenario, run, 0) - run.x, axis=1)[tracking.any(axis=1)]
        first = run.meta["tracker"], int(tracking.all(axis=1).argmax())
        rows.append([label, *first, error, bound, bound / error, float(np.median(central))])
    header = ["scenario", "tracker", "tracking at", "error", "bound", "bound / error", "informed"]
    table(
        "Medians over tracking estimates (target: bound / error at most 25 for kalman)",
        header,
        rows,
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2))) if np.isfinite(values).any() else np.nan


def _error(scenario: dsst.Scenario, run: dsst.Run, estimates: Array) -> float:
    """From the first spoof on, over the state's size. For a log, of the unspoofed readings."""
    start = scenario.events[0]["at"]
    truth, seen = (
        (run.x, np.eye(len(scenario.A))) if scenario.log is None else (scenario.log, scenario.C)
    )
    return _rms((estimates @ seen.T - truth[:, None])[start:]) / _rms(truth[start:])


def _figures(scenario: dsst.Scenario, run: dsst.Run) -> list[object]:
    """The error, the median bound on the same scale, and how often the liars are named."""
    start, n = scenario.events[0]["at"], len(scenario.A)
    if not (run.status[start:] == "tracking").any():
        return ["not tracking", "", ""]
    size = _rms(run.x[start:]) * np.sqrt(n)
    if scenario.log is not None:
        size = _rms(scenario.log[start:]) / (_rms(scenario.C) * np.sqrt(n))
    named = run.suspected.swapaxes(1, 2)[run.spoofed].mean()
    bound = float(np.nanmedian(run.bound[start:]) / size)
    return [_error(scenario, run, run.estimate), bound, f"{named:.0%}"]


def plants() -> None:
    """Every scenario in the folders that DSST_PLANTS lists. Its first event must be a spoof."""
    folders = filter(None, os.environ.get("DSST_PLANTS", "").split(os.pathsep))
    paths = [path for folder in folders for path in sorted(Path(folder).glob("*.yaml"))]
    rows, promises = [], []
    for source in ["quadruple-tank", *map(str, paths)]:
        scenario = dsst.load_scenario(source, {"estimator.tracker": "kalman"})
        run = dsst.simulate(scenario)
        check, tracking = run.meta["check"], run.status == "tracking"
        central = _error(scenario, run, informed(scenario, run, check["diameter"])[:, None])
        row = [scenario.name, len(scenario.A), scenario.nodes, central, *_figures(scenario, run)]
        if len(scenario.A) <= _WINDOW_STATES:
            other = dsst.load_scenario(source, {"estimator.tracker": "consensus"})
            rows.append(row + _figures(other, dsst.simulate(other)))
        else:
            rows.append([*row, "", "", ""])
        slandered = (run.suspected.any(axis=1) & ~run.spoofed).any(axis=1).mean()
        errors = run.error[tracking] if scenario.log is None else np.nan
        promises.append(
            [
                scenario.name,
                int(tracking.all(axis=1).argmax()),
                f"{tracking.mean():.1%}",
                int((run.error > run.bound).sum()),
                f"{slandered:.1%}",
                float(check["expected_error"] / np.median(errors)),
                float(check["expected_bound"] / np.median(run.bound[tracking])),
            ]
        )
    figures = ["error", "bound", "named"]
    header = [
        "plant",
        "n",
        "p",
        "informed",
        *(f"{k} {f}" for k in ("kalman", "consensus") for f in figures),
    ]
    table("From the spoof on, relative to the state's size", header, rows)
    header = ["plant", "tracking at", "share", "outside", "honest suspected"]
    table(
        "kalman over the whole run", [*header, "error: check / run", "bound: check / run"], promises
    )
