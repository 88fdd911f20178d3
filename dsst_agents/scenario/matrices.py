"""Matrices as a scenario gives them."""

from typing import Any

import numpy as np

from dsst_agents.packing import Array
from dsst_agents.scenario.problems import Context, Problem


def shape_of(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))


def read_matrix(raw: Any, context: Context, name: str, gaps: bool = False) -> Array:
    try:
        matrix = np.array(raw, float, ndmin=1)
    except (TypeError, ValueError):
        raise Problem("expected a list of rows of numbers") from None
    if not gaps and not np.isfinite(matrix).all():
        raise Problem("every entry must be a finite number")
    return matrix


def read_vector(raw: Any, context: Context, name: str) -> Array:
    return read_matrix(raw, context, name).ravel()
