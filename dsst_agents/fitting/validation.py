"""Validate a fitted model on held-out rows: prediction errors, calibration and the figures."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.signal import lfilter

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.modes import describe
from dsst_agents.core.progress import announce, listening
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.protocol.reports import Reason, Status
from dsst_agents.recording.measures import finite
from dsst_agents.recording.run import Run
from dsst_agents.scenario import Scenario

_FOLDS = 12  # filters; more sensors than that are left out in groups
_DIFFUSE = 1e8  # times the variance to which one tick's readings determine the state
_SETTLING = 12  # the first ticks of a stretch are not judged: this many, and one for each state

_MOST_ALARMS = 0.02  # the share of ticks that may have a suspect or unexplained data
_SLOW = 16  # samples in a moving mean of the error: the middle of the estimator's longer spans
_FACTORS = (0.0, *(2 ** (k / 2) for k in range(-8, 7)))  # from 1/16 to 8

_ALONE = 0.9  # a sensor is unchecked if its prediction error exceeds this share of its spread


class PredictionErrors(NamedTuple):
    """T x m: each reading less its prediction from the other sensors, or NaN if there is none."""

    predicted: Array  # from their readings up to the tick before
    filtered: Array  # from their readings up to the same tick


def prediction_errors(model: Model, rows: Rows) -> PredictionErrors:
    """Predict each group of sensors with a Kalman filter that reads only the other sensors.

    A model of high order can give each sensor a state of its own. It then predicts well, and
    absorbs any lie. So no sensor is predicted from its own past.
    """
    A, C = model.A, model.C
    (T, m), n = rows.y.shape, len(A)
    fold = np.arange(m) % _FOLDS
    reads = fold != np.arange(min(m, _FOLDS))[:, None]
    information = model.information()
    diffuse = _DIFFUSE * np.linalg.inv(information + np.eye(n) * information.trace() / _DIFFUSE)
    present = np.isfinite(rows.y)
    y = np.where(present, rows.y - model.offset, 0)
    predicted, filtered = np.empty((T, m)), np.empty((T, m))
    x, P = np.zeros((len(reads), n)), diffuse
    for t in range(T):
        if not rows.follows[t]:
            x, P = np.zeros(x.shape), diffuse
        predicted[t] = np.vecdot(C, x[fold])
        weights = reads * present[t] / model.variance
        weighted = C.T * weights[:, None]  # C' R^-1
        P = np.linalg.solve(np.eye(n) + P @ weighted @ C, P)
        x = x + (P @ weighted @ (y[t] - x @ C.T)[:, :, None])[:, :, 0]
        filtered[t] = np.vecdot(C, x[fold])
        x = x @ A.T if rows.drive is None else x @ A.T + rows.drive[t]
        P = A @ (P + P.mT) @ A.T / 2 + model.Q
    starts = np.maximum.accumulate(np.where(rows.follows, 0, np.arange(T)))
    judged = present & (np.arange(T) - starts >= _SETTLING + n)[:, None]
    return PredictionErrors(*(np.where(judged, y - each, np.nan) for each in (predicted, filtered)))


class Trial(NamedTuple):
    """How the estimator did on the held-out rows, as shares of their ticks."""

    tracking: float
    suspected: float  # some node suspects a sensor
    alarmed: float  # some node suspects a sensor, or cannot explain the data

    @classmethod
    def of(cls, run: Run) -> "Trial":
        suspected = run.suspected_by_any().any(axis=1)
        alarmed = suspected | (run.reason == Reason.UNEXPLAINED).any(axis=1)
        started = run.status_code[run.status_code != Status.STARTING]
        tracking = (started == Status.TRACKING).mean() if started.size else 0.0
        return cls(float(tracking), float(suspected.mean()), float(alarmed.mean()))


def calibrate(errors: Array, run_with: Callable[[Array], Run]) -> tuple[Array, Trial]:
    """Choose calibration errors that keep honest sensors unsuspected, by running the estimator.

    A real sensor drifts, so its calibration error is set in proportion to the largest moving mean
    of its T x m prediction `errors`. The common factor is one step above the least at which
    `run_with` raises few alarms, since a larger one would hide spoofs.
    """
    means = [lfilter([1 / _SLOW], [1, 1 / _SLOW - 1], each[np.isfinite(each)]) for each in errors.T]
    slow = np.array([np.abs(each).max(initial=0.0) for each in means])

    @cache
    def trial(step: int) -> Trial:
        announce("trying calibration errors")
        with listening(lambda inner: None):
            return Trial.of(run_with(_FACTORS[step] * slow))

    step, last = 0, len(_FACTORS) - 1
    if trial(0).alarmed > _MOST_ALARMS:
        step = bisect_left(range(last), True, lo=1, key=lambda k: trial(k).alarmed <= _MOST_ALARMS)
        step = min(step + 1, last)
    return _FACTORS[step] * slow, trial(step)


class SensorFit(TypedDict):
    """One sensor's figures, in its own unit. docs/fitting.md describes each."""

    node: int
    label: str
    name: str
    unit: str
    spread: float
    miss: float | None
    noise: float
    calibration: float
    smallest_named: float | None


class Figures(TypedDict):
    """What `dsst fit --json` prints."""

    log: str
    ticks: int
    held_out: int
    dt: float
    states: int
    eigenvalues: list[str]
    miss_by_order: dict[int, float]
    explained: float
    tracking_share: float
    suspected_share: float
    max_attacked: int
    max_attacked_possible: int
    sensors: list[SensorFit]
    notes: list[str]


def sensor_fits(
    scenario: Scenario, rows: Rows, errors: Array, named: list[float | None]
) -> list[SensorFit]:
    spread, miss = np.nanstd(rows.y, axis=0), rms(errors)
    samples, calibration = np.isfinite(errors).sum(axis=0), scenario.calibration
    return [
        {
            "node": node + 1,
            "label": scenario.labels[node],
            "name": scenario.names["readings"][row],
            "unit": scenario.units["readings"][row],
            "spread": float(spread[row]),
            "miss": finite(miss[row]) if samples[row] else None,
            "noise": float(scenario.measurement_noise[row]),
            "calibration": 0.0 if calibration is None else float(calibration[row]),
            "smallest_named": named[node],
        }
        for node, own in enumerate(scenario.sensors)
        for row in own
    ]


def eigenvalues(A: Array) -> list[str]:
    values = sorted(np.linalg.eigvals(A).astype(complex).tolist(), key=abs, reverse=True)
    return [describe(value) for value in values if value.imag >= 0]


def warnings_about(sensors: list[SensorFit], alarmed: float) -> list[str]:
    warnings = []
    if alarmed > _MOST_ALARMS:
        warnings.append(
            f"Even with large calibration errors, {alarmed:.0%} of the held-out ticks had a "
            "suspect or did not fit. The log may not be clean, or the plant not linear."
        )
    alone = [each for each in sensors if (each["miss"] or 0) > _ALONE * each["spread"]]
    if alone:
        names = ", ".join(each["name"] or each["label"] or f"node {each['node']}" for each in alone)
        warnings.append(
            f"The other sensors say next to nothing about these, so only a spoof beyond their "
            f"usual range will be named: {names}."
        )
    return warnings
