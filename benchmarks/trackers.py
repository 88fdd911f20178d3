"""The trackers: ticks to converge, faults and bandwidth."""

from pathlib import Path
from typing import Any

import numpy as np

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, table
from dsst_agents.core.arrays import Array
from dsst_agents.recording.summary import summarize
from dsst_agents.scenario import scenario_to_dict

_EXAMPLES = str(Path(__file__).parents[1] / "docs" / "examples")


def _relative(run: dsst.Run) -> Array:
    return run.error / np.linalg.norm(run.x, axis=1)[:, None]


def _ticks_to_converge(p: int, graph: Any, tracker: str, links: Any = "perfect") -> int | str:
    """From the first full window until every node stays within 1e-6, on two constant states.

    With one state all sensors would agree, and an estimate would be exact before any averaging.
    """
    document = {
        "plant": {"dt": 0.02, "A": np.eye(2), "C": np.random.default_rng(0).normal(size=(p, 2))},
        "network": {"graph": graph, "links": links},
        "security": {"max_attacked": 1},
        "estimator": {"tracker": tracker},
        "plugin_path": [_EXAMPLES],
    }
    scenario = dsst.load_scenario(document)
    check = dsst.check(scenario)
    run = dsst.simulate(scenario, ticks=int(1.15 * (check.ticks_to_converge or 0)) + 300)
    last = int(np.flatnonzero(~(_relative(run) < 1e-6).all(axis=1))[-1])
    return last + 2 - check.window if last < run.ticks - 1 else "more"


def convergence() -> None:
    grid = scenario_to_dict(dsst.load_scenario("ieee14"))["network"]["graph"]
    delays = {"latency": "5 ticks", "jitter": "5 ticks"}
    rows = []
    for name, p, graph in (
        ("IEEE 14-bus", 14, grid),
        ("ring, 8", 8, "ring"),
        ("ring, 12", 12, "ring"),
        ("grid, 5 x 5", 25, "grid"),
        ("4-regular, 100", 100, DEGREE_4),
    ):
        diameter = dsst.check(dsst.load_scenario(field(p, 2, 1, graph, 1))).diameter
        clean = [
            _ticks_to_converge(p, graph, each) for each in ("paper", "my_plugins:Admm", "consensus")
        ]
        impaired = [
            _ticks_to_converge(p, graph, "consensus", each) for each in ({"loss": 0.3}, delays)
        ]
        rows.append([name, diameter, *clean, *impaired])
    header = ["graph", "diameter", "paper", "ADMM", "consensus", "30% loss", "delays of 0-10"]
    table("Ticks to 1e-6 (targets: 10 diameters, and 25 times sooner than paper)", header, rows)


def faults() -> None:
    """Each fault comes at tick 3,000, when `paper` has long converged."""
    start, rows = 3000, []
    cases: dict[str, list[dict[str, Any]]] = {
        "two sensors spoofed": [{"spoof": [3, 12], "size": 5}],
        "bus 12 killed": [{"kill": [12]}],
        "bus 4 restarted": [{"restart": [4]}],
        "30% loss, bus 4 restarted": [{"links": {"loss": 0.3}}, {"restart": [4]}],
        "4 ticks' delay, bus 4 restarted": [{"links": {"latency": "4 ticks"}}, {"restart": [4]}],
    }
    for name, events in cases.items():
        row: list[object] = [name]
        for tracker, ticks in (("consensus", 300), ("paper", 3000)):
            at = start if tracker == "paper" else 100
            changes = {
                "events": [{"at": at, **each} for each in events],
                "estimator.tracker": tracker,
            }
            run = dsst.simulate(dsst.load_scenario("ieee14", changes), ticks=at + ticks)
            good = (run.status == "down") | ((run.status == "tracking") & (_relative(run) < 1e-6))
            bad = np.flatnonzero(~good[at:].all(axis=1))
            ends = "/".join(sorted(set(run.status[-1].tolist()) - {"down"}))
            settled = int(bad[-1]) + 1 if len(bad) else 0
            row += [settled if settled < ticks else f"not in {ticks:,}", ends]
            assert not summarize(run)["bound_violations"]
        rows.append(row)
    table("Ticks back to 1e-6 on ieee14", ["fault", "consensus", "ends", "paper", "ends"], rows)


def _link_bytes(document: dict[str, Any], rows: int | str) -> tuple[int, float, float]:
    """v, and the bytes per tick on the mean and the busiest link once the windows are full."""
    scenario = dsst.load_scenario(document, {"estimator.rows": rows, "events": []})
    check = dsst.check(scenario)
    full = check.window + 2 * (check.ticks_to_converge or 0)
    early, late = (dsst.simulate(scenario, ticks=full + more).links for more in (0, 10))
    rates = [(late[link]["bytes"] - early[link]["bytes"]) / 10 for link in late]
    return check.rows, float(np.mean(rates)), max(rates)


def bandwidth() -> None:
    documents = {"ieee14": scenario_to_dict(dsst.load_scenario("ieee14"))}
    documents |= {f"degree 4, p = {p}": field(p, 10, 2, DEGREE_4, 1) for p in (50, 100, 400, 1000)}
    rows = []
    for name, document in documents.items():
        p = len(document["plant"]["C"])
        v, mean, busiest = _link_bytes(document, 7)
        # Flooding sends every sample over every link once; a sample is 8 bytes and its sensor 2.
        rows.append([name, v, mean, busiest, *_link_bytes(document, p)[1:], 10 * p])
    header = [
        "network",
        "v",
        "mean",
        "busiest",
        "D = I, mean",
        "D = I, busiest",
        "flooding samples",
    ]
    table("Bytes per link per tick, n = 10, s = 2", header, rows)
