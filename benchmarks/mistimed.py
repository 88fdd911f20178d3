"""A plant that moves between its ticks, and nodes whose sensors are read off their tick."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, logm

from dsst_agents import estimators
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.network import MemoryNetwork
from dsst_agents.node import loop
from dsst_agents.node.node import Node
from dsst_agents.planning import make_plan
from dsst_agents.protocol.frames import Sample
from dsst_agents.protocol.reports import Report, Status
from dsst_agents.protocol.signing import new_keys
from dsst_agents.scenario import Scenario

PARTS = 8  # of a tick; readings are taken at these
_SETTLING = 2000  # ticks for which the plant runs before the nodes start

Offsets = Callable[[int], Array]  # for a tick counted from the first, each reading's, in ticks


class Tracked(NamedTuple):
    """Each array is ticks x nodes, except `size`, the norm of the state."""

    tracking: Array
    error: Array
    bound: Array
    outside: Array  # it says `tracking`, and is beyond the bound of the norm or of some entry
    suspects: Array
    size: Array


def trajectory(scenario: Scenario, first: int, ticks: int, seed: int) -> tuple[Array, Array]:
    """Return the states and the noiseless readings at each part of the ticks from `first` - 1."""
    rng, n = np.random.default_rng(seed), len(scenario.A)
    A = expm(logm(scenario.A) / PARTS).real
    held = sum(np.linalg.matrix_power(A, k) for k in range(PARTS))
    B, signal = np.linalg.solve(held, scenario.B), signal_of(scenario.input, scenario.dt)
    start = max(0, first - _SETTLING)
    inputs = signal.between(start, first + ticks + 1) if signal else None
    x, states, readings = np.linalg.matrix_power(scenario.A, start) @ scenario.x0, [], []
    for part in range(PARTS * (first + ticks + 1 - start)):
        u = np.zeros(B.shape[1]) if inputs is None else inputs[part // PARTS]
        states.append(x)
        readings.append(scenario.C @ x + (0 if scenario.D is None else scenario.D @ u))
        x = A @ x + B @ u + scenario.process_noise * rng.standard_normal(n) / np.sqrt(PARTS)
    skipped = PARTS * (first - 1 - start)
    offset = 0 if scenario.offset is None else scenario.offset
    return np.array(states[skipped:]), np.array(readings[skipped:]) + offset


def tracked(
    scenario: Scenario,
    offsets: Offsets,
    first: int,
    ticks: int,
    lies: Array | float = 0.0,
    seed: int = 0,
) -> Tracked:
    """Start every node at the tick `first`, which is at least 1. `lies` add to the readings."""
    x, readings = trajectory(scenario, first, ticks, seed)
    rows = np.arange(len(scenario.C))
    taken = [PARTS * (k + 1) + np.rint(PARTS * offsets(k)).astype(int) for k in range(ticks)]
    noise = np.random.default_rng([seed, 1]).standard_normal((ticks, len(rows)))
    y = readings[taken, rows] + scenario.measurement_noise * noise + lies

    model = estimators.load_model(make_plan(scenario, force=True).design.to_bytes())
    keys = new_keys(scenario.nodes) if scenario.signed else [None] * scenario.nodes
    ends = [_End(y[:, list(own)], first) for own in scenario.sensors]
    network: dict[int, MemoryNetwork] = {}
    network |= {j: MemoryNetwork(j, network) for j in range(scenario.nodes)}
    nodes = [
        loop.ConnectedNode(Node(model, j, first, keys=keys[j]), end, network[j], end)
        for j, end in enumerate(ends)
    ]
    with np.errstate(all="ignore"):
        loop.run(nodes, _Ticks(range(first, first + ticks)))

    def each(value: Callable[[Report], object]) -> Array:
        return np.array([[value(end.reports[k]) for end in ends] for k in range(ticks)])

    truth, unknown = x[PARTS::PARTS][:ticks], np.full(len(scenario.A), np.nan)
    errors = abs(each(lambda report: report.estimate) - truth[:, None])
    entries = each(lambda report: unknown if report.state_bound is None else report.state_bound)
    tracking = each(lambda report: report.status == Status.TRACKING)
    error, bound = np.linalg.norm(errors, axis=2), each(lambda report: report.bound)
    outside = tracking & ~((error <= bound) & (errors <= entries).all(axis=2))
    suspects = each(lambda report: report.suspects)
    return Tracked(tracking, error, bound, outside, suspects, np.linalg.norm(truth, axis=1))


class _Ticks(loop.Clock):
    def __init__(self, ticks: range) -> None:
        self._ticks = ticks

    def ticks(self) -> Iterable[int]:
        return self._ticks


class _End:
    """One node's sensor and recorder."""

    def __init__(self, y: Array, first: int) -> None:
        self._y, self._first = y, first
        self.reports: list[Report] = []

    def read(self, tick: int) -> list[Sample]:
        return [(tick, self._y[tick - self._first].tolist())] * bool(self._y.size)

    def add(self, report: Report, missed: bool) -> None:
        self.reports.append(report)
