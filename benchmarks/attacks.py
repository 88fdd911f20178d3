"""What an attacker achieves without being named, and how soon a plain bias is named."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

import dsst_agents as dsst
from benchmarks.common import table
from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared, declared
from dsst_agents.diagnosis.residuals import Segment, fit
from dsst_agents.planning import Plan, make_plan
from dsst_agents.scenario import bundled_scenarios
from dsst_agents.simulation import Simulation

_ATTACK = 150  # ticks
_FADE = 40  # of those, in which a lie grows to its size, so that its start does not give it away
_SETTLE = 60  # ticks before it, beyond the estimator's window
_SETTLED = 600  # the tick at which `ieee14-loads` has its own spoof
_BISECTIONS = 6  # of the size's logarithm, over 2.5 decades: to within 10%
_BIASES = (1, 3, 5, 10)  # standard deviations


def tape(target: Any) -> Callable[[int, Array], Array]:
    """An attack that adds the rows of `options.lies` in turn."""
    lies = np.array(target.options["lies"])
    return lambda k, honest: honest + lies[k]


class Case(NamedTuple):
    plan: Plan
    model: Declared
    start: int

    @property
    def suspects(self) -> list[int]:
        """The nodes that can be spoofed, from 0."""
        scenario = self.plan.scenario
        return [j for j, rows in enumerate(scenario.sensors) if rows and j not in scenario.trusted]

    def rows(self, nodes: list[int]) -> list[int]:
        return [row for node in sorted(nodes) for row in self.plan.scenario.sensors[node]]

    def run(self, nodes: list[int], lies: Array) -> dsst.Run:
        """`lies` is ticks x those nodes' readings, in standard deviations."""
        options = {"lies": (lies * self.model.measurement[self.rows(nodes)]).tolist()}
        event: Any = {"at": self.start, "spoof": [j + 1 for j in sorted(nodes)], "options": options}
        event["attack"] = f"{__name__}:tape"
        scenario = replace(self.plan.scenario, events=(event,), ticks=self.start + _ATTACK)
        plan = self.plan._replace(scenario=scenario)
        return dsst.Run(plan.meta("simulate"), Simulation(plan).chunks())


def _cases() -> Iterator[Case]:
    for name, _ in bundled_scenarios():
        scenario = dsst.load_scenario(name, {"events": []})
        if scenario.measurement_noise.all():
            plan = make_plan(scenario)
            model = declared(plan.meta("simulate"))
            assert model is not None
            yield Case(plan, model, plan.check.window + _SETTLE)


def _greedy(case: Case, score: Callable[[list[int]], float]) -> list[int]:
    chosen: list[int] = []
    for _ in range(case.plan.design.s):
        others = (j for j in case.suspects if j not in chosen)
        chosen.append(max(others, key=lambda j: score(case.rows([*chosen, j]))))
    return chosen


