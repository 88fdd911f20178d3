"""What each sensor should have read, and when and by how much a named sensor differed from that."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.reports import BOUNDED, Status
from dsst_agents.recording.arrays import RunArrays

_LEVEL_TICKS = 8  # a lie's size at its start is measured over these: few, since it may grow
_LOOK_BACK = 512  # ticks; twice the longest span over which an estimator averages a residual


class Best(NamedTuple):
    """At each tick, the estimate with the smallest bound. All is NaN where no node has one."""

    state: Array  # T x n
    unknown_input: Array  # T x q
    bound: Array  # T
    state_bound: Array  # T x n


def best_nodes(status: Array, bound: Array) -> Array:
    """Return the node with the smallest bound along the last axis, or else one with an estimate."""
    rank = np.where(np.isin(status, BOUNDED) & np.isfinite(bound), bound, np.inf)
    unverified = (status == Status.UNVERIFIED).argmax(axis=-1)
    return np.where(np.isfinite(rank).any(axis=-1), rank.argmin(axis=-1), unverified)


def best_estimates(run: RunArrays) -> Best:
    best = np.arange(run.ticks), best_nodes(run.status_code, run.bound)
    status = run.status_code[best]
    bounded = np.where(np.isin(status, BOUNDED), 1.0, np.nan)
    usable = np.where(status == Status.UNVERIFIED, 1.0, bounded)[:, None]
    return Best(
        run.estimate[best] * usable,
        run.input_estimate[best] * usable,
        run.bound[best] * bounded,
        run.state_bound[best] * bounded[:, None],
    )


def corrected(run: RunArrays, model: Declared | None, first: int = 0) -> tuple[Array, Array]:
    """Return what each sensor should have read, and how far an honest reading may be from that.

    Both are T x readings. For the row c of C, with the estimate x that has the smallest bound,

        value = c x + D u + offset
        bound = min(|c|_2 bound, |c| state_bound) + 7 noise + calibration + gain |reading|.

    No node bounds an unknown input, so a reading that one feeds through to has the bound NaN.
    `first` is the tick of the run at which `run` begins.
    """
    if model is None:
        return np.full(run.y.shape, np.nan), np.full(run.y.shape, np.nan)
    best, n = best_estimates(run), run.meta["n"]
    C, F = model.C[:, :n], model.C[:, n:]
    with np.errstate(all="ignore"):
        signal = best.state @ C.T + model.inputs(first, first + run.ticks) @ model.D.T
        if F.any():
            signal += best.unknown_input @ F.T
        by_norm = np.outer(best.bound, np.linalg.norm(C, axis=1))
        error = np.fmin(by_norm, best.state_bound @ np.abs(C.T))
        value = signal + model.offset
        largest = np.maximum(np.abs(signal), np.abs(value)) + error
        bound = error + SIGMAS * model.measurement + model.calibration + model.gain * largest
    return value, np.where(F.any(axis=1), np.nan, bound)


def onset(residual: Array, start: int, stop: int, earliest: int) -> int:
    """Estimate when a lie began that was named from `start` to before `stop`.

    A small lie is named only after many samples. This is Page's estimate of the change point: the
    tick from which the residual's excess over half of the lie's size has the largest sum.
    """
    level = _typical(residual[start : min(stop, start + _LEVEL_TICKS)])
    before = residual[max(earliest, start - _LOOK_BACK) : start][::-1]
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(np.outer([1, -1], before / level) - 0.5, posinf=1.0, neginf=-1.0)
    sums = np.cumsum(np.pad(excess, [(0, 0), (1, 0)]), axis=1).max(axis=0)
    return start - int(sums.argmax())


def ending(residual: Array, start: int, stop: int, memory: int) -> int:
    """Estimate when a lie ended whose name was withdrawn at `stop`, up to `memory` ticks late."""
    start = max(start, stop - memory)
    with np.errstate(all="ignore"):
        excess = np.abs(residual[start:stop]) / _typical(residual[start:stop]) - 0.5
    sums = np.cumsum(np.nan_to_num(excess, posinf=1.0))
    return stop - int(sums[::-1].argmax())


def _typical(residual: Array) -> float:
    """Return the root mean square of the finite values without overflow, or NaN if none is."""
    known = residual[np.isfinite(residual)]
    return (
        float(np.hypot.reduce(known / np.sqrt(len(known)), initial=0.0)) if len(known) else np.nan
    )


def worst_reading(residuals: Array, noise: Array, rows: list[int]) -> int:
    """Return which of `rows` differs most, in units of its noise if they all declare some."""
    sizes = np.nan_to_num([_typical(residuals[:, row]) for row in rows], nan=np.inf)
    with np.errstate(all="ignore"):
        return rows[int((sizes / noise[rows] if noise[rows].all() else sizes).argmax())]


def measure(residual: Array, noise: float) -> tuple[float | None, bool]:
    """Return a lie's size with its sign, and whether the lie was steady.

    It is steady if its quartiles are no further apart than half of its median, beyond what the
    sensor's noise explains. Its size is then that median, and otherwise its peak.
    """
    known = residual[np.isfinite(residual)]
    if not len(known):
        return None, False
    low, middle, high = np.quantile(known, [0.25, 0.5, 0.75], method="nearest").tolist()
    if high / 2 - low / 2 <= abs(middle) / 4 + noise:
        return middle, True
    return float(known[np.abs(known).argmax()]), False
