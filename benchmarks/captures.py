"""Captured nodes: what they do to each estimator, and what is left of that with signatures."""

import itertools
from typing import Any, NamedTuple

import numpy as np

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, table
from benchmarks.rivals import PLANTS
from dsst_agents.scenario import scenario_to_dict

BEHAVIOURS = ("forge", "two-faced", "hide", "drop", "delay", "replay", "garbage")
_RING_OF_4 = {"kind": "ring", "degree": 4}
_SIGNED = "kalman, signed"
_ESTIMATORS = (_SIGNED, "kalman", "consensus", "paper", "mitra-sundaram", "median", "saturated")


class Outcome(NamedTuple):
    """Of the honest nodes, from the capture on."""

    error: float  # the root mean square; NaN without an estimate
    working: float  # the share of ticks with an estimate that the node stands by
    outside: int  # `tracking` estimates beyond their bound
    framed: int  # honest nodes that were ever named


def outcome(document: dict[str, Any], event: dict[str, Any], nodes: list[int]) -> Outcome:
    run = dsst.simulate(document | {"events": [event]}, force=True, progress=False)
    honest = np.setdiff1d(np.arange(run.status.shape[1]), np.array(nodes) - 1)
    after = np.ix_(np.arange(event["at"], run.ticks), honest)
    status = run.status[after]
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(run.estimate[after] - run.x[event["at"] :, None], axis=2)
        working = np.isin(status, ["tracking", "unverified"])
        error = float(np.sqrt(np.mean(errors[working] ** 2))) if working.any() else np.nan
    outside = (status == "tracking") & ~(errors <= run.bound[after])
    framed = run.suspected[after][:, :, honest].any(axis=(0, 1))
    return Outcome(error, float(working.mean()), int(outside.sum()), int(framed.sum()))


def _cell(found: Outcome) -> str:
    if found.working < 0.05 and not found.outside:
        return "lost"
    lost = f", lost on {1 - found.working:.0%}" if found.working < 0.995 else ""
    return f"**{found.error:.2g}**{lost}" if found.outside else f"{found.error:.2g}{lost}"


def _worst(document: dict[str, Any], behaviour: str | None) -> Outcome:
    """Capture the first node or the last, or else kill it, and return what does the most harm.

    The first is the root of the tree of `consensus`. The last one's message is read last.
    """
    found = []
    for node in 1, len(document["plant"]["C"]):
        action = {"capture": [node], "behaviour": behaviour} if behaviour else {"kill": [node]}
        found.append(outcome(document, {"at": 600} | action, [node]))
    return max(found, key=lambda each: (each.outside, -round(each.working, 2), each.error))


def behaviours() -> None:
    """One of nine nodes is captured. Bold marks a `tracking` estimate beyond its bound."""
    A, C = PLANTS["decomposable"]
    noise = {"measurement": 1e-3, "process": 1e-4}
    plant = {"dt": 0.02, "A": A, "C": C, "x0": [1] * len(A), "x0_limit": 10, "noise": noise}
    for name, graph in ("complete graph", "complete"), ("ring of degree 4", _RING_OF_4):
        rows = []
        for estimator in _ESTIMATORS:
            document = {
                "ticks": 1000,
                "plant": plant,
                "network": {"graph": graph},
                "security": {"max_attacked": 1, "signed": estimator == _SIGNED},
                "estimator": {"tracker": estimator.partition(",")[0]},
            }
            cells = [_cell(_worst(document, behaviour)) for behaviour in (None, *BEHAVIOURS)]
            mark = "" if dsst.check(document) else " (`check` refuses it)"
            rows.append([estimator + mark, *cells])
        table(f"Error of the honest nodes on a {name}", ["", "killed", *BEHAVIOURS], rows)


def _worlds() -> dict[str, tuple[dict[str, Any], list[int]]]:
    """Each with the nodes that are captured in it."""

    def world(p: int, s: int, graph: Any, links: Any = "perfect") -> dict[str, Any]:
        document = field(p, 4, s, graph, 500)
        # With little process noise, each sample counts for long, and so does each faint lie.
        document["plant"]["noise"] = {"measurement": 1e-3, "process": 1e-4, "drift": 0}
        network = {"graph": graph, "links": links}
        return document | {"network": network, "security": {"max_attacked": s, "signed": True}}

    grid = scenario_to_dict(dsst.load_scenario("ieee14-captured", {"ticks": 500}))
    return {
        "`ieee14-captured`, s = 2": (grid, [4, 9]),
        "ring of 10, s = 1": (world(10, 1, "ring"), [5]),
        "the same, 10% of frames lost": (world(10, 1, "ring", {"loss": 0.1}), [5]),
        "4 x 4 grid, s = 1": (world(16, 1, "grid"), [2]),
        "ring of 12 of degree 4, s = 2": (world(12, 2, _RING_OF_4), [5, 6]),
        "20 of degree 4 over wifi, s = 2": (world(20, 2, DEGREE_4, "wifi"), [3, 11]),
        "complete graph of 10, s = 3": (world(10, 3, "complete"), [1, 2, 3]),
    }


def captured_or_killed() -> None:
    """Signed `kalman` under each behaviour, with a gross and a faint size, against a kill."""
    rows = []
    for name, (document, nodes) in _worlds().items():
        killed = outcome(document, {"at": 150, "kill": nodes}, nodes)
        sized = itertools.product(BEHAVIOURS[:3], ({"size": 1}, {"size": 2e-3}, {"size": 5e-4}))
        late = itertools.product(("delay", "replay"), ({"delay": 50}, {"delay": 6}))
        found = {}
        for behaviour, more in [*sized, *late, ("drop", {}), ("garbage", {})]:
            event = {"at": 150, "capture": nodes, "behaviour": behaviour, **more}
            found[" ".join(map(str, [behaviour, *more.values()]))] = outcome(document, event, nodes)
        worst = max(found, key=lambda key: found[key].error)
        _, working, outside, framed = zip(*found.values(), strict=True)
        ratio = found[worst].error / killed.error
        rows.append([name, f"{min(working):.1%}", sum(outside), sum(framed), ratio, worst])
    header = ["network", "least tracking", "beyond the bound", "honest named"]
    header += ["largest error over the killed run's", "under"]
    table("Signed kalman with s nodes captured", header, rows)
