"""The known input u[t], as a pure function of the tick.

Every role evaluates it for itself, so a node that restarts needs no history.
"""

from typing import Literal, NotRequired, TypedDict

import numpy as np

from dsst_agents.core.arrays import Array

# In cycles. It keeps a square wave's edge on its tick when frequency * dt is not exact.
_EDGE = 1e-9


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


InputSpec = ConstantSpec | WaveSpec | StepsSpec | TableSpec


class Input:
    """The signal that `Scenario.input` describes.

    >>> steps = {"kind": "steps", "steps": [{"at": 1, "value": [2.0]}]}
    >>> Input(steps, dt=0.1).between(-1, 3).tolist()
    [[0.0], [0.0], [2.0], [2.0]]
    """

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
