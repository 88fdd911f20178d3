"""Measure when and by how much the sensors that nodes named were wrong.

A residual here is a reading less what the sensor should have read, by the best estimate. If the
scenario has a bias detector, it is by the other sensors.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.recording.accusations import Accusation, Accusations
from dsst_agents.recording.analysis import SETTLED, memory
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.crosscheck import crosscheck
from dsst_agents.recording.measures import numbers, stretches
from dsst_agents.recording.readings import corrected

_LEVEL_TICKS = 8  # a lie's size at its start is measured over these: few, since it may grow
_LOOK_BACK = 512  # ticks; twice the longest span over which an estimator averages a residual
_JUST_BEFORE = 64  # ticks before a detector's name, which show the sensor's own slow error


class Lie(NamedTuple):
    named: bool  # if not, the data shows only that one of `nodes` lies
    nodes: list[int]  # from 1
    start: int
    stop: int
    size: float | None = None
    row: int | None = None  # of C, from 0
    # "steady"; "invalid" for readings that are no numbers; "misfit" for an alarm that points to no
    # sensor; or "" for any other
    shape: str = ""


def lies(run: RunArrays, said: Accusations, model: Declared | None, first: int) -> Iterator[Lie]:
    """Yield the sensors that nodes named, and the groups of which they could name none."""
    named, undecided = said.named, said.undecided
    if not (named.any() or undecided.any()):
        return
    residuals = _Residuals(run, model, first, named)
    if residuals.of_detector:
        suspicious = np.array([bool(rows) for rows in run.meta["sensors"]])
        suspicious[np.array(run.meta["scenario"]["security"].get("trusted", []), int) - 1] = False
        misfit = np.all(undecided == suspicious, axis=1) & suspicious.any()
        undecided = undecided & ~misfit[:, None]
        for start, stop in stretches(misfit, SETTLED):
            yield Lie(False, numbers(suspicious), start, stop, shape="misfit")
    found = [
        lie
        for node in np.flatnonzero(named.any(axis=0)).tolist()
        for lie in residuals.of_named(node + 1, named[:, node])
    ]
    yield from found
    explained = np.zeros(run.ticks, bool)
    liars: list[Lie | Accusation] = [*found, *(each for each in said.others if each.confirmed)]
    for liar in liars:
        around = slice(max(0, liar.start - SETTLED), liar.stop + residuals.memory)
        explained[around] |= undecided[around, liar.nodes[0] - 1]
    undecided = undecided & ~explained[:, None]
    for start, stop in stretches(np.logical_or.reduce(undecided, axis=1), SETTLED):
        groups = Counter(tuple(numbers(group)) for group in undecided[start:stop] if group.any())
        commonest = list(max(groups, key=groups.__getitem__))
        if run.captured[start:stop, np.array(commonest) - 1].any():  # what it sent is not recorded
            yield Lie(False, commonest, start, stop)
        else:
            yield residuals.measured(commonest, start, stop)._replace(named=False)


class _Residuals:
    def __init__(self, run: RunArrays, model: Declared | None, first: int, named: Array) -> None:
        self._sensors = run.meta["sensors"]
        detector = model and run.meta["scenario"].get("estimator", {}).get("detector")
        self.of_detector = bool(detector)
        if model and detector:
            u, left_out = model.inputs(first, first + run.ticks), named[:, model.owner]
            self._values, self._noise = crosscheck(detector, run.y, u, left_out)
            self._unnamed = np.where(left_out, np.nan, self._values)
        else:
            self._values = run.y - corrected(run, model, first)[0]
            self._noise = model.measurement if model else np.zeros(run.y.shape[1])
        self.memory = memory(run.meta)  # for which a name outlasts its lie
        # Without a true state, NaN may be a missing sample, which is no fault of the sensor's.
        self._invalid = ~np.isfinite(run.y) & np.isfinite(run.x).all(axis=1, keepdims=True)

    def of_named(self, node: int, named: Array) -> list[Lie]:
        """Return the lies of a node, from T Booleans that say when it was named."""
        found: list[Lie] = []
        for start, stop in stretches(named, SETTLED):
            lie = self._located(node, start, stop, found[-1].stop if found else 0)
            if found and lie.start <= found[-1].stop + SETTLED:  # only its name was interrupted
                lie = self.measured([node], found.pop().start, lie.stop)
            found.append(lie)
        return found

    def _located(self, node: int, start: int, stop: int, earliest: int) -> Lie:
        if not (rows := self._sensors[node - 1]):
            return Lie(True, [node], start, stop)
        if self.of_detector:
            earliest = max(earliest, start - _JUST_BEFORE)
            self._count_from(slice(earliest, start), rows)
        near = max(earliest, start - self.memory)
        invalid = near + np.flatnonzero(self._invalid[near:stop, rows].any(axis=1))
        if len(invalid) and 2 * (len(invalid) + self.memory) > stop - start:  # most of the stretch
            start, stop = int(invalid[0]), int(invalid[-1]) + 1
        else:
            row = _worst_reading(self._values[start:stop], self._noise, rows)
            series, noise = self._values[:, row], self._noise[row]
            start, stop = _extent(series, noise, (start, stop), earliest, self.memory)
        return self.measured([node], start, stop)

    def _count_from(self, before: slice, rows: list[int]) -> None:
        """Take these readings' error at the ticks `before` a lie as their zero from then on."""
        for row in rows:
            usual = self._unnamed[before, row]
            if len(usual := usual[np.isfinite(usual)]) >= _LEVEL_TICKS:
                self._values[before.start :, row] -= np.median(usual)
                self._unnamed[before.start :, row] -= np.median(usual)

    def measured(self, nodes: list[int], start: int, stop: int) -> Lie:
        """Return the lie of the reading of these nodes that differs most at these ticks."""
        if not (rows := [row for node in nodes for row in self._sensors[node - 1]]):
            return Lie(True, nodes, start, stop)
        invalid = self._invalid[start:stop, rows]
        if invalid[[0, -1]].any(axis=1).all():
            return Lie(True, nodes, start, stop, None, rows[invalid[0].argmax()], "invalid")
        row = _worst_reading(self._values[start:stop], self._noise, rows)
        size, steady = _size(self._values[start:stop, row], self._noise[row])
        return Lie(True, nodes, start, stop, size, row, "steady" * steady)


