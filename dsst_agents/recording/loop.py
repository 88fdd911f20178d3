"""Find when a plant left its limits or began to diverge, and score a closed loop."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import signal_of
from dsst_agents.diagnosis.declared import declared
from dsst_agents.protocol.summary import Control, Outcome
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import controlling_nodes, finite, median, norm
from dsst_agents.recording.readings import best_estimates

# A loop diverges slowly if the state's largest distance from the reference has grown by this
# factor in each of the last two tenths of the run, which a settled or noisy state seldom does,
_GROWING = 1.2
_GROWN = 2.0  # and is now this many times that of the run's first half.
# It diverges exponentially if the distance has just grown by one of these factors twice in a row,
_FACTORS = (4.0, 4.0**2, 4.0**4, 4.0**8)
# and the second time took at most this much longer. A ramp takes 4 times as long, and t^2 twice.
_SLOWING = 1.5
_PEAK_TICKS = 8  # a distance is the peak of this many ticks, since noise may pass through zero
# An unstable loop with a limit may end in an oscillation between the limits instead. It counts as
# saturated if the command is at its limit for this share of the last fifth of the run.
_SATURATED = 0.1


def limits(run: RunArrays) -> Array:
    """Return how far each state may be from the reference; infinity where there is no limit."""
    given = run.meta.get("scenario", {}).get("plant", {}).get("limits") or [None] * run.meta["n"]
    return np.array([np.inf if limit is None else limit for limit in given])


def deviation(run: RunArrays) -> tuple[Array, Array | float]:
    """Return the state less the reference, T x n, and a bound on the error of that.

    Without a truth, the best estimate stands in for the state.
    """
    reference = run.meta.get("scenario", {}).get("controller", {}).get("reference", 0.0)
    if run.meta["truth"]:
        return run.x - reference, 0.0
    best = best_estimates(run)
    return best.state - reference, best.state_bound


def beyond_limits(run: RunArrays) -> Array:
    """Return T x n Booleans: the state was certainly beyond its limit."""
    if not np.isfinite(allowed := limits(run)).any():
        return np.zeros(run.x.shape, bool)
    away, error = deviation(run)
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(away) - error > allowed)


def divergence(run: RunArrays, first: int | None = None) -> int | None:
    """Return the tick at which a closed loop began to diverge, if it does so at the end of `run`.

    If `run` is the part of a live run from tick `first`, slow growth may be only a transient, and
    does not count.
    """
    # A state that has overflowed is NaN too, but its tick has an input.
    ticks = np.flatnonzero(np.isfinite(run.u).all(axis=1))
    if "controller" not in run.meta.get("scenario", {}) or not len(ticks):
        return None
    distance = norm(deviation(run)[0][ticks])
    overflowed = np.logical_or.accumulate(~np.isfinite(distance))
    padded = np.r_[np.zeros(_PEAK_TICKS), distance[~overflowed]]
    peaks = sliding_window_view(padded, _PEAK_TICKS).max(axis=1)[1:]
    slowly = first is None and not overflowed[-1] and _grows_slowly(distance)
    if not (overflowed[-1] or slowly or _grows_exponentially(peaks)):
        return None
    start = int(ticks[_start_of_growth(peaks) if peaks.any() else 0])
    if overflowed[-1] or peaks[-1] > _GROWN * _forced_peak(run, first or 0, start):
        return start
    return None


def _forced_peak(run: RunArrays, first: int, start: int) -> float:
    """Return how far the known and unknown inputs alone move a sound loop, from about `start`.

    That is the peak of z[t+1] = (A - B K) z[t] + B u_planned[t] + E d[t]. Without a stable A - B K
    to go by, the inputs are simply added up.
    """
    if (model := declared(run.meta)) is None:
        return 0.0
    n, start = run.meta["n"], max(0, start - _PEAK_TICKS)
    B, E = model.B[:n], model.A[:n, n:]
    pushes = (
        model.inputs(first + start, first + run.ticks) @ B.T + np.nan_to_num(run.d[start:]) @ E.T
    )
    gain = run.meta["scenario"]["controller"].get("gain")
    closed = np.eye(n) if gain is None else model.A[:n, :n] - B @ gain
    if np.abs(np.linalg.eigvals(closed)).max() > 1:
        closed = np.eye(n)
    z, peak = np.zeros(n), 0.0
    for push in pushes if pushes.any() else ():
        z = closed @ z + push
        peak = max(peak, float(np.linalg.norm(z)))
    return peak


def _grows_exponentially(peaks: Array) -> bool:
    largest = np.maximum.accumulate(peaks[max(len(peaks) // 2, _PEAK_TICKS) :])
    for factor in _FACTORS if len(largest) else ():
        first, second = np.searchsorted(largest, largest[-1] / [factor**2, factor], side="right")
        if 0 < first < second and len(largest) - second <= _SLOWING * (second - first):
            return True
    return False


def _grows_slowly(distance: Array) -> bool:
    if len(distance) < 10 * _PEAK_TICKS:
        return False
    *_, early, before, last = (part.max() for part in np.array_split(distance, 10))
    grows = last / _GROWING > before and before / _GROWING > early
    return bool(grows and last / _GROWN > distance[: len(distance) // 2 + 1].max())


def _start_of_growth(peaks: Array) -> int:
    """Return the tick from which the distance grew at no less than half of its final rate."""
    largest, factor = np.maximum.accumulate(peaks[len(peaks) // 2 :]), _FACTORS[0]
    rate = np.log(factor) / (len(largest) - np.searchsorted(largest, largest[-1] / factor))

    def start_above(floor: float) -> int:
        return int((rate / 2 * np.arange(len(peaks)) - np.log(np.maximum(peaks, floor))).argmax())

    # The first answer is drawn to a dip in the noise, so ask again above the usual level before it.
    least = peaks[peaks > 0].min()
    start = start_above(least)
    return start_above(max(least, np.median(peaks[start // 2 : start + 1])))


def control_figures(run: RunArrays, failed_at: int | None) -> Control | None:
    """Score a closed loop. Its cost is the mean of (x - reference)' Q (x - reference) + u' R u."""
    controller = run.meta.get("scenario", {}).get("controller")
    recorded = np.isfinite(run.u).all(axis=1)
    if not controller or not recorded.any():
        return None
    Q, R = (np.array(controller["cost"][key]) for key in "QR")
    x, u = run.x[recorded] - controller["reference"], run.u[recorded]
    ages = run.command_age[recorded]
    with np.errstate(all="ignore"):
        cost = float(np.mean(np.vecdot(x @ Q, x) + np.vecdot(u @ R, u)))
    outcome: Outcome = "holds" if failed_at is None else "fails"
    if divergence(run) is not None:
        outcome = "diverges"
    elif "limit" in controller and _saturated(run, controller["limit"]):
        outcome = "saturates"
    return {
        "node": controlling_nodes(run.meta)[0],
        "nodes": controlling_nodes(run.meta),
        "cost": finite(cost),
        "outcome": outcome,
        "failed_at": failed_at,
        "commanded_share": float(np.mean(ages >= 0)),
        "median_command_age": median(ages[ages >= 0].astype(float)),
    }


def _saturated(run: RunArrays, limit: list[float]) -> bool:
    start = run.ticks - max(1, run.ticks // 5)
    commands = run.u[start:]
    if planned := signal_of(run.meta["scenario"]["plant"].get("input"), run.meta["dt"]):
        commands = commands - planned.between(start, run.ticks)
    return bool(np.isclose(np.abs(commands), limit, atol=0).any(axis=1).mean() > _SATURATED)
