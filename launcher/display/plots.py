"""The numbers that the dashboard and the report plot: curves over time, and node positions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.reports import WORKING
from dsst_agents.recording.measures import distance, median_estimate

MOST_ROWS = 8  # rows of D in a plot of W, b or eta; the palette has that many colours
CEILING = 1e100  # an overflowed error is drawn here, so that it does not pass for a gap

ASPECT = 1.2  # the width of the drawing over its height


class Curves(NamedTuple):
    """The whole network, summarized as one value per tick."""

    error: Array  # the largest of any node; without the truth, the distance from the median
    bound: Array  # the largest finite one
    tracking: Array  # how many nodes are tracking or unverified
    reporting: Array  # how many nodes are not down


def network_curves(status: Array, estimate: Array, bound: Array, x: Array | None) -> Curves:
    """Reduce T x p statuses and bounds, T x p x n estimates and the T x n truth, if known."""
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


def as_readings(internals: Array, window_basis: Array) -> Array:
    """Reduce ... x rows x m internals to each row's value at the window's newest sample."""
    with np.errstate(all="ignore"):
        return internals[..., :MOST_ROWS, :] @ window_basis[-1]


def layout(p: int, edges: Sequence[Sequence[int]]) -> Array:
    """Return p x 2 node positions in [0, ASPECT] x [0, 1], the same every time. Edges count from 1.

    Stress majorization (Gansner, Koren and North) makes distances follow hop counts. Crowded nodes
    are then pushed apart, so that each can be seen and clicked. This runs inside the monitor, where
    networkx's layouts would take many seconds on a large network and still let nodes overlap.
    """
    if p == 1:
        return np.array([[ASPECT / 2, 0.5]])
    pairs = np.array(edges, int).reshape(-1, 2) - 1
    rounds = int(np.clip(2e7 / p**2, 25, 200))
    points = _fit(_majorize(_hops(p, pairs), rounds))
    gap = 0.85 / np.sqrt(p)
    if len(pairs):  # a ring or a chain keeps its shape
        gap = min(gap, np.median(np.abs(points[pairs[:, 0]] - points[pairs[:, 1]])))
    for _ in range(rounds):
        offsets = points[:, None] - points
        lengths = np.abs(offsets) + np.float32(1e-9)
        points = points + (offsets * (np.maximum(gap - lengths, 0) / lengths)).sum(axis=1) / 2
        points = points.real.clip(0, ASPECT) + 1j * points.imag.clip(0, 1)
    return np.column_stack([points.real, points.imag]).astype(float)


def _hops(p: int, pairs: Array) -> Array:
    """Count hops by breadth-first search from all nodes at once, with sets of sources as bits."""
    senders, receivers = np.concatenate([pairs, pairs[:, ::-1]]).T
    reached = np.packbits(np.eye(p, dtype=bool), axis=1)
    hops = np.zeros((p, p), np.float32)
    while True:
        hops += np.unpackbits(~reached, axis=1, count=p)
        before = reached.copy()
        np.bitwise_or.at(reached, receivers, before[senders])
        if np.array_equal(before, reached):
            return hops  # other components are one hop further than the furthest node


def _majorize(hops: Array, rounds: int) -> Array:
    """Return positions as complex numbers, starting from classical scaling on some pivots."""
    squares = hops[:, :: max(1, len(hops) // 50)] ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes = np.linalg.svd(centred, full_matrices=False)[0][:, :2] * hops.max() * len(hops) ** 0.5 / 3
    axes += np.random.default_rng(0).normal(0, 0.05, axes.shape)  # separates nodes that coincide
    points = (axes[:, 0] + 1j * axes[:, 1]).astype(np.complex64)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    for _ in range(rounds):
        offsets = points[:, None] - points
        wanted = points + offsets * (hops / (np.abs(offsets) + np.float32(1e-9)))
        points = 0.1 * points + 0.9 * (weights * wanted).sum(axis=1)
    return points


def _fit(points: Array) -> Array:
    """Lay the longest axis flat and fill the box, stretching the other axis at most by half."""
    points = points - points.mean()
    points = points * np.exp(-0.5j * np.angle((points**2).sum()))
    x, y = (each - (each.max() + each.min()) / 2 for each in (points.real, points.imag))
    across, up = ASPECT / max(np.ptp(x), 1e-9), 1 / max(np.ptp(y), 1e-9)
    fitted = x * min(across, 1.5 * up) + ASPECT / 2 + 1j * (y * min(up, 1.5 * across) + 0.5)
    return fitted.astype(np.complex64)