def _shapes(case: Case) -> Iterator[tuple[str, list[int], Array]]:
    """Three lies, each on the s nodes where it should do most, with a peak of 1.

    A central filter with the gain K passes a lie e^(jwt) on to its estimate through
    (I - (I - K C) A e^(-jw))^-1 K. Two lies take that matrix's top singular vector, at w = 0 and at
    the worst w. The third is the motion of the plant that the other sensors see least of.
    """
    A, C = case.model.A, case.model.C / case.model.measurement[:, None]
    n, ticks = len(A), np.arange(_ATTACK)
    P = 1e4 * np.eye(n)
    for _ in range(case.start + _ATTACK // 2):
        K = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T
        kept = np.eye(n) - K @ C
        P = A @ (kept @ P @ kept.T + K @ K.T) @ A.T
        P += case.model.process_root @ case.model.process_root.T

    def response(w: float) -> Array:
        return np.linalg.solve(np.eye(n) - kept @ A * np.exp(-1j * w), K)[: case.plan.design.n]

    angles = [*np.abs(np.angle(np.linalg.eigvals(A))), *np.geomspace(0.03, np.pi, 20)]
    resonance = max((w for w in angles if w > 0), key=lambda w: np.linalg.norm(response(w), 2))
    for name, w in ("constant", 0.0), ("resonant", resonance):
        gain = response(w)
        nodes = _greedy(case, lambda rows: float(np.linalg.norm(gain[:, rows], 2)))  # noqa: B023
        top = np.linalg.svd(gain[:, case.rows(nodes)])[2][0].conj()
        yield (
            name,
            nodes,
            np.outer(np.exp(1j * w * ticks), top / np.abs(top) / np.sign(top[0])).real,
        )

    powers = itertools.accumulate(itertools.repeat(A, _ATTACK - 1), np.matmul, initial=np.eye(n))
    seen = np.array([C @ power for power in powers])  # ticks x readings x n
    each = np.einsum("tik,til->ikl", seen, seen)
    whole = each.sum(axis=0) + 1e-9 * np.trace(each.sum(axis=0)) * np.eye(n)
    nodes = _greedy(case, lambda rows: float(eigh(each[rows].sum(axis=0), whole)[0][-1]))
    rows = case.rows(nodes)
    motion = seen[:, rows] @ eigh(each[rows].sum(axis=0), whole)[1][:, -1]
    yield "a motion", nodes, motion / np.abs(motion[_FADE:]).max()


def _worst(case: Case, run: dsst.Run) -> tuple[float, float]:
    """The largest error during the attack, and that estimate's bound."""
    errors = np.nan_to_num(run.error[case.start :])
    at = np.unravel_index(errors.argmax(), errors.shape)
    return float(errors[at]), float(run.bound[case.start :][at])


def worst_unnamed() -> None:
    rows, fade = [], np.minimum(1, np.arange(1, _ATTACK + 1) / _FADE)[:, None]
    for case in _cases():
        found = []
        for name, nodes, shape in _shapes(case):
            low, high = math.log(0.5), math.log(160)
            for _ in range(_BISECTIONS):
                size = math.exp((low + high) / 2)
                run = case.run(nodes, size * fade * shape)
                if run.suspected.any() or (run.status[case.start :] != "tracking").any():
                    high = math.log(size)
                else:
                    low = math.log(size)
                    found.append((*_worst(case, run), name, size))
        calm, _ = _worst(case, case.run(nodes, 0 * shape))
        error, bound, name, size = max(found)
        check = case.plan.check
        rows.append([check.name, check.tracker, name, size, calm, error, bound, bound / error])
    header = ["scenario", "tracker", "lie", "its size", "largest error: no lie", "with it"]
    table("The worst lie found that no node names", [*header, "bound", "bound / error"], rows)


def _cusum(case: Case, run: dsst.Run, row: int, size: float) -> float:
    """Ticks until Page's test, told the bias's size, fires at the nodes' odds of a false alarm."""
    z = fit(Segment.of(case.model, 0, run.y), case.model.owner >= 0).z[case.start :, row]
    total = 0.0
    for tick, value in enumerate(np.nan_to_num(z).tolist()):
        total = max(0.0, total + size * value - size**2 / 2)
        if total > SIGMAS**2 / 2:
            return tick
    return math.inf


def _early_and_settled() -> Iterator[Case]:
    for case in _cases():
        yield case
        if case.plan.check.tracker == "kalman":  # its filters go on narrowing, unlike a window
            yield case._replace(start=_SETTLED)


def naming() -> None:
    rows = []
    for case in _early_and_settled():
        row: list[object] = [case.plan.check.name, case.plan.check.tracker, case.start]
        for size in _BIASES:
            ours, central = [], []
            for node in (case.suspects[k] for k in (0, len(case.suspects) // 2, -1)):
                own = case.rows([node])
                run = case.run([node], np.full((_ATTACK, len(own)), float(size)))
                named = np.flatnonzero(run.suspecting(node)[case.start :].all(axis=1))
                ours.append(named[0] if len(named) else math.inf)
                central.append(min(_cusum(case, run, each, size) for each in own))
            medians = (sorted(each)[1] for each in (ours, central))
            row.append(" / ".join("never" if k == math.inf else str(k) for k in medians))
        rows.append(row)
    title = f"Ticks until all nodes name a bias / until a central CUSUM does, within {_ATTACK}"
    table(title, ["scenario", "tracker", "from tick", *map(str, _BIASES)], rows)
