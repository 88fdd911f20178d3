"""The array type, and the norms that hot loops use."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsst_agents.core.tolerances import TINY

Array = NDArray[Any]


class Modal(NamedTuple):
    """Coordinates in which A is block diagonal, with one block per eigenvalue."""

    basis: Array
    inverse: Array
    blocks: list[slice]


def norm(values: Array) -> float:
    """The 2-norm of all entries, without the overhead of numpy.linalg.norm."""
    return math.sqrt(np.vdot(values, values))


def block_norms(blocks: Array) -> Array:
    """The 2-norm of each row."""
    return np.sqrt(np.vecdot(blocks, blocks))


def rms(values: Array) -> Array:
    """The root mean square of the finite values over the first axis; 0 if there are none."""
    known = np.isfinite(values)
    scale = np.where(known, np.abs(values), 0).max(axis=0, initial=0.0) + TINY
    squares = np.where(known, values / scale, 0) ** 2
    return scale * np.sqrt(squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
