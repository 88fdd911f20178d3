"""The array type, and small functions of arrays. Some are cheaper than numpy's within a tick."""

import math
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy import sqrt, vdot, vecdot
from numpy.typing import NDArray

from dsst_agents.core.tolerances import TINY

Array = NDArray[Any]


class Modal(NamedTuple):
    """Coordinates in which A is block diagonal, with one block per eigenvalue."""

    basis: Array
    inverse: Array
    blocks: list[slice]


def norm(values: Array) -> float:
    """Return the 2-norm of all entries, without the overhead of numpy.linalg.norm."""
    return math.sqrt(vdot(values, values))


def block_norms(blocks: Array) -> Array:
    """Return the 2-norm of each row."""
    return sqrt(vecdot(blocks, blocks))


def some(flags: Array) -> bool:
    """Return `flags.any()` for a Boolean array, at a tenth of its cost."""
    return 1 in flags.tobytes()


def every(flags: Array) -> bool:
    """Return `flags.all()` for a Boolean array, as cheaply as `some`."""
    return 0 not in flags.tobytes()


def largest(values: Array) -> float:
    """Return `values.max()` cheaply, or 0 if there are no values. Any NaN makes it NaN."""
    return values.item(values.argmax()) if values.size else 0.0


def places_of(lengths: Iterable[int]) -> list[slice]:
    """Return the slice that each part occupies when parts of these lengths are concatenated."""
    ends = list(accumulate(lengths))
    return list(map(slice, [0, *ends], ends))


def rms(values: Array) -> Array:
    """Return the root mean square of the finite values over the first axis, or 0 if none are."""
    known = np.isfinite(values)
    scale = np.where(known, np.abs(values), 0).max(axis=0, initial=0.0) + TINY
    squares = np.where(known, values / scale, 0) ** 2
    return scale * np.sqrt(squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def correlation_of(covariance: Array) -> Array:
    """Return the correlation matrix. A variable with zero variance correlates with no other."""
    deviations = np.sqrt(covariance.diagonal())
    deviations = np.where(deviations > 0, deviations, 1)
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return correlation


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def hidden_states(A: Array, C: Array) -> Array:
    """Flag the structurally unobservable states: no path through the entries of A leads to C."""
    seen = new = (C != 0).any(axis=0)
    while new.any():
        new = (A[new] != 0).any(axis=0) & ~seen
        seen = seen | new
    return np.asarray(~seen)
