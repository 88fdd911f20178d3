"""Secure state reconstruction from raw measurements, with no network."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array, Modal, block_norms
from dsst_agents.core.tolerances import EPS, HUGE, SIGMAS, TINY
from dsst_agents.errors import InputError, Unsolvable
from dsst_agents.ssr.certificate import certify
from dsst_agents.ssr.problem import Data, Problem
from dsst_agents.ssr.search import finish, search, trim

# The rounding error allowed per step and per term. It is generous, as Y was computed elsewhere.
_ROUNDING = 32 * EPS


class Reconstruction:
    """The state that `reconstruct` found, with the sensors that lie and a bound on the error.

    Attributes
    ----------
    state : array
        The state at the first sample. What the honest sensors cannot see of it is zero.
    attacked : list of int
        The sensors that disagree with it, sorted and numbered from 1.
    bound : float
        A bound on the error's 2-norm, if at most `max_attacked` sensors lie. It is infinite when
        another state might explain the data too. It is computed on first use.
    """

    def __init__(self, state: Array, attacked: list[int], bound: Callable[[], float]) -> None:
        self.state = state
        self.attacked = attacked
        self._bound = bound

    @cached_property
    def bound(self) -> float:
        return self._bound()

    def __repr__(self) -> str:
        return f"Reconstruction(state={self.state!r}, attacked={self.attacked})"


def reconstruct(
    A: ArrayLike, C: ArrayLike, Y: ArrayLike, max_attacked: int, *, noise: ArrayLike = 0.0
) -> Reconstruction:
    """Find the state of x[t+1] = A x[t], y = C x although some sensors lie.

    Parameters
    ----------
    A, C : array_like, n x n and p x n
    Y : array_like, p x N
        A row of consecutive samples for each sensor. A row that is not finite counts as attacked.
    max_attacked : int
        The number of sensors that may lie.
    noise : float, or one for each sensor
        The standard deviation of the measurement noise.

    Returns
    -------
    Reconstruction

    Raises
    ------
    Unsolvable
        If no attack on `max_attacked` sensors explains the data.

    Examples
    --------
    >>> result = reconstruct([[1.0]], [[1], [1], [1]], [[2, 2], [7, 9], [2, 2]], max_attacked=1)
    >>> result.state.round(9).tolist(), result.attacked
    ([2.0], [2])
    """
    A, C, Y, sigma = _checked(A, C, Y, max_attacked, noise)
    p, N = Y.shape
    n = len(A)
    T = np.empty((p, N, n))
    T[:, 0] = C
    with np.errstate(all="ignore"):
        for k in range(1, N):
            T[:, k] = T[:, k - 1] @ A
        if not np.abs(T).max() <= HUGE:
            raise InputError(f"A grows beyond {HUGE:g} over the {N} samples of Y; pass fewer")
        usable = np.flatnonzero((np.abs(Y) <= HUGE).all(axis=1))
        s = max_attacked - (p - len(usable))
        T, Y, sigma = T[usable], Y[usable], sigma[usable]
        problem = Problem(T, s, np.zeros(len(T), dtype=bool), lambda: _modal(A))
        # Y was rounded at each step of the plant, in proportion to its whole state.
        rounding = _ROUNDING * (N + n)
        of_window = rounding * block_norms(Y) + TINY
        of_state = of_window
        if len(T):
            of_state = rounding * (problem.strengths + np.median(problem.strengths))
        measurement_noise = (math.sqrt(N) + SIGMAS) * sigma
        data = Data(w=Y, radius=of_window + measurement_noise, rounding=of_state)
        solution = finish(search(problem, data)) if s >= 0 and len(T) else None
        if solution is None:
            raise Unsolvable(
                f"no attack on {max_attacked} sensors explains Y; more of them lie, the model is "
                "wrong, or the samples are noisy and `noise` does not say so"
            )
        best = trim(problem, data, solution)
    kept = problem.fit(best.excluded).kept

    def bound() -> float:
        certificate = certify(problem, kept, s, [np.eye(n)], sigma)
        if certificate is None:
            return math.inf
        errors = best.residuals + of_window + of_state * best.size
        (norm,), _ = certificate.bounds(errors, amplification=1.0)
        return norm

    attacked = sorted(set(range(1, p + 1)) - set((usable[kept] + 1).tolist()))
    return Reconstruction(best.state, attacked, bound)


def _modal(A: Array) -> Modal:
    from dsst_agents.core.modes import find_modes, modal_coordinates

    return modal_coordinates(find_modes(A), np.eye(len(A)))


def _checked(
    A: ArrayLike, C: ArrayLike, Y: ArrayLike, s: int, noise: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    A, C, Y = _matrix("A", A), _matrix("C", C), _matrix("Y", Y)
    if A.shape[0] != A.shape[1]:
        raise InputError(f"A must be square, but is {A.shape[0]} x {A.shape[1]}")
    if C.shape[1] != len(A):
        raise InputError(f"C has {C.shape[1]} columns but A is {len(A)} x {len(A)}")
    if len(Y) != len(C):
        raise InputError(f"Y has {len(Y)} rows but C has {len(C)}; give Y a row for each sensor")
    for name, matrix in (("A", A), ("C", C)):
        if not np.isfinite(matrix).all():
            raise InputError(f"{name} holds NaN or infinity")
    if not isinstance(s, int | np.integer) or not 0 <= s <= len(C):
        raise InputError(f"max_attacked must be a whole number from 0 to {len(C)}, not {s!r}")
    sigma = np.asarray(noise, dtype=float)
    if sigma.shape not in ((), (len(C),)) or not (np.isfinite(sigma) & (sigma >= 0)).all():
        raise InputError(f"noise must be one standard deviation, or {len(C)} of them")
    return A, C, Y, np.broadcast_to(sigma, len(C))


def _matrix(name: str, values: ArrayLike) -> Array:
    try:
        matrix = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if matrix.ndim == 2 and matrix.size and matrix.dtype.kind in "biuf":
            return matrix.astype(float, copy=False)
    except ValueError:
        pass
    raise InputError(f"{name} must be a matrix of real numbers, with rows of equal length")
