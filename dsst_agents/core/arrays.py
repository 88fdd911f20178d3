"""The array type, and the norms that hot loops use."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
