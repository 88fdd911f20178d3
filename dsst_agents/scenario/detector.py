"""Reading `estimator.detector`, the parameters of the bias detector that `dsst fit` writes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing, show
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.matrices import read_matrix, shape_of

_SPANS = 3  # of the means that the detector keeps
_POSITIVE = ("thresholds", "chances", "degrees_of_freedom", "spread")
_STEPS = 10.0 ** -np.arange(7)  # to which a logger may round; finer ones count as none
_CURE = "fit the scenario again, or set estimator.detector to null"


def _shapes(m: int, q: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array, for m readings and q known inputs."""
    return {
        "thresholds": (_SPANS + 1, m),
        "misfit_thresholds": (_SPANS,),
        "chances": (2,),
        "degrees_of_freedom": (2,),
        "centre": (m + q,),
        "spread": (m + q,),
        "resolution": (m,),
        "rounding": (m,),
        "prediction": (m, _SPANS * (m + q) + q),
        "prediction_scatter": (m, m),
        "level_scatter": (m, m),
    } | ({"level": (m, q)} if q else {})


def read_detector(raw: object, plant: Mapping[str, Any], context: Context) -> dict[str, Array]:
    """Return the detector's arrays by name, checked against the plant's sizes."""
    m, q = len(plant["C"]), plant["B"].shape[1]
    shapes = _shapes(m, q)
    plant_has = f"a plant with {counted(m, 'reading')} and {counted(q, 'known input')}"
    if not isinstance(raw, Mapping):
        raise InputProblem(f"expected the mapping that dsst fit writes, not {show(raw)}")
    if set(raw) != set(shapes):
        odd = listing(sorted(map(str, set(raw) ^ set(shapes))))
        raise InputProblem(f"its keys differ from those for {plant_has} in {odd}; {_CURE}")
    arrays = {}
    for key, shape in shapes.items():
        with at(key):
            values = read_matrix(raw[key], context, key)
            if values.squeeze().shape != np.empty(shape).squeeze().shape:
                needed = shape_of(np.empty(shape))
                raise InputProblem(
                    f"is {shape_of(values)}, and {plant_has} needs {needed}; {_CURE}"
                )
            arrays[key] = values = values.reshape(shape)
            if key in _POSITIVE and values.min() <= 0:
                raise InputProblem(f"has the entry {values.min():g}; all must be above 0")
            if key.endswith("scatter") and not _is_covariance(values):
                raise InputProblem(f"is not symmetric and positive definite; {_CURE}")
    return arrays


def _is_covariance(matrix: Array) -> bool:
    return bool(np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix)[0] > 0)


def resolution(log: Array) -> Array:
    """Return the decimal place to which most of each column's values are rounded, or else 0."""
    found = np.zeros(log.shape[1])
    for k, column in enumerate(log.T):
        values = np.unique(column[np.isfinite(column) & (column != 0)])
        if len(values) > 1:  # a frozen sensor shows no resolution
            places = values / _STEPS[:, None]
            whole = np.abs(places - np.rint(places)) <= 1e-13 * np.abs(places)  # but for binary
            found[k] = _STEPS[whole.mean(axis=1) > 0.5].max(initial=0.0)
    return found


def allowing_for_rounding(scenario: Scenario) -> Scenario:
    """Count it as noise if the log was saved with fewer decimals than the one that was fitted.

    A slow reading is rounded the same way for long, so its noise is raised to the largest error.
    """
    if scenario.detector is None or scenario.log is None:
        return scenario
    step = resolution(scenario.log)
    step[step <= 2 * scenario.detector["resolution"]] = 0
    scenario = replace(scenario, detector={**scenario.detector, "rounding": step / np.sqrt(12)})
    raised = np.flatnonzero(step / 2 > scenario.measurement_noise).tolist()
    if not raised or scenario.measurement_covariance is not None:
        return scenario
    names = [scenario.names["readings"][k] or f"reading {k + 1}" for k in raised]
    note = (
        "the log has fewer decimals than the one that was fitted, so the noise of these readings "
        f"is raised to half of their last digit: {listing(names)}"
    )
    noise = np.maximum(scenario.measurement_noise, step / 2)
    return replace(scenario, measurement_noise=noise, notes=(*scenario.notes, note))
