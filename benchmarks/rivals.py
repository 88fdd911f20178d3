"""The paper's Table 1, measured: its four estimators and this project's two, on the same worlds.

``python -m benchmarks.rivals`` searches again for the settings in `TUNED`.
"""

import itertools
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import dsst_agents as dsst
from benchmarks.common import oscillators, table
from dsst_agents.experiments.tables import plus_minus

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
_SEEDS = range(1, 6)  # the settings are tuned on seed 0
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
# The most accurate of each grid. An estimator that is missing does not apply, or has no settings.
TUNED: dict[tuple[str, str], dict[str, Settings]] = {
    ("decomposable", "complete"): {
        "mitra-sundaram": {"options": {"decay": 1}},
        "median": {"options": {"gamma": 1000, "decay": 0.995, "reach": 2}},
        "saturated": {"options": {"beta": 3e-4}},
        "paper": {"window": 32, "witness": False},
        "consensus": {"window": 16},
    },
    ("decomposable", "ring"): {
        "median": {"options": {"gamma": 10_000, "decay": 0.98, "reach": 2}},
        "saturated": {"options": {"beta": 3e-4}},
        "paper": {"window": 64, "witness": False},
        "consensus": {"window": 32},
    },
    ("not decomposable", "complete"): {
        "saturated": {"options": {"beta": 3e-4}},
        "paper": {"window": 16, "witness": False},
        "consensus": {"window": 8},
    },
    ("not decomposable", "ring"): {
        "saturated": {"options": {"beta": 3e-4}},
        "paper": {"window": 32, "witness": False},
        "consensus": {"window": 8},
    },
}
_FIGURES = ["error", "error_if_spoofed", "ticks_to_converge", "slowest_recovery"]
_COSTS = ["bytes_per_link_tick", "cpu_us_per_node_tick"]
_HEADS = ["estimator", "tuned", "no noise", "error", "less `kalman`'s", "if spoofed", "ticks"]
_HEADS += ["lossy: error", "ticks", "bytes", "µs"]


def _world(plant: str, graph: str, noise: Settings) -> Settings:
    A, C = PLANTS[plant]
    return {
        "ticks": 1000,
        "plant": {"dt": 0.02, "A": A, "C": C, "x0": [1] * len(A), "x0_limit": 10, "noise": noise},
        "network": {"graph": graph},
        "security": {"max_attacked": 1},
        "events": [{"at": 400, "spoof": [1], "attack": "stealthy", "size": 1}],
    }


def _without_decay(settings: Settings) -> Settings:
    """An observer that is slow, to average noise, would only handicap a run without any."""
    options = {key: value for key, value in settings.get("options", {}).items() if key != "decay"}
    return settings | {"options": options}


def _described(settings: Settings) -> str:
    chosen = {**settings.get("options", {}), "window": settings.get("window")}
    return ", ".join(f"{key} {value:g}" for key, value in chosen.items() if value)


def _scaled(row: Any, figure: str) -> str:
    """In units of 1e-4, which keeps the table narrow."""
    mean, high = 1e4 * row[figure], 1e4 * row[f"{figure}_high"]
    return plus_minus(mean, high - mean) if np.isfinite(high) else ""


def rivals() -> None:
    for (plant, graph), tuned in TUNED.items():
        trackers = {name: {"tracker": name, **tuned.get(name, {})} for name in GRIDS}
        vary = {"network.links": {"perfect": "perfect", "lossy": _LOSSY}}
        study = dsst.compare(_world(plant, graph, _NOISE), trackers, vary=vary, seeds=_SEEDS)
        quick = {name: _without_decay(settings) for name, settings in trackers.items()}
        exact = dsst.compare(_world(plant, graph, {}), quick).rows.set_index("tracker")
        means = study.table(_FIGURES + _COSTS, baseline="kalman")
        keys = ["network.links", "tracker"]
        text, numbers = means.text().set_index(keys), means.set_index(keys)
        rows = []
        for name in exact.index[exact["applies"]]:
            perfect, lossy = text.loc["perfect", name], text.loc["lossy", name]
            rows.append(
                [
                    f"`{name}`",
                    _described(trackers[name]),
                    f"{exact.loc[name, 'error']:.2g}",
                    _scaled(numbers.loc["perfect", name], "error"),
                    _scaled(numbers.loc["perfect", name], "difference"),
                    _scaled(numbers.loc["perfect", name], "error_if_spoofed"),
                    f"{perfect['ticks to converge']} / {perfect['slowest recovery']}",
                    _scaled(numbers.loc["lossy", name], "error"),
                    f"{lossy['ticks to converge']} / {lossy['slowest recovery']}",
                    *(round(cost) for cost in numbers.loc[("perfect", name), _COSTS]),
                ]
            )
        table(f"A plant that is {plant}, on the {graph} graph", _HEADS, rows)
        wrong = study.rows[study.rows["result"] != "right"].drop_duplicates("tracker")
        print("", *(wrong["tracker"] + ": " + wrong["reason"] + wrong["finding"]), sep="\n")


def tune() -> None:
    for (plant, graph), (name, grid) in itertools.product(TUNED, GRIDS.items()):
        trackers = {_described(settings): {"tracker": name, **settings} for settings in grid}
        errors = dsst.compare(_world(plant, graph, _NOISE), trackers).rows.dropna(subset="error")
        if len(errors):
            print(f"{plant}, {graph}: {name}", errors.loc[errors["error"].idxmin(), "tracker"])


if __name__ == "__main__":
    tune()
