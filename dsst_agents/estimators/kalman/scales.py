"""The sizes to which the rounding in equation (3) is proportional.

A state is *hidden* if no reading depends on it, at once or through other states: C and A have
exact zeros there. Its size, of which only `x0_limit` may be known, is never rounded into a
reading. So it has a scale of its own, and widens no test.
"""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array


class Scales(NamedTuple):
    """Powers of two above the largest state that is not hidden, and above the largest of all."""

    seen: float = 0.0
    hidden: float = 0.0


Scale = float | Scales  # a number stands for both


def hidden_states(A: Array, C: Array) -> Array:
    """N, Boolean: the states from which no path through the entries of A leads to a reading."""
    seen = new = (C != 0).any(axis=0)
    while new.any():
        new = (A[new] != 0).any(axis=0) & ~seen
        seen = seen | new
    return np.asarray(~seen)
