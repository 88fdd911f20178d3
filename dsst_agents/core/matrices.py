"""Properties of a plant's matrices that both estimators need at a node, without scipy."""

import numpy as np

from dsst_agents.core.arrays import Array


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def hidden_states(A: Array, C: Array) -> Array:
    """Flag the structurally unobservable states: no path through the entries of A leads to C."""
    seen = new = (C != 0).any(axis=0)
    while new.any():
        new = (A[new] != 0).any(axis=0) & ~seen
        seen = seen | new
    return np.asarray(~seen)
