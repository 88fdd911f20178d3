"""The best estimate of a run at each tick, and what each sensor should have read by it."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.reports import BOUNDED, Status
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import median_estimate, norm


class Best(NamedTuple):
    """At each tick, the estimate with the smallest bound, or in a signed run the median one.

    All is NaN where there is none.
    """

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
    run = run.honest
    if run.meta.get("signed"):
        return _median_estimates(run)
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


def _median_estimates(run: RunArrays) -> Best:
    """Return the median estimate, with a bound that holds whatever any s nodes have reported.

    Each node's bound, plus its distance from the median, bounds the median's error if the node is
    honest. Of the s + 1 smallest of those sums, one is an honest node's.
    """
    s = min(run.meta["max_attacked"], run.meta["p"] - 1)
    bounded = np.isin(run.status_code, BOUNDED)
    best = Best(*(np.full(each.shape, np.nan) for each in (run.x, run.d, run.time, run.x)))
    with np.errstate(all="ignore"):
        for ticks in run.blocks():
            own, voters = run.estimate[ticks], bounded[ticks]
            own = np.where(voters[:, :, None], own, np.nan)
            inputs = np.where(voters[:, :, None], run.input_estimate[ticks], np.nan)
            best.state[ticks] = median_estimate(own, voters)
            best.unknown_input[ticks] = median_estimate(inputs, voters)
            apart = np.abs(own - best.state[ticks, None])
            best.bound[ticks] = np.sort(norm(apart) + run.bound[ticks], axis=1)[:, s]  # NaN is last
            best.state_bound[ticks] = np.sort(apart + run.state_bound[ticks], axis=1)[:, s]
    best.state[np.isnan(best.bound)] = np.nan
    return best


def corrected(run: RunArrays, model: Declared | None, first: int = 0) -> tuple[Array, Array]:
    """Return what each sensor should have read, and how far an honest reading may be from that.

    Both are T x readings. For the row c of C, with the best estimate x,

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
