"""The paper's Table 1, measured: its four estimators and this project's two, on the same worlds."""

import itertools
import math
from multiprocessing import Pool
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import dsst_agents as dsst
from benchmarks.common import oscillators, table
from dsst_agents.comparison import Scores, trial
from dsst_agents.planning import make_plan

Settings = dict[str, Any]

_ANGLES = np.pi * np.arange(9) / 9
_SLANTED = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_SEES_CONSTANT = (np.arange(9) % 3 == 2)[:, None]
PLANTS = {
    # An oscillator that six nodes see, and a constant that the other three see
    "decomposable": (
        block_diag(oscillators(2, 0.05), [[1]]),
        np.hstack([_SLANTED * ~_SEES_CONSTANT, _SEES_CONSTANT]),
    ),
    # Two constants, of which each node sees another mixture
    "not decomposable": (np.eye(2), _SLANTED),
}
GRAPHS = {"complete": "complete", "ring": "ring"}
_NOISE = {"measurement": 1e-3, "process": 1e-4}
_LOSSY = {"loss": 0.2, "latency": "1 tick", "jitter": "1 tick"}
_WINDOWS = [{"window": N} for N in (8, 16, 32, 64)]
_DECAYS = (0.9, 0.98, 0.995)
GRIDS: dict[str, list[Settings]] = {
    "mitra-sundaram": [{"options": {"decay": decay}} for decay in (*_DECAYS, 1)],
    "median": [
        {"options": {"gamma": gamma, "decay": decay, "reach": reach}}
        for gamma, decay, reach in itertools.product((300, 1000, 3000, 10_000), _DECAYS, (2, 10))
    ],
    "saturated": [{"options": {"beta": beta}} for beta in (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)],
    "paper": [window | {"witness": False} for window in _WINDOWS],
    "consensus": _WINDOWS,
    "kalman": [{}],
}


def _scores(
    plant: str, graph: str, estimator: Settings, seed: int, noise: Settings, links: Any
) -> Scores | str:
    """Or why the estimator does not apply."""
    A, C = PLANTS[plant]
    document = {
        "seed": seed,
        "ticks": 1000,
        "plant": {"dt": 0.02, "A": A, "C": C, "x0": [1] * len(A), "x0_limit": 10, "noise": noise},
        "network": {"graph": GRAPHS[graph], "links": links},
        "security": {"max_attacked": 1},
        "estimator": estimator,
        "events": [{"at": 400, "spoof": [1], "attack": "stealthy", "size": 1}],
    }
    plan = make_plan(dsst.load_scenario(document), force=True)
    return trial(plan).scores if plan.check.solvable else plan.check.problems[0]


def _tuning_error(plant: str, graph: str, estimator: Settings) -> float:
    scores = _scores(plant, graph, estimator, 0, _NOISE, "perfect")
    return math.inf if isinstance(scores, str) or scores["error"] is None else scores["error"]


def _tuned() -> dict[tuple[str, str, str], Settings]:
    """The settings of least error, on another seed than the table's."""
    cases = [
        (plant, graph, {"tracker": tracker, **settings})
        for plant, graph, tracker in itertools.product(PLANTS, GRAPHS, GRIDS)
        for settings in GRIDS[tracker]
    ]
    with Pool() as pool:
        errors = pool.starmap(_tuning_error, cases, chunksize=1)
    ranked = sorted(zip(errors, cases, strict=True), key=lambda each: -each[0])
    return {(plant, graph, chosen["tracker"]): chosen for _, (plant, graph, chosen) in ranked}


def _shown(value: float | None, missing: str = "none") -> str:
    return missing if value is None else f"{value:.2g}" if isinstance(value, float) else str(value)


def _times(scores: Scores) -> str:
    return " / ".join(
        _shown(t, "never") for t in (scores["ticks_to_converge"], scores["slowest_recovery"])
    )


def rivals() -> None:
    tuned = _tuned()
    for plant, graph in itertools.product(PLANTS, GRAPHS):
        rows, reasons = [], []
        for tracker in GRIDS:
            estimator = tuned[plant, graph, tracker]
            noisy = _scores(plant, graph, estimator, 1, _NOISE, "perfect")
            if isinstance(noisy, str):
                reasons.append(f"{tracker}: {noisy}")
                continue
            # An observer that is slow, to average noise, would only handicap a run without any.
            quick = {k: v for k, v in estimator.get("options", {}).items() if k != "decay"}
            exact = _scores(plant, graph, estimator | {"options": quick}, 1, {}, "perfect")
            lossy = _scores(plant, graph, estimator, 1, _NOISE, _LOSSY)
            assert not (isinstance(exact, str) or isinstance(lossy, str))
            chosen = {**estimator.get("options", {}), "window": estimator.get("window")}
            rows.append(
                [
                    f"`{tracker}`",
                    ", ".join(f"{key} {value:g}" for key, value in chosen.items() if value),
                    *map(_shown, (exact["error"], noisy["error"], noisy["error_if_spoofed"])),
                    _times(noisy),
                    _shown(lossy["error"]),
                    _times(lossy),
                    round(noisy["bytes_per_link_tick"] or 0),
                    round(noisy["cpu_us_per_node_tick"] or 0),
                ]
            )
        header = ["tracker", "tuned", "error: no noise", "noise", "if spoofed", "ticks"]
        header += ["lossy: error", "ticks", "bytes", "µs"]
        table(f"A plant that is {plant}, on the {graph} graph", header, rows)
        print("", *reasons, sep="\n")
