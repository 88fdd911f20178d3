"""The subsets of the sensors, such that any s liars miss at least one.

The untrusted sources are dealt into G groups, and each subset leaves out s of the groups. Liars
are in s groups at most, so one subset has none. There are C(G, s) subsets, each with the share
1 - s / G of the sensors: more groups give a tighter bound, for more work. With a group for each
source, these are all the ways to leave out s.
"""

from collections.abc import Callable
from itertools import combinations
from math import comb

import numpy as np

from dsst_agents.core.arrays import Array

MOST_FILTERS = 2000  # where fewer do not keep every mode in sight; a tick then takes 0.1 s or more
_FEWEST = 16  # filters that any plant may have: enough for G = 6 at s = 2
_BUDGET = 300.0  # microseconds for a step of all filters, as `affordable` reckons it
# With at most 4 s sources, groups can leave a filter as few as s to read, which may all lie. So all
# the subsets are then taken, if they are at most this many times too many.
_UNGROUPED = 4
_OVERHEAD = 10  # microseconds for a step of the smallest filter
_PER_OPERATION = 4e-3  # microseconds more for each of its (m + 3N) N^2 operations
_UNSEEN = 1e-300  # keeps the shares in a mode that no source sees at zero


def affordable(states: int, readings: int) -> int:
    """How many filters keep a step cheap. One's step is a QR of m + N rows and one of 2N."""
    operations = (readings + 3 * states) * states**2
    return max(_FEWEST, int(_BUDGET / (_OVERHEAD + _PER_OPERATION * operations)))


def group_count(sources: int, s: int, filters: int) -> int:
    """The most groups that make about that many subsets, and at least s + 1 if there can be."""
    if sources <= 4 * s and comb(sources, s) <= _UNGROUPED * filters:
        return sources
    groups = min(s + 1, sources)
    while groups < sources and comb(groups + 1, s) <= filters:
        groups += 1
    return groups


def choose_subsets(
    strength: Array, trusted: Array, s: int, filters: int, suffices: Callable[[Array], bool]
) -> tuple[Array, bool]:
    """Subsets x sources, with the full set first; and whether `suffices` accepts them.

    `strength` (sources x modes) is how well each source sees each mode. The family is the largest
    with at most `filters` subsets, or the next that suffices.
    """
    count = int((~trusted).sum())
    s = min(s, count)
    if s == 0:
        everyone = np.ones((1, len(trusted)), bool)
        return everyone, suffices(everyone)
    groups = group_count(count, s, filters)
    first = subsets = _subsets(_deal(strength, trusted, groups), groups, s)
    while not suffices(subsets):
        if groups == count or comb(groups + 1, s) > MOST_FILTERS:
            return first, False
        groups += 1
        subsets = _subsets(_deal(strength, trusted, groups), groups, s)
    return subsets, True


def _subsets(group: Array, groups: int, s: int) -> Array:
    return np.array([~np.isin(group, out) for out in [(), *combinations(range(groups), s)]])


def _deal(strength: Array, trusted: Array, groups: int) -> Array:
    """Each source's group, -1 if it is trusted. Sources that see the same modes are kept apart."""
    share = strength / (strength.sum(axis=0) + _UNSEEN)
    group = np.full(len(trusted), -1)
    sizes = np.zeros(groups, int)
    load = np.zeros((groups, share.shape[1]))
    for source in np.argsort(-share.max(axis=1), kind="stable"):
        if not trusted[source]:
            # Rounds keep the groups equal in size, and none empty.
            crowding = np.where(sizes == sizes.min(), load @ share[source], np.inf)
            group[source] = chosen = int(np.argmin(crowding))
            load[chosen] += share[source]
            sizes[chosen] += 1
    return group
