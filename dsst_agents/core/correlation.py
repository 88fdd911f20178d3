"""A covariance matrix with each row at its own scale."""

import numpy as np

from dsst_agents.core.arrays import Array


def correlation_of(covariance: Array) -> Array:
    """Entry (i, j) over the standard deviations of i and j. A constant correlates with nothing."""
    deviations = np.sqrt(covariance.diagonal())
    deviations = np.where(deviations > 0, deviations, 1)
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return correlation
