"""What a fit tells the user about the model and each sensor."""

from typing import TypedDict

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.modes import describe
from dsst_agents.fitting.calibration import QUIET
from dsst_agents.fitting.model import Rows
from dsst_agents.recording.measures import finite
from dsst_agents.scenario import Scenario

_ALONE = 0.9  # of a sensor's spread: if the others miss it by more, they do not check it


class SensorFit(TypedDict):
    """All in the sensor's own unit. docs/fitting.md describes each."""

    node: int
    label: str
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
    scenario: Scenario, rows: Rows, missed: Array, named: list[float | None]
) -> list[SensorFit]:
    spread, miss = np.nanstd(rows.y, axis=0), rms(missed)
    samples = np.isfinite(missed).sum(axis=0)
    return [
        {
            "node": node + 1,
            "label": scenario.labels[node],
            "spread": float(spread[row]),
            "miss": finite(miss[row]) if samples[row] else None,
            "noise": float(scenario.measurement_noise[row]),
            "calibration": 0.0
            if scenario.calibration is None
            else float(scenario.calibration[row]),
            "smallest_named": named[node],
        }
        for node, own in enumerate(scenario.sensors)
        for row in own
    ]


def eigenvalues(A: Array) -> list[str]:
    values = sorted(np.linalg.eigvals(A).astype(complex).tolist(), key=abs, reverse=True)
    return [describe(value) for value in values if value.imag >= 0]


def warnings_about(sensors: list[SensorFit], troubled: float) -> list[str]:
    warnings = []
    if troubled > QUIET:
        warnings.append(
            f"Even with large calibration errors, {troubled:.0%} of the held-out ticks had a "
            "suspect or did not fit. The log may not be clean, or the plant not linear."
        )
    alone = [each for each in sensors if (each["miss"] or 0) > _ALONE * each["spread"]]
    if alone:
        names = ", ".join(each["label"] or f"node {each['node']}" for each in alone)
        warnings.append(
            f"The other sensors say next to nothing about these, so only a spoof beyond their "
            f"usual range will be named: {names}."
        )
    return warnings
