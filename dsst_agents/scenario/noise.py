"""`plant.noise`: the random errors of the plant and its sensors, and the sensors' constant ones."""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at
from dsst_agents.scenario import schema
from dsst_agents.scenario.covariances import read_covariance
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.matrices import read_vector

Sensors = tuple[tuple[int, ...], ...]


def read_noise(raw: object, n: int, sensors: Sensors, context: Context) -> dict[str, Any]:
    """The fields of a `Scenario` that describe noise."""
    given = validate(schema.Noise, {} if raw is None else raw)
    rows = sum(map(len, sensors))
    fields: dict[str, Any] = {"drift": given.drift}
    for key, count, per in (("measurement", rows, "row of C"), ("process", n, "state")):
        full, covariance = f"{key}_covariance", None
        if getattr(given, full) is None:
            with at(key):
                values = _sizes(getattr(given, key), "a standard deviation", context, key)
                deviations = _per_row(values, sensors) if key != "process" else _all(values, n, per)
        elif key in given.model_fields_set:
            raise InputProblem(f"takes the place of {key}, which is given too; remove one", full)
        else:
            with at(full):
                covariance = read_covariance(getattr(given, full), count, per, context, full)
            deviations = np.sqrt(np.diag(covariance))
        fields |= {f"{key}_noise": deviations, full: covariance}
    with at("calibration"):
        if any(map(_is_percentage, as_list(given.calibration))):
            raise InputProblem(
                "is in the sensor's own unit; give a number, or a percentage as gain"
            )
        values = _sizes(given.calibration, "the largest error", context, "calibration")
        calibration = _per_row(values, sensors)
    with at("gain"):
        gain = _per_row(_sizes(_shares(given.gain), "the largest error", context, "gain"), sensors)
        if gain.max() >= 1:
            raise InputProblem(
                f"must be below 1, or 100%, not {gain.max():g}; "
                "give the error of the gain, as in 1% or 0.01"
            )
    fields["calibration"] = calibration if calibration.any() else None
    fields["gain_error"] = gain if gain.any() else None
    return fields


def _is_percentage(raw: object) -> bool:
    return isinstance(raw, str) and raw.rstrip().endswith("%")


def _shares(raw: Any) -> Any:
    """The same value, with each percentage in it as a number."""
    if _is_percentage(raw):
        return units.percentage(raw)
    if is_list(raw) and not isinstance(raw, np.ndarray):
        return [item if is_list(item) else _shares(item) for item in as_list(raw)]
    return raw


def _sizes(raw: Any, what: str, context: Context, key: str) -> Array:
    values = read_vector(raw, context, key)
    if (values < 0).any():
        raise InputProblem(f"{what} is 0 or more, not {values.min():g}")
    return values


def _per_row(values: Array, sensors: Sensors) -> Array:
    """A number per row of C, from one for all, one per row or one per node."""
    owners = [node for _, node in sorted((r, i) for i, rows in enumerate(sensors) for r in rows)]
    if len(values) == len(sensors) != len(owners):
        values = values[owners]
    return _all(values, len(owners), "row of C")


def _all(values: Array, count: int, per: str) -> Array:
    if len(values) not in (1, count):
        raise InputProblem(
            f"has {len(values)} numbers; give one for all, or {count}: one per {per}"
        )
    return np.broadcast_to(values, count).copy()
