"""What a hole in a stream of signed samples adds to a filter's error.

Equation (8) takes it that the samples which arrive were not chosen by their noise. But a captured
relay that is a sensor's only way to a node sees each sample before it passes it on. It can end the
stream where the noise so far has pushed the filter furthest, and do so again and again.

Had the filter also read the samples that the relay saw and held back, it would have no bias. So
the bias is at most the correction that those would have made. With P = S S', and O the rows that
map the state to those samples over their standard deviations, that correction has the covariance

    E E' = P O' (I + O P O')^-1 O P                                                      (17)

The bias is taken to lie in the ellipsoid kappa sqrt(h) E, for h holes at one tick. That is added
to D of (8), so the bound and every test allow for it until the filters have forgotten it.
"""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.bank import Bank, Filters
from dsst_agents.estimators.kalman.roots import size_in, square_root, transition
from dsst_agents.estimators.kalman.system import System

# Kappa. The largest of a hundred normal variables is below this on average, and a relay that waits
# for a better moment than that passes on enough samples to outweigh what it gains.
_SELECTED = 3.0
_FOLLOWED = 64  # ticks of O; further ones count as repeats, so that no power of A overflows


class Holes(NamedTuple):
    """The streams that were given up at one tick, after some of their samples had been read."""

    sources: tuple[int, ...]
    unseen: int  # the most ticks that a relay can have seen of them beyond the hole


def after_holes(system: System, bank: Bank, subsets: Array, holes: Holes) -> Bank:
    """Widen the filters whose `subsets` have these sources, and begin their means again."""
    sources = np.isin(np.arange(len(system.sources)), holes.sources)
    readings = system.by_reading(sources)
    uncertainty = bank.filters().uncertainty
    bias = _correction_root(system, bank, uncertainty.root, readings, holes.unseen)
    counts = (subsets & sources).sum(axis=1)
    bias *= _SELECTED * np.sqrt(counts)[:, None, None]
    widened = uncertainty.plus_bounded(bias, size_in(system.design.units))
    return bank.replacing(counts > 0, Filters(bank.X, widened), bank.means).forgetting(readings)


def _correction_root(system: System, bank: Bank, S: Array, readings: Array, ticks: int) -> Array:
    """Return E of (17) for K filters, and `ticks` samples of these readings."""
    variance = system.noise(bank.scale).variance[readings]
    rows = system.C[readings] @ system.A / np.sqrt(variance)[:, None]
    followed = min(ticks, _FOLLOWED)
    # O'O is a sum of the same form as the process noise of (4), with A' for A.
    first = square_root(rows.T, np.zeros(system.A.shape))
    root = transition(system.A.T, first, followed).noise_root * math.sqrt(ticks / followed)
    _, sizes, axes = np.linalg.svd(root.T @ S)
    return S @ axes.mT * (sizes / np.hypot(1, sizes))[:, None, :]
