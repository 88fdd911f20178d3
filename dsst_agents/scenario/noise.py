"""Reading `plant.noise`: process and measurement noise, and the errors of the sensors and model.

A covariance in a file is only right up to the digits that were written. Each test of one takes
every row at its own scale, so a sensor in pascals cannot hide a mistake among those in radians.
"""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array, correlation_of
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.matrices import one_or_each, read_matrix, read_vector, shape_of

Sensors = tuple[tuple[int, ...], ...]
_ROUNDING = 5e-3  # the relative error of an entry written with three significant digits
_DECIMALS = range(3, 11)  # decimals of formats such as %.4f; a number with fewer counts as exact
_ARITHMETIC = 1e-15  # computing a matrix leaves this share of its largest entry in place of a 0
_EXACT = 1e-13  # the error of eigh in an eigenvalue of a correlation matrix, per row


def read_noise(raw: object, n: int, sensors: Sensors, context: Context) -> dict[str, Any]:
    """Return the fields of a `Scenario` that describe noise."""
    given = validate(schema.Noise, {} if raw is None else raw)
    rows = sum(map(len, sensors))
    fields: dict[str, Any] = {"drift": given.drift}
    for key, count, per in (("measurement", rows, "row of C"), ("process", n, "state")):
        full, covariance = f"{key}_covariance", None
        if getattr(given, full) is None:
            with at(key):
                values = _sizes(getattr(given, key), "a standard deviation", context, key)
                by_state = key == "process"
                deviations = one_or_each(values, n, per) if by_state else _per_row(values, sensors)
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


def read_model_errors(raw: object, A: Array, context: Context) -> dict[str, Array | None]:
    """Return the fields of a `Scenario` that limit how far the plant is from the sampled `A`."""
    given = validate(schema.Noise, {} if raw is None else raw)
    with at("model"):
        model = _model_error(given.model, A, context)
    with at("disturbance"):
        if any(map(_is_percentage, as_list(given.disturbance))):
            raise InputProblem(
                "is in the state's own unit; give a number, or a percentage as model"
            )
        values = _sizes(given.disturbance, "the largest change", context, "disturbance")
        disturbance = one_or_each(values, len(A), "state")
    return {
        "model_error": model if model.any() else None,
        "disturbance": disturbance if disturbance.any() else None,
    }


def _model_error(raw: Any, A: Array, context: Context) -> Array:
    if _is_percentage(raw):
        return units.percentage(raw) * np.abs(A)
    values = read_matrix(raw, context, "model")
    if values.size > 1 and values.shape != A.shape:
        raise InputProblem(
            f"is {shape_of(np.atleast_2d(values))}, but A is {shape_of(A)}; give a matrix like A, "
            "one number for every entry, or a share of each entry, as in 0.1%"
        )
    if (values < 0).any():
        raise InputProblem(f"the largest error is 0 or more, not {values.min():g}")
    return np.broadcast_to(values, A.shape).copy()


def _is_percentage(raw: object) -> bool:
    return isinstance(raw, str) and raw.rstrip().endswith("%")


def _shares(raw: Any) -> Any:
    """Replace each percentage in a value or a list with its number."""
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
    """Return a number per row of C, given one for all, one per row or one per node."""
    owners = [node for _, node in sorted((r, i) for i, rows in enumerate(sensors) for r in rows)]
    if len(values) == len(sensors) != len(owners):
        values = values[owners]
    return one_or_each(values, len(owners), "row of C")


def read_covariance(raw: Any, size: int, per: str, context: Context, key: str) -> Array:
    """Read a symmetric, positive semi-definite matrix. Reading the result again changes no bit."""
    given = read_matrix(raw, context, key)
    matrix = np.atleast_2d(given)
    if matrix.shape != (size, size):
        cure = f"give {size} x {size}, a row and a column per {per}"
        if len(matrix) == 1 or matrix.shape[1] == 1:
            cure += f", or give standard deviations as {key.removesuffix('_covariance')}"
        raise InputProblem(f"is {shape_of(matrix)}; {cure}")
    slack = _slack(matrix)
    variances = np.diag(matrix)
    if (negative := variances < -_ARITHMETIC * abs(matrix).max()).any():
        row = int(negative.argmax())
        raise InputProblem(
            f"row {row + 1} has {variances[row]:g} on the diagonal; a variance is 0 or more"
        )
    matrix = _symmetric(matrix, slack)
    if _is_semidefinite(matrix):
        return matrix
    context.note(
        f"plant.noise.{key} is positive semi-definite only up to rounding, and was made exactly so"
    )
    return _repaired(matrix, slack)


def _slack(matrix: Array) -> Array:
    """Return how far rounding may have moved each entry."""
    largest = abs(matrix).max()
    floor = max(_ARITHMETIC * largest, np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        decimals = next((k for k in range(_DECIMALS.stop) if (matrix.round(k) == matrix).all()), 0)
    if decimals in _DECIMALS and largest >= 100 * 10.0**-decimals:  # three significant digits
        floor = max(floor, 0.499 * 10.0**-decimals)  # rounding moves by less than half a unit
    return np.asarray(np.maximum(_ROUNDING * abs(matrix), floor))


def _symmetric(matrix: Array, slack: Array) -> Array:
    deviations = np.sqrt(abs(np.diag(matrix)))
    # A correlation that should be 0 comes out of a computation with either sign.
    allowed = slack + slack.T + 1e-9 * np.outer(deviations, deviations)
    if (uneven := abs(matrix / 2 - matrix.T / 2) > allowed / 2).any():
        i, j = divmod(int(uneven.argmax()), len(matrix))
        raise InputProblem(
            f"is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g}, but row {j + 1}, "
            f"column {i + 1} is {matrix[j, i]:g}; give the whole covariance, not a triangle or "
            "a factor of it"
        )
    return np.where(matrix == matrix.T, matrix, matrix / 2 + matrix.T / 2)


def _is_semidefinite(matrix: Array) -> bool:
    noisy = np.diag(matrix) > 0
    if matrix[~noisy].any():
        return False
    with np.errstate(over="ignore"):
        correlations = correlation_of(matrix)
    if not np.isfinite(correlations).all():
        return False
    return bool((np.linalg.eigvalsh(correlations) >= -_EXACT * len(matrix)).all())


def _repaired(matrix: Array, slack: Array) -> Array:
    """Remove the matrix's negative eigenvalues, or refuse it if rounding cannot explain them.

    If M were within `slack` of a covariance, every v would have v'Mv >= -|v|' slack |v|. Rows are
    scaled by their slack, so that the repair falls on the entries that have the fewest digits.
    """
    used = np.flatnonzero(matrix.any(axis=0))
    block = np.ix_(used, used)
    scale = np.sqrt(np.diag(slack)[used])
    values, vectors = np.linalg.eigh(matrix[block] / scale / scale[:, None])
    weights = abs(vectors)
    explained = (weights * (slack[block] / scale / scale[:, None] @ weights)).sum(axis=0)
    if (wrong := values < -explained).any():
        worst = weights[:, wrong.argmax()]
        rows = (used[worst > worst.max() / 3] + 1).tolist()  # the rows that weigh most
        raise InputProblem(
            f"is not positive semi-definite: a combination of rows {listing(rows)} would have a "
            "negative variance; check their entries, with variances on the diagonal and not "
            "standard deviations, or write more digits"
        )
    factor = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    result = np.zeros_like(matrix)
    result[block] = factor @ factor.T
    return np.triu(result) + np.triu(result, 1).T
