"""Which sensors check each other, from the partial correlations of their slow errors."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from dsst_agents.core.arrays import Array, correlation_of

_HELPS = 0.2  # a sensor checks another if it explains this share of what is left of its variance
_MOST_CHECKS = 4  # that are listed for a sensor
# A bias of twice the threshold, 7 standard deviations, on one of two sensors with the partial
# correlation r leaves 49 (1 - r^2) / 2 nats against the other. Above this r that rules nothing out.
_ALIKE = 0.87


def checked_by(scatter: Array) -> list[list[int]]:
    """Return for each reading the others that predict it, the best first, by forward selection."""
    found = []
    for i in range(len(scatter)):
        rest, others = correlation_of(scatter), list[int]()
        while len(others) < _MOST_CHECKS:
            explained = rest[i] ** 2 / (rest[i, i] * rest.diagonal()).clip(min=1e-300)
            explained[[i, *others]] = 0
            if explained[j := int(explained.argmax())] < _HELPS:
                break
            others.append(j)
            rest = rest - np.outer(rest[j], rest[j]) / rest[j, j]
        found.append(others)
    return found


def groups(scatter: Array) -> list[list[int]]:
    """Return the groups of readings in which a lasting bias on one looks like one on another."""
    alike = np.abs(correlation_of(np.linalg.inv(scatter))) > _ALIKE
    count, group = connected_components(alike, directed=False)
    members = (np.flatnonzero(group == k).tolist() for k in range(count))
    return [each for each in members if len(each) > 1]
