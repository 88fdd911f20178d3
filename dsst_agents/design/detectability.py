"""Sparse detectability, by the PBH test on each mode.

A mode stays observable until the nodes that remain all miss one of its eigenvectors. With one
eigenvector that is a count. With g of them it is a search over hyperplanes, each spanned by
g - 1 sensors; where those are too many, a sample of them bounds the answer from above, and
disjoint sets of nodes that each see the whole mode bound it from below.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from math import comb, inf

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.effort import SECOND
from dsst_agents.core.modes import Mode
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import SEEN, SEEN_IF_STABLE

_HYPERPLANES = 30_000  # the most that are tried for one mode; beyond this they are sampled
_SEARCH = 10 * SECOND  # operations for all modes together, which leaves the rest of `check` time
_BATCH = 4_000_000  # numbers held at once for the hyperplanes being tried, which bounds the memory
_PER_HYPERPLANE = 5e5  # operations that take as long as drawing one: 25 microseconds


@dataclass(frozen=True, eq=False)
class Weakness:
    """The smallest set of untrusted nodes whose loss makes one mode unobservable."""

    mode: Mode
    nodes: tuple[int, ...] | None  # None: the trusted nodes see the whole mode
    proven: float  # a proven lower bound on the size of that set
    sampled: int = 0  # hyperplanes tried, when not all were

    @property
    def count(self) -> float:
        return inf if self.nodes is None else len(self.nodes)


def by_node(sensors: Sequence[Sequence[int]], values: Array) -> Array:
    """Regroup an array with an entry per row of C as nodes x channels x ..., padded with zeros."""
    padded = np.zeros((len(sensors), max(1, *map(len, sensors)), *values.shape[1:]))
    for node, rows in enumerate(sensors):
        padded[node, : len(rows)] = values[list(rows)]
    return padded


def unit_rows(C: Array) -> Array:
    """Scale C's rows to norm one. A row that is mere rounding beside the others becomes zero."""
    sizes = np.linalg.norm(C, axis=-1, keepdims=True)
    return C / np.where(sizes > 1e-13 * sizes.max(initial=0.0), sizes, inf)


def weaknesses(modes: Sequence[Mode], C: Array, trusted: Array) -> list[Weakness]:
    """Find the weakness of each mode. `C` is nodes x channels x n, with unit rows."""
    announce("counting the sensors that see each mode")
    repeated = sum(mode.eigenvectors.shape[1] > 1 for mode in modes)
    return [_weakness(mode, C, trusted, _SEARCH / max(repeated, 1)) for mode in modes]


def _weakness(mode: Mode, C: Array, trusted: Array, operations: float) -> Weakness:
    threshold = SEEN_IF_STABLE if mode.stable else SEEN
    seen = C @ mode.eigenvectors
    open_directions = _kernel(seen[trusted].reshape(-1, seen.shape[2]), threshold)
    g = open_directions.shape[1]
    if g == 0:
        return Weakness(mode, None, inf)
    seen = np.where(trusted[:, None, None], 0, seen @ open_directions)
    rows = seen.reshape(-1, g)
    rows = rows[np.linalg.norm(rows, axis=1) > threshold]
    if _kernel(rows, threshold).size:
        return Weakness(mode, (), 0)

    rows = _distinct(rows)
    each = _PER_HYPERPLANE + 20 * (g**3 + seen.size)  # a complex QR, and a product with each row
    most = max(1, min(_HYPERPLANES, int(operations / each)))
    exact = comb(len(rows), g - 1) <= most
    best = np.ones(len(C), dtype=bool)
    for directions in _directions(rows, None if exact else most, len(seen) * seen.shape[1]):
        sees = (np.abs(seen @ directions.T) > threshold).any(axis=1)
        fewest = sees[:, np.argmin(sees.sum(axis=0))]
        if fewest.sum() < best.sum():
            best = fewest
    nodes = tuple(np.flatnonzero(best).tolist())
    proven = len(nodes) if exact else _disjoint_sets(seen, threshold)
    return Weakness(mode, nodes, proven, 0 if proven == len(nodes) else most)


def fewest_seeing(found: Sequence[Weakness]) -> int | None:
    """Return the fewest untrusted nodes whose loss hides a mode that is observable now."""
    return min((len(each.nodes) for each in found if each.nodes), default=None)


def _kernel(rows: Array, threshold: float) -> Array:
    g = rows.shape[1]
    _, values, right = np.linalg.svd(np.vstack([rows, np.zeros((g, g))]), full_matrices=False)
    return right[values <= threshold].conj().T


def _distinct(rows: Array) -> Array:
    """Keep one row of each set of parallel rows."""
    lead = np.argmax(np.abs(rows) > 0.5 * np.abs(rows).max(axis=1, keepdims=True), axis=1)
    scaled = rows / rows[np.arange(len(rows)), lead][:, None]
    return scaled[np.unique(scaled.round(10) + 0.0, axis=0, return_index=True)[1]]


def _directions(rows: Array, samples: int | None, readings: int) -> Iterator[Array]:
    """Yield batches of unit vectors orthogonal to g - 1 of the rows: all, or `samples` of them."""
    count, g = rows.shape
    if g == 1:
        yield np.ones((1, 1))
        return
    rng = np.random.default_rng(0)
    choices = (
        combinations(range(count), g - 1)
        if samples is None
        else (tuple(rng.choice(count, g - 1, replace=False)) for _ in range(samples))
    )
    yield np.eye(g)
    while batch := list(islice(choices, max(1, min(1000, _BATCH // (g * g + readings))))):
        spanning = rows[np.array(batch)].conj().transpose(0, 2, 1)
        yield np.linalg.qr(spanning, mode="complete")[0][:, :, -1]


def _disjoint_sets(seen: Array, threshold: float) -> int:
    """Count disjoint sets of nodes, picked greedily, that each see the whole mode."""
    free = np.ones(len(seen), dtype=bool)
    sets = 0
    while True:
        missing = np.eye(seen.shape[2])
        while missing.size:
            strength = np.abs(seen @ missing).max(axis=(1, 2)) * free
            node = int(np.argmax(strength))
            if strength[node] <= threshold:
                return sets
            free[node] = False
            missing = missing @ _kernel(seen[node] @ missing, threshold)
        sets += 1