def _extent(
    residual: Array, noise: float, named: tuple[int, int], earliest: int, memory: int
) -> tuple[int, int]:
    """Estimate the start and the stop of a lie from those of its name.

    A small lie is named only after many samples, and a name outlasts its lie by up to `memory`
    ticks, or more if the lie is small and steady. Each end is Page's estimate of a change point:
    it maximises the sum of the residual's excess over half of the lie's size.
    """
    start, stop = named
    size, steady = _size(residual[start:stop], noise)
    level = _typical(residual[start : min(stop, start + _LEVEL_TICKS)])
    signs, tail = [1.0, -1.0], np.abs(residual)
    if size and steady and stop - start > 2 * memory:  # so that the lie is most of what is named
        level, signs = min(level, abs(size)), [np.sign(size)]
        tail, memory = residual * signs[0], 2 * memory
    before = residual[max(earliest, start - _LOOK_BACK) : start][::-1]
    start -= int(np.max([_excess(sign * before, level) for sign in signs], axis=0).argmax())
    if stop == len(residual):
        return start, stop
    last = max(start, stop - memory)
    level = _typical(tail[last:stop])
    sums = _excess(tail[last:stop], min(level, abs(size)) if size and len(signs) == 1 else level)
    return start, stop - int(sums[:0:-1].argmax())


def _excess(residual: Array, level: float) -> Array:
    """Return the running sum of residual / level - 1/2, from 0. A NaN adds nothing."""
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(residual / level - 0.5, posinf=1.0, neginf=-1.0)
    return np.r_[0.0, np.cumsum(excess)]


def _typical(residual: Array) -> float:
    """Return the root mean square of the finite values without overflow, or NaN if none is."""
    known = residual[np.isfinite(residual)]
    if not len(known):
        return np.nan
    return float(np.hypot.reduce(known / np.sqrt(len(known)), initial=0.0))


def _worst_reading(residuals: Array, noise: Array, rows: list[int]) -> int:
    """Return which of `rows` differs most, in units of its noise if they all declare some."""
    sizes = np.nan_to_num([_typical(residuals[:, row]) for row in rows])
    with np.errstate(all="ignore"):
        return rows[int((sizes / noise[rows] if noise[rows].all() else sizes).argmax())]


def _size(residual: Array, noise: float) -> tuple[float | None, bool]:
    """Return a lie's size with its sign, and whether the lie was steady.

    It is steady if its quartiles are within half of its median of each other, and its peak is at
    most twice the median, beyond what noise explains. Its size is then the median, else the peak.
    """
    known = residual[np.isfinite(residual)]
    if not len(known):
        return None, False
    low, middle, high = np.quantile(known, [0.25, 0.5, 0.75], method="nearest").tolist()
    peak = float(known[np.abs(known).argmax()])
    narrow = high / 2 - low / 2 <= abs(middle) / 4 + noise
    steady = narrow and abs(peak) / 2 <= abs(middle) + SIGMAS * noise / 2
    return middle if steady else peak, bool(steady)
