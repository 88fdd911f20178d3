"""Time and memory of `check` and `simulate` as p, n and the run's length grow tenfold."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import expm

from benchmarks.common import DEGREE_4, field, oscillators, table


def _cost(command: str, path: Path) -> tuple[float, float]:
    """Seconds of CPU and peak MiB of the whole command."""
    words = [sys.executable, "-m", "launcher.main", command, str(path), "--json"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"dsst {command} said no"
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def scale() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.json")
        for p, n, s, ticks in (
            (100, 10, 2, 400),
            (1000, 10, 2, 400),
            (100, 100, 2, 400),
            (100, 10, 2, 4000),
            (1000, 20, 20, 200),
        ):
            path.write_text(json.dumps(field(p, n, s, DEGREE_4, ticks)))
            check, simulate = _cost("check", path), _cost("simulate", path)
            rows.append(
                [p, n, s, ticks, *check, *simulate, 1e6 * (simulate[0] - check[0]) / p / ticks]
            )
    header = ["p", "n", "s", "ticks", "check, s", "MiB", "simulate, s", "MiB", "µs per node-tick"]
    table("Whole commands, degree 4 (target: the last check within 10 s)", header, rows)


def many_states() -> None:
    n, rng = 500, np.random.default_rng(0)
    rod = expm(0.5 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, A, p, tracker in (
            ("oscillators", oscillators(n), 20, "consensus"),
            ("oscillators", oscillators(n), 500, "consensus"),
            ("heated rod", rod, 20, "kalman"),
        ):
            np.savez(Path(folder, "plant.npz"), A=A, C=rng.normal(size=(p, n)))
            noise = {"measurement": 1e-3, "process": 1e-3 * (tracker == "kalman")}
            plant = {"dt": 0.02, "A": "plant.npz", "C": "plant.npz", "noise": noise}
            document = field(p, 2, 2, DEGREE_4, 400) | {"plant": plant}
            (path := Path(folder, "scenario.json")).write_text(json.dumps(document))
            rows.append([name, p, tracker, *_cost("check", path)])
    table(f"check for {n} states", ["plant", "p", "tracker", "seconds", "MiB"], rows)
