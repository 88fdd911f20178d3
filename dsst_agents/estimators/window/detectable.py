"""The paper's sparse detectability with respect to a matrix D that the user gives.

The plant is k-sparse detectable with respect to D if, for every set K of k untrusted sensors and
every mode that does not decay, with eigenvectors V,

    P_K D C V has full column rank,

where P_K projects off the range of D's columns K. That is the PBH test of (A, L D C).
"""

from collections.abc import Sequence
from itertools import combinations, islice
from math import comb
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.modes import Mode
from dsst_agents.core.tolerances import SEEN, TINY
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.minimisation import directions, projectors

_OPERATIONS = 2e9  # for all sets of one size: a few seconds
_PER_SET = 2e4  # those that take as long as drawing a set and projecting off it
_BATCH = 2_000_000  # numbers that are held at once


class Blindness(NamedTuple):
    """Lies at these nodes, from 0, can hide the mode."""

    nodes: list[int]
    mode: Mode


class Finding(NamedTuple):
    blindness: Blindness | None
    tried: int
    sets: int  # all that there are


class Detectability:
    def __init__(self, design: Design, modes: Sequence[Mode]) -> None:
        assert design.compression is not None
        # Scaling a row of D changes no rank, and lets one threshold serve for all.
        D = design.compression * (design.channels > 0)
        self._D = D = D / (np.linalg.norm(D, axis=1, keepdims=True) + TINY)
        self._untrusted = ~design.trusted
        self._lies = directions(D[:, self._untrusted])
        self._modes = modes
        scale = np.linalg.norm(np.abs(D) @ np.linalg.norm(design.C, axis=(1, 2))) + TINY
        self._seen = [np.tensordot(D, design.C @ mode.eigenvectors, 1) / scale for mode in modes]

    def test(self, k: int) -> Finding:
        """Every set of k sensors, or a sample of them if they are too many."""
        v, count = self._lies.shape
        k = min(k, count)
        each = v * (v + k) + sum(v * seen.size for seen in self._seen)
        sets = comb(count, k)
        tried = min(sets, max(1, int(_OPERATIONS / (_PER_SET + 10 * each))))
        rng = np.random.default_rng(0)
        drawn = (tuple(rng.choice(count, k, replace=False)) for _ in range(tried))
        supports = combinations(range(count), k) if tried == sets else drawn
        while batch := list(islice(supports, max(1, _BATCH // each))):
            P = projectors(self._lies, np.array(batch, int))
            for mode, seen in zip(self._modes, self._seen, strict=True):
                left = np.tensordot(P, seen, 1).reshape(len(P), -1, seen.shape[2])
                ranks = (np.linalg.svd(left, compute_uv=False) > SEEN).sum(axis=1)
                if ranks.min() < seen.shape[2]:
                    return Finding(Blindness(self._nodes(batch[ranks.argmin()]), mode), tried, sets)
        return Finding(None, tried, sets)

    def index(self) -> int | None:
        """The largest such k; -1 if there is none, and None if it takes too many sets to tell."""
        for k in range(self._lies.shape[1] + 1):
            found = self.test(k)
            if found.blindness:
                return k - 1
            if found.tried < found.sets:
                return None
        return int((self._untrusted & self._D.any(axis=0)).sum())

    def _nodes(self, support: tuple[int, ...]) -> list[int]:
        """A node for each of these directions."""
        unit = self._D * self._untrusted / (np.linalg.norm(self._D, axis=0) + TINY)
        along: Array = np.abs(self._lies.T[list(support)] @ unit)
        return sorted(int(row.argmax()) for row in along)
