"""A covariance matrix as a file holds one: right up to the digits that were written.

Every test takes each row at its own scale, so a sensor in pascals does not hide a mistake
among sensors in radians.
"""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array, correlation_of
from dsst_agents.formats.problems import Context, InputProblem, listing
from dsst_agents.scenario.matrices import read_matrix, shape_of

_ROUNDING = 5e-3  # of an entry that was written with three significant digits
_DECIMALS = range(3, 11)  # of formats such as %.4f. With fewer, a number is taken as meant
_ARITHMETIC = 1e-15  # of the largest entry: what computing the matrix leaves where 0 belongs
_EXACT = 1e-13  # per row: an eigenvalue of the correlations this far below 0 is eigh's own error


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
