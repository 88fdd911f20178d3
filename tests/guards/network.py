"""Five nodes, long after tick 0, of which node 3 (from 0) may lie. Node 4 has no sensor.

The links are the ring 0-1-2-3, and 4 to each of 0, 1 and 3. So what the liar tells 0, 2 or 4 goes
on to node 1, which it cannot reach itself.
"""

import gc
import sys
from functools import cache
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

from dsst_agents.estimators import load_model
from dsst_agents.node.node import Node
from dsst_agents.planning import make_plan
from dsst_agents.protocol.estimator import ReportBatch
from dsst_agents.protocol.signing import new_keys
from dsst_agents.runtime.node.neighbours import Inbox
from tests.plants import rotation, scenario

LIAR, HONEST, START = 3, (0, 1, 2, 4), 100_000
A = rotation(0.3, radius=1.0001)  # it grows, so that a number at the limit does not stay within it
NOISE, C = 0.01, np.array([[1, 0], [0, 1], [1, 1], [1, -2]])
EDGES = [[1, 2], [2, 3], [3, 4], [4, 1], [5, 1], [5, 2], [5, 4]]
# The form of each one's messages, and what the scenario says
ESTIMATORS = {
    "consensus": ("window", {"tracker": "consensus"}),
    "paper": ("window", {"tracker": "paper"}),
    "kalman": ("kalman", {"tracker": "kalman"}),
    "signed": ("signed", {"tracker": "kalman"}),
    "mitra-sundaram": ("hosted", {"tracker": "mitra-sundaram"}),
    "median": ("hosted", {"tracker": "median"}),
    "saturated": ("hosted", {"tracker": "saturated", "options": {"rounds": 2}}),
}


def design_with(estimator, **more):
    plant = {"sensors": [[1], [2], [3], [4], []], "x0_limit": 3, "noise": {"measurement": NOISE}}
    case = scenario(A, C, 1, EDGES, plant=plant, estimator=estimator, **more)
    return make_plan(case, force=True).design.to_bytes()


@cache
def design_of(name):
    return design_with(ESTIMATORS[name][1], security={"signed": name == "signed"})


def state(tick):
    return np.linalg.matrix_power(A, tick - START) @ [1, 2]


class Network:
    """Frames pass through an inbox, as in a process.

    `work` counts, for each tick, the lines of Python that the honest nodes ran.
    """

    def __init__(self, design, start=START):
        self.model, self.tick = load_model(design), start
        keys = new_keys(5) if self.model.design.signed else [None] * 5
        self.nodes = [Node(self.model, j, start, keys=keys[j]) for j in range(5)]
        self.inboxes = list(map(Inbox, self.nodes))
        self.noise = np.random.default_rng(0)
        self.reports, self.work = [], []

    def run(self, ticks, instead=lambda frame: [frame], count=False):
        """The liar sends `instead(frame)` for each of its frames."""
        for _ in range(ticks):
            self._lines = 0
            with np.errstate(all="ignore"):
                self._tick(instead, count)
            self.tick += 1
            if count:
                self.work.append(self._lines)
        return self

    def _count(self, frame, event, argument):
        self._lines += 1
        return self._count

    def _tick(self, instead, count):
        def call(index, method, *arguments):
            before = sys.gettrace()
            sys.settrace(self._count if count and index != LIAR else before)
            try:
                return method(*arguments)
            finally:
                sys.settrace(before)

        tick, phases = self.tick, self.model.phases
        y = C @ state(tick) + NOISE * self.noise.normal(size=4)
        for j, node in enumerate(self.nodes):
            call(j, node.measure, tick, [(tick, [y.item(j)])] if j < 4 else [])
        for phase in range(phases):
            for j, node in enumerate(self.nodes):
                call(j, node.receive, phase, self.inboxes[j].take(tick * phases + phase))
            for j, node in enumerate(self.nodes):
                for to, honest in call(j, node.send, phase).items():
                    for frame in instead(honest) if j == LIAR else [honest]:
                        call(to, self.inboxes[to].put, j, frame)
        reports = [call(j, node.report) for j, node in enumerate(self.nodes)]
        for j in HONEST:
            ReportBatch(self.model.design).add(reports[j])
            self.reports.append(reports[j])

    def memory(self):
        """The bytes of all that the honest nodes refer to, with their model and its caches."""
        seen, size = set(), 0
        todo = [each[j] for each in (self.nodes, self.inboxes) for j in HONEST]
        while todo:
            each = todo.pop()
            if id(each) not in seen and not isinstance(
                each, type | ModuleType | BuiltinFunctionType
            ):
                seen.add(id(each))
                size += sys.getsizeof(each)
                if isinstance(each, np.ndarray):
                    todo.append(each.base)
                elif isinstance(each, FunctionType):
                    todo += each.__closure__ or ()
                elif hasattr(each, "__wrapped__"):  # a cache, whose attributes lead to its module
                    todo += [held for held in gc.get_referents(each) if held is not vars(each)]
                else:
                    todo += gc.get_referents(each)
        return size
