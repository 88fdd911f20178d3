"""`plant.noise`: the random errors of the plant and its sensors, and the sensors' constant ones."""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array, correlation_of
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.matrices import read_matrix, read_vector, shape_of

Sensors = tuple[tuple[int, ...], ...]
_ROUNDING = 5e-3  # of an entry that was written with three significant digits
_DECIMALS = range(3, 11)  # of formats such as %.4f. With fewer, a number is taken as meant
_ARITHMETIC = 1e-15  # of the largest entry: what computing the matrix leaves where 0 belongs
_EXACT = 1e-13  # per row: an eigenvalue of the correlations this far below 0 is eigh's own error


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


def read_covariance(raw: Any, size: int, per: str, context: Context, key: str) -> Array:
    """A symmetric, positive semi-definite size x size matrix. Reading the result changes no bit.

    `key` is measurement_covariance or process_covariance.
    """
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
    """How far rounding may have moved each entry."""
    largest = abs(matrix).max()
    floor = max(_ARITHMETIC * largest, np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        decimals = next((k for k in range(_DECIMALS.stop) if (matrix.round(k) == matrix).all()), 0)
    if decimals in _DECIMALS and largest >= 100 * 10.0**-decimals:  # it has its three digits
        floor = max(floor, 0.499 * 10.0**-decimals)  # short of a tie, which no rounding leaves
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
    """The matrix without its negative eigenvalues, if rounding explains them.

    Were M within `slack` of a covariance, every v would have v'Mv >= -|v|' slack |v|. Rows are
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
        rows = (used[worst > worst.max() / 3] + 1).tolist()  # those that carry most of it
        raise InputProblem(
            f"is not positive semi-definite: a combination of rows {listing(rows)} would have a "
            "negative variance; check their entries, with variances on the diagonal and not "
            "standard deviations, or write more digits"
        )
    factor = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    result = np.zeros_like(matrix)
    result[block] = factor @ factor.T
    return np.triu(result) + np.triu(result, 1).T
