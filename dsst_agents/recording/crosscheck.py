"""Compare each sensor with the others, by the model of a scenario's bias detector.

The detector may name a sensor that the filters still read. The estimate then follows the lie, and
the distance from it would understate the lie's size.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array


class Crosscheck(NamedTuple):
    residuals: Array  # T x m: each reading less what the others say; NaN where it is missing
    noise: Array  # m: the scale of an honest sensor's residual


def crosscheck(detector: Mapping[str, Any], y: Array, u: Array, named: Array) -> Crosscheck:
    """Predict each of T x m readings from the others that are finite and not `named`."""
    m = y.shape[1]
    centre, spread, scatter, ahead = (
        np.array(detector[key], float)
        for key in ("centre", "spread", "level_scatter", "prediction_scatter")
    )
    rounding = np.diag((np.array(detector["rounding"]) / spread[:m]) ** 2)
    scatter, ahead = scatter + rounding, ahead + rounding
    values = (np.hstack([y, u]) - centre) / spread
    errors = values[:, :m] - values[:, m:] @ np.reshape(detector.get("level", []), (m, -1)).T
    residuals = np.empty(y.shape)
    patterns, pattern = np.unique(np.isfinite(errors) & ~named, axis=0, return_inverse=True)
    for k, used in enumerate(patterns):
        ticks = pattern == k
        precision = np.linalg.inv(scatter[np.ix_(used, used)])
        pull = errors[np.ix_(ticks, used)] @ precision
        residuals[ticks] = errors[ticks] - pull @ scatter[used]
        residuals[np.ix_(ticks, used)] = pull / precision.diagonal()
    variance = sum(1 / np.linalg.inv(each).diagonal() for each in (scatter, ahead))
    return Crosscheck(residuals * spread[:m], np.sqrt(variance) * spread[:m])
