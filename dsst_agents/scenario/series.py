"""Tables with a row per tick."""

from typing import Any

from dsst_agents.packing import Array
from dsst_agents.scenario.matrices import read_matrix
from dsst_agents.scenario.problems import Context, Problem


def read_series(
    raw: Any, width: int, per: str, dt: float, context: Context, name: str, gaps: bool
) -> Array:
    values = read_matrix(raw, context, name, gaps)
    values = values.reshape(len(values), -1)
    if values.shape[1] != width:
        raise Problem(f"has {values.shape[1]} columns; give {width}, one per {per}")
    return values
