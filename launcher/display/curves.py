"""The whole network as one value a tick, for the dashboard's plots and the report's."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.reports import WORKING
from dsst_agents.recording.measures import distance

MOST_ROWS = 8  # of D, in a plot of W, b or eta
CEILING = 1e100  # an overflowed error is drawn here, so that it does not pass for a gap


class Curves(NamedTuple):
    error: Array  # the largest of any node; without the truth, from the median estimate
    bound: Array  # the largest finite one
    tracking: Array  # how many nodes are, or are unverified
    reporting: Array  # how many are not down


def network_curves(status: Array, estimate: Array, bound: Array, x: Array | None) -> Curves:
    """From T x p statuses and bounds, T x p x n estimates, and the T x n truth if there is one."""
    tracking = np.isin(status, WORKING)
    reference = median_estimate(estimate, tracking) if x is None else x
    error = np.fmax.reduce(distance(estimate, reference[:, None]), axis=1)
    largest = np.fmax.reduce(np.where(np.isfinite(bound), bound, np.nan), axis=1)
    return Curves(
        np.minimum(error, CEILING),
        np.minimum(largest, CEILING),
        tracking.sum(axis=1),
        np.count_nonzero(status, axis=1),
    )


def median_estimate(estimate: Array, tracking: Array) -> Array:
    """T x n: over the tracking nodes, or else over all that have an estimate."""
    usable = np.isfinite(estimate).all(axis=2)
    voters = np.where((usable & tracking).any(axis=1, keepdims=True), usable & tracking, usable)
    ordered = np.sort(np.where(voters[:, :, None], estimate, np.nan), axis=1)  # NaN sorts last
    count, ticks = voters.sum(axis=1), np.arange(len(estimate))
    return ordered[ticks, (count - 1) // 2] / 2 + ordered[ticks, count // 2] / 2


def as_readings(internals: Array, window_basis: Array) -> Array:
    """From ... x rows x m to ... x rows: each row's entry for the window's newest sample."""
    with np.errstate(all="ignore"):
        return internals[..., :MOST_ROWS, :] @ window_basis[-1]
