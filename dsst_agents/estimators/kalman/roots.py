"""Covariances held as roots, P = S S'.

A prior of 1e6 beside a noise of 1e-6 is beyond float64 once it is squared, so sums of covariances
are formed from their roots.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS


def square_root(*factors: Array) -> Array:
    """A lower triangular S with S S' = sum of F F', for factors F of shape (..., N, any)."""
    ends = list(accumulate(factor.shape[-1] for factor in factors))
    wide = np.empty((*max((factor.shape[:-1] for factor in factors), key=len), ends[-1]))
    for factor, end in zip(factors, ends, strict=True):
        wide[..., end - factor.shape[-1] : end] = factor
    triangle: Any = np.linalg.qr(wide.mT, mode="r")
    return triangle.mT


def covering_root(covariances: Array) -> Array:
    """A root of a matrix that is no smaller than any of a stack of them, in any direction."""
    cover = np.zeros(covariances.shape[1:])
    for covariance in covariances:
        values, vectors = np.linalg.eigh(covariance - cover)
        cover += (vectors * values.clip(min=0)) @ vectors.T
    values, vectors = np.linalg.eigh(cover)
    rounding = len(cover) * EPS * max(1.0, values[-1])  # the most that eigh moves an eigenvalue
    return vectors * np.sqrt(values.clip(min=0) + rounding)
