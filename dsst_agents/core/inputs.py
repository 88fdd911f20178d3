"""The known input u[t].

One that the scenario fixes is a pure function of the tick, which every role evaluates for itself.
One that a controller or a live feed decides is the *applied* input: the plant sends it to
the nodes, tick by tick.
"""

from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

import numpy as np

from dsst_agents.core.arrays import Array

# In cycles. It keeps a square wave's edge on its tick when frequency * dt is not exact.
_EDGE = 1e-9
# Ticks of an applied input that are kept, and sent to a node that starts late. No estimator looks
# further back than half of this, except for the response of hidden modes.
KEPT = 1 << 15

# A tick, and what all inputs before it have done to the modes that decay: the sum of
# A^(tick-1-k) B u[k] over k < tick, in the scenario's coordinates, less its orthogonal projection
# on the invariant subspace of the other modes.
ForcedResponse = tuple[int, Array]


class ConstantSpec(TypedDict):
    kind: Literal["constant"]
    value: list[float]  # here and below, a number for each input


class WaveSpec(TypedDict):
    kind: Literal["sine", "square"]
    frequency: list[float]  # hertz
    amplitude: list[float]
    phase: list[float]  # radians
    offset: list[float]


class Step(TypedDict):
    at: int
    value: list[float]


class StepsSpec(TypedDict):
    kind: Literal["steps"]
    steps: list[Step]
    repeat: NotRequired[int]  # the period, in ticks


class TableSpec(TypedDict):
    kind: Literal["table"]
    values: Array  # a row for each tick
    after: str  # "hold", "repeat" or "zero"


class LawSpec(TypedDict):
    """What a controlling node computes: -gain (estimate - reference), or a plug-in's result."""

    node: NotRequired[int]  # from 0
    nodes: NotRequired[list[int]]  # in place of `node`, if there are several
    reference: list[float]
    gain: NotRequired[list[list[float]]]
    plugin: NotRequired[str]


def controlling_nodes(law: LawSpec) -> list[int]:
    return law.get("nodes") or [law["node"]]


class AppliedSpec(TypedDict):
    kind: Literal["told"]
    peak: list[float]  # the size of each input up to which the rounding of D u is allowed for
    law: NotRequired[LawSpec]


InputSpec = ConstantSpec | WaveSpec | StepsSpec | TableSpec | AppliedSpec


class Input:
    """The signal that `Scenario.input` describes.

    >>> steps = {"kind": "steps", "steps": [{"at": 1, "value": [2.0]}]}
    >>> Input(steps, dt=0.1).between(-1, 3).tolist()
    [[0.0], [0.0], [2.0], [2.0]]
    """

    oldest = 0  # the first tick that is still known
    forced_response: ForcedResponse | None = None  # stands for the inputs before that

    def __init__(self, spec: InputSpec, dt: float) -> None:
        self._period: int | None = None
        self._wave: str | None = None
        if spec["kind"] == "sine" or spec["kind"] == "square":
            self._wave = spec["kind"]
            self._amplitude = np.asarray(spec["amplitude"], float)
            self._offset = np.asarray(spec["offset"], float)
            self._cycles_per_tick = np.asarray(spec["frequency"], float) * dt
            self._first_cycle = np.asarray(spec["phase"], float) / (2 * np.pi)
            self.width: int = len(self._amplitude)
            self.peak: Array = np.abs(self._amplitude) + np.abs(self._offset)  # of each |u_k|
            return

        # All other kinds hold a level from each of a list of ticks to the next.
        if spec["kind"] == "constant":
            starts, levels = np.zeros(1, int), np.asarray([spec["value"]], float)
        elif spec["kind"] == "steps":
            starts = np.array([step["at"] for step in spec["steps"]])
            levels = np.array([step["value"] for step in spec["steps"]], float)
            self._period = spec.get("repeat")
        elif spec["kind"] == "table":
            levels = np.asarray(spec["values"], float)
            if spec["after"] == "repeat":
                self._period = len(levels)
            elif spec["after"] == "zero":
                levels = np.vstack([levels, np.zeros_like(levels[0])])
            starts = np.arange(len(levels))
        else:
            raise ValueError(f"unknown kind of input: {spec['kind']!r}")
        self.width = levels.shape[1]
        self.peak = np.abs(levels).max(axis=0)
        self._starts = starts
        self._levels = np.vstack([np.zeros(self.width), levels])

    def between(self, start: int, stop: int) -> Array:
        """u[start], ..., u[stop - 1], a row each. The input is zero before tick 0."""
        ticks = np.arange(start, stop)
        if self._wave is None:
            within = ticks % self._period if self._period else ticks
            values = self._levels[np.searchsorted(self._starts, within, side="right")]
        else:
            cycles = ticks[:, None] * self._cycles_per_tick + self._first_cycle
            if self._wave == "sine":
                shape = np.sin(2 * np.pi * (cycles % 1))
            else:
                shape = np.where((cycles + _EDGE) % 1 < 0.5, 1.0, -1.0)
            values = self._offset + self._amplitude * shape
        if start < 0:
            values[:-start] = 0
        return values


class AppliedInput(Input):
    """The inputs that were applied, for the last KEPT ticks. Any other tick's reads as zero.

    A value never changes once it is known, so what is derived from earlier ticks may be cached.

    `forced_response` is that at the earliest multiple of KEPT // 2 that is at least `oldest`. It
    is None while `oldest` is 0, and if the plant is of an earlier release, which sends none.
    """

    def __init__(self, spec: AppliedSpec) -> None:
        self.peak = np.asarray(spec["peak"], float)
        self.width = len(self.peak)
        self.law = spec.get("law")
        self.end = 0  # the first tick that is not known yet
        self._responses: tuple[ForcedResponse, ...] = ()
        self._first = 0  # the tick of `_rows[0]`
        self._rows = np.zeros((64, self.width))

    def extend(self, start: int, rows: Array, responses: Iterable[ForcedResponse] = ()) -> None:
        """Add u[start], u[start + 1] and so on. Those that are known already stay as they are."""
        if start > self.end:
            self.oldest = self._first = self.end = start
        rows = rows[self.end - start :]
        if self.end + len(rows) - self._first > len(self._rows):
            kept = self.between(self.oldest, self.end)
            self._rows = np.zeros((2 * (len(kept) + len(rows)), self.width))
            self._rows[: len(kept)] = kept
            self._first = self.oldest
        self._rows[self.end - self._first :][: len(rows)] = rows
        self.end += len(rows)
        self.oldest = max(self.oldest, self.end - KEPT)
        if responses or self._responses:
            known = dict(responses) | dict(self._responses)
            self._responses = tuple(each for each in known.items() if each[0] >= self.oldest)
            tick = self.oldest + -self.oldest % (KEPT // 2)
            self.forced_response = (tick, known[tick]) if tick in known else None

    def responses_since(self, tick: int) -> list[ForcedResponse]:
        """Return the forced responses that are sent with the inputs from `tick` on."""
        return [each for each in self._responses if each[0] >= tick]

    def response_due(self, tick: int) -> bool:
        return tick % (KEPT // 2) == 0

    def between(self, start: int, stop: int) -> Array:
        values = np.zeros((max(0, stop - start), self.width))
        low, high = max(start, self.oldest), min(stop, self.end)
        if low < high:
            values[low - start : high - start] = self._rows[low - self._first : high - self._first]
        return values


def signal_of(spec: InputSpec | None, dt: float) -> Input | None:
    if spec is None:
        return None
    return AppliedInput(spec) if spec["kind"] == "told" else Input(spec, dt)
