"""Validate a fitted model on held-out rows: prediction errors, and the figures."""

from typing import NamedTuple, TypedDict

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.modes import describe
from dsst_agents.fitting.calibration import MOST_REJECTED
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.redundancy import checked_by
from dsst_agents.recording.measures import finite
from dsst_agents.scenario import Scenario

_FOLDS = 12  # filters; more sensors than that are left out in groups
_DIFFUSE = 1e8  # times the variance to which one tick's readings determine the state
_SETTLED = 1e-6  # a gain is kept once no entry of the covariance changes by this share in a tick
_SETTLING = 12  # the first ticks of a stretch are not judged: this many, and one for each state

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
    y = np.where(present, model.of_state(rows), 0)
    predicted, filtered = np.empty((T, m)), np.empty((T, m))
    drive = rows.u @ model.B.T
    as_before = rows.follows & (present == np.roll(present, 1, axis=0)).all(axis=1)
    x, P, settled = np.zeros((len(reads), n)), diffuse, False
    for t in range(T):
        if not rows.follows[t]:
            x, P = np.zeros(x.shape), diffuse
        if not (settled and as_before[t]):
            weighted = C.T * (reads * present[t] / model.variance)[:, None]  # C' R^-1
            updated = np.linalg.solve(np.eye(n) + P @ weighted @ C, P)
            gain, before = updated @ weighted, P
            P = A @ (updated + updated.mT) @ A.T / 2 + model.Q
            settled = bool((np.abs(P - before) <= _SETTLED * np.abs(P)).all())
        predicted[t] = np.vecdot(C, x[fold])
        x = x + (gain @ (y[t] - x @ C.T)[:, :, None])[:, :, 0]
        filtered[t] = np.vecdot(C, x[fold])
        x = x @ A.T + drive[t]
    judged = present & (rows.age >= _SETTLING + n)[:, None]
    return PredictionErrors(*(np.where(judged, y - each, np.nan) for each in (predicted, filtered)))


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
    checked_by: list[int]  # places in `sensors`, from 1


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
    alarm_share: float
    false_alarms: float
    inputs: list[str]
    max_attacked: int
    max_attacked_possible: int
    sensors: list[SensorFit]
    groups: list[list[int]]  # places in `sensors`, from 1
    notes: list[str]


def sensor_fits(
    scenario: Scenario, rows: Rows, errors: Array, named: list[float | None], scatter: Array
) -> list[SensorFit]:
    """`scatter` is that of the readings' slow errors, in the order of their nodes."""
    checks = checked_by(scatter)
    readings = [(node, row) for node, own in enumerate(scenario.sensors) for row in own]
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
            "checked_by": [k + 1 for k in others],
        }
        for (node, row), others in zip(readings, checks, strict=True)
    ]


def eigenvalues(A: Array) -> list[str]:
    values = sorted(np.linalg.eigvals(A).astype(complex).tolist(), key=abs, reverse=True)
    return [describe(value) for value in values if value.imag >= 0]


def warnings_about(sensors: list[SensorFit], rejected: float) -> list[str]:
    warnings = []
    if rejected > MOST_REJECTED:
        warnings.append(
            "Even with large calibration errors, the filters rejected a sensor or all of the data "
            f"on {rejected:.0%} of the held-out ticks. The log may not be clean, or the plant not "
            "linear."
        )
    alone = [each for each in sensors if (each["miss"] or 0) > _ALONE * each["spread"]]
    if alone:
        names = ", ".join(each["name"] or each["label"] or f"node {each['node']}" for each in alone)
        warnings.append(
            f"The other sensors say next to nothing about these, so a spoof is named only if it "
            f"starts with a jump or leaves their usual range: {names}."
        )
    return warnings
