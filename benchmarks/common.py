"""Plants, timing and tables for the benchmarks."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array


def oscillators(n: int, slowest: float = 0.06, fastest: float = 2.5) -> Array:
    """n / 2 undamped oscillators, with these angles per tick."""
    angles = np.linspace(slowest, fastest, n // 2)
    return block_diag(*([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles))


def field(p: int, n: int, s: int, graph: Any, ticks: int, dt: float = 0.02) -> dict[str, Any]:
    """A scenario with random sensors, s of them under a stealthy attack from tick 100."""
    rng = np.random.default_rng(0)
    spoofed = sorted((rng.choice(p, s, replace=False) + 1).tolist())
    return {
        "ticks": ticks,
        "plant": {"dt": dt, "A": oscillators(n).tolist(), "C": rng.normal(size=(p, n)).tolist()},
        "network": {"graph": graph},
        "security": {"max_attacked": s},
        "events": [{"at": 100, "spoof": spoofed, "attack": "stealthy"}] if s else [],
    }


def with_tracker(document: dict[str, Any], tracker: str) -> dict[str, Any]:
    """For `kalman`, a field with both kinds of noise, and a bias for its attack."""
    if tracker == "consensus":
        return document
    plant = document["plant"] | {"noise": {"measurement": 1e-3, "process": 1e-3}}
    events = [event | {"attack": "bias"} for event in document["events"]]
    return document | {"plant": plant, "events": events}


DEGREE_4 = {"kind": "random-regular", "degree": 4}


def cpu_time(function: Callable[[], object], repeats: int = 1, rounds: int = 5) -> float:
    """Seconds of CPU for one call: the least of several rounds."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        for _ in range(repeats):
            function()
        times.append((time.process_time() - start) / repeats)
    return min(times)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print Markdown."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
