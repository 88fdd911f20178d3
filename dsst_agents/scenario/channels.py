"""How an input, known or not, enters a plant: through B into the state and through D into y."""

from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import limits
from dsst_agents.formats.problems import Context, InputProblem, at, counted
from dsst_agents.scenario.matrices import read_matrix, shape_of


def read_channels(
    raw_B: Any, raw_D: Any, n: int, rows: int, context: Context
) -> tuple[Array, Array]:
    """B (n x q) and D (rows x q). One that is omitted is zero, and without both q is 0."""
    B = D = None
    if raw_B is not None:
        with at("B"):
            B = read_matrix(raw_B, context, "B")
            B = B.reshape(-1, 1) if B.ndim == 1 and n > 1 else np.atleast_2d(B)
            if len(B) != n:
                cure = "transpose it" if B.shape[1] == n else "give it a row per state"
                raise InputProblem(f"B has {counted(len(B), 'row')} but A is {n} x {n}; {cure}")
            _check_width(B)
    if raw_D is not None:
        with at("D"):
            D = _feedthrough(read_matrix(raw_D, context, "D"), rows, B)
    if B is None:
        B = np.zeros((n, 0 if D is None else D.shape[1]))
    return B, np.zeros((rows, B.shape[1])) if D is None else D


def _feedthrough(D: Array, rows: int, B: Array | None) -> Array | None:
    if D.size == 1 and not D.any():  # as in ss(A, B, C, 0)
        return None
    D = D.reshape(-1, 1) if D.ndim == 1 and rows > 1 else np.atleast_2d(D)
    if B is None:
        if len(D) != rows:
            cure = "transpose it" if D.shape[1] == rows else "give it a row per row of C"
            raise InputProblem(f"D has {counted(len(D), 'row')} but C has {rows}; {cure}")
    elif D.shape != (shape := (rows, B.shape[1])):
        cure = "transpose it" if D.T.shape == shape else f"give {rows} x {shape[1]}, or 0 for none"
        raise InputProblem(
            f"D is {shape_of(D)}, but C has {counted(rows, 'row')} and B has "
            f"{counted(shape[1], 'column')}; {cure}"
        )
    _check_width(D)
    return D


def _check_width(matrix: Array) -> None:
    if matrix.shape[1] > limits.STATES:
        raise InputProblem(f"{matrix.shape[1]:,} inputs are above the limit of {limits.STATES:,}")


def sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The exact discretization, with the input held over each tick."""
    from scipy.linalg import expm

    n, q = B.shape
    with np.errstate(all="ignore"):
        joint = np.block([[A, B], [np.zeros((q, n + q))]]) * dt
        joint = expm(joint) if np.abs(joint).max() < 1e30 else joint * np.nan
    if not np.isfinite(joint).all():
        raise InputProblem(f"sampling A at {dt:g} s overflows; check its units, or lower dt", "dt")
    return joint[:n, :n].copy(), joint[:n, n:].copy()
