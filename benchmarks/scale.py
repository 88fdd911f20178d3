"""Time and memory of `check` and `simulate` as p, n and the run's length grow tenfold."""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, oscillators, table, with_tracker
from dsst_agents.core.arrays import Array
from dsst_agents.environment.environment import Environment
from dsst_agents.estimators import load_model
from dsst_agents.estimators.kalman.model import KalmanModel
from dsst_agents.planning import make_plan
from dsst_agents.scenario import Scenario


def _cost(command: str, path: Path | str, *options: str) -> tuple[float, float, dict[str, Any]]:
    """Seconds of CPU and peak MiB of the whole command, and what it prints."""
    words = [sys.executable, "-m", "launcher.main", command, str(path), *options, "--json"]
    usage = subprocess.check_output([sys.executable, "-m", "benchmarks.usage", *words])
    seconds, mib, printed = json.loads(usage)
    return seconds, mib, printed


def scale() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.json")
        for tracker, p, n, s, ticks in (
            ("consensus", 100, 10, 2, 200),
            ("consensus", 1000, 10, 2, 200),
            ("consensus", 100, 100, 2, 300),  # its window is 200
            ("consensus", 100, 10, 20, 200),
            ("consensus", 100, 10, 2, 2000),
            ("kalman", 50, 10, 2, 200),
            ("kalman", 500, 10, 2, 200),
            ("kalman", 50, 100, 2, 200),
            ("kalman", 50, 10, 20, 200),
            ("kalman", 50, 10, 2, 2000),
        ):
            path.write_text(json.dumps(with_tracker(field(p, n, s, DEGREE_4, ticks), tracker)))
            *check, verdict = _cost("check", path)
            *simulate, summary = _cost("simulate", path)
            each = 1e6 * (simulate[0] - check[0]) / p / ticks
            sent = summary["totals"]["bytes_per_tick"] / 2 / verdict["edges"]
            rows.append([tracker, p, n, s, ticks, *check, *simulate, each, sent])
    header = ["tracker", "p", "n", "s", "ticks", "check, s", "MiB", "simulate, s", "MiB"]
    table("Whole commands, degree 4", [*header, "µs per node-tick", "bytes per link"], rows)


def _bank_step(document: dict[str, Any], loss: float) -> tuple[int, float, float]:
    """The filters; and the median seconds of a step and the peak bytes, under the attack."""
    scenario = dsst.load_scenario(document)
    model = load_model(make_plan(scenario).design.to_bytes())
    assert isinstance(model, KalmanModel)
    readings = _readings(scenario)
    readings[np.random.default_rng(0).random(readings.shape) < loss] = np.nan
    supervised, times = model.begin(0), []
    with np.errstate(all="ignore"):
        for y in readings[:-1]:
            start = time.process_time()
            supervised = supervised.step(model.system, y)
            times.append(time.process_time() - start)
        tracemalloc.start()
        supervised.step(model.system, readings[-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return len(model.design.subsets), float(np.median(times[-100:])), peak


def _readings(scenario: Scenario) -> Array:
    environment, rows = Environment(scenario), []
    while environment.tick != scenario.ticks:
        for event in environment.due():
            environment.apply(event)
        rows.append(environment.step().y)
    return np.array(rows)


def filter_bank() -> None:
    """What each `kalman` process does for itself, and the nodes of a simulation share."""
    rows = []
    for p, n, s in ((50, 10, 2), (500, 10, 2), (50, 100, 2), (50, 10, 20)):
        document = with_tracker(field(p, n, s, DEGREE_4, 300), "kalman")
        filters, usual, _ = _bank_step(document, loss=0)
        _, lossy, peak = _bank_step(document, loss=0.1)
        rows.append([p, n, s, filters, usual * 1e3, lossy * 1e3, peak / 2**20])
    header = ["p", "n", "s", "filters", "step, ms", "10% of samples lost, ms", "MiB"]
    table("One step of a node's filters", header, rows)


def sweep() -> None:
    rows = []
    for name in ("ieee14", "ieee14-loads"):
        fewer, more = (
            _cost("sweep", name, "--ticks", "600", "-j", "1", "--seeds", seeds)[0] for seeds in "16"
        )
        rows.append([name, (more - fewer) / 5, (more - fewer) / 5 * 1000 / 60])
    table("CPU of `sweep`, 600 ticks", ["scenario", "a run, s", "a thousand, minutes"], rows)


def many_states() -> None:
    n, rng = 500, np.random.default_rng(0)
    rod = expm(0.5 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, A, p, tracker in (
            ("oscillators", oscillators(n), 20, "consensus"),
            ("heated rod", rod, 20, "kalman"),
        ):
            np.savez(Path(folder, "plant.npz"), A=A, C=rng.normal(size=(p, n)))
            noise = {"measurement": 1e-3, "process": 1e-3 * (tracker == "kalman")}
            plant = {"dt": 0.02, "A": "plant.npz", "C": "plant.npz", "noise": noise}
            document = field(p, 2, 2, DEGREE_4, 400) | {"plant": plant}
            (path := Path(folder, "scenario.json")).write_text(json.dumps(document))
            rows.append([name, p, tracker, *_cost("check", path)[:2]])
    table(f"check for {n} states", ["plant", "p", "tracker", "seconds", "MiB"], rows)
