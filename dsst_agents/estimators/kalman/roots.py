"""Covariances held as roots, P = S S'.

A prior of 1e6 beside a noise of 1e-6 is beyond float64 once it is squared, so sums of covariances
are formed from their roots.
"""

from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS

_lower = lru_cache(16)(partial(np.tri, dtype=bool))


def square_root(*factors: Array) -> Array:
    """A lower triangular S with S S' = sum of F F', for factors F of shape (..., N, any)."""
    ends = list(accumulate(factor.shape[-1] for factor in factors))
    wide = np.empty((*max((factor.shape[:-1] for factor in factors), key=len), ends[-1]))
    for factor, end in zip(factors, ends, strict=True):
        wide[..., end - factor.shape[-1] : end] = factor
    packed: Any = np.linalg.qr(wide.mT, mode="raw")[0]  # R', with reflectors above the diagonal
    count = min(packed.shape[-2:])
    return np.where(_lower(packed.shape[-2], count), packed[..., :count], 0.0)


def covering_root(covariances: Array) -> Array:
    """A root of a matrix that is no smaller than any of a stack of them, in any direction."""
    cover = np.zeros(covariances.shape[1:])
    for covariance in covariances:
        values, vectors = np.linalg.eigh(covariance - cover)
        cover += (vectors * values.clip(min=0)) @ vectors.T
    values, vectors = np.linalg.eigh(cover)
    rounding = len(cover) * EPS * max(1.0, values[-1])  # the most that eigh moves an eigenvalue
    return vectors * np.sqrt(values.clip(min=0) + rounding)
