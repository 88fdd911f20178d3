"""How values, and the errors in them, move on over a number of ticks."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import EPS, SIGMAS, TINY
from dsst_agents.estimators.window.design import Design

_USELESS = 1e15  # data whose errors have grown by this factor says nothing


class Growth(NamedTuple):
    """What k ticks do to errors."""

    z: float  # the largest |F^j| for j <= k
    x: float  # the largest |A^j| for j <= k
    z_drift: float  # a radius for the process noise gathered, as all sensors together see it
    x_drift: float  # the same in the state
    entry_drift: Array | float  # and in each of its entries


def spectral_norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


class Dynamics:
    """Tables derived from the design alone, filled as they are needed."""

    def __init__(self, design: Design, metric: Array) -> None:
        self._design = design
        self._metric = metric @ design.to_tracked
        self._growth = [Growth(1.0, 1.0, 0.0, 0.0, 0.0)]
        self._F_power, self._A_power = np.eye(len(design.F)), np.eye(design.n)
        self._covariance = np.zeros((design.n, design.n))
        self.longest = 4 * len(design.clean) + 100 * (design.depth + 10)  # ticks data may last
        self.step_rounding = 4 * EPS * max(1.0, norm(design.F))
        # A row holds each channel's z, then the size of the windows in it, which does not move.
        channels = design.C.shape[1]
        self._shift = np.eye(channels * len(design.F) + 1)
        self._shift[:-1, :-1] = np.kron(np.eye(channels), design.F.T)
        self.shift = lru_cache(128)(lambda k: np.linalg.matrix_power(self._shift, k))
        self.power = lru_cache(16)(lambda k: np.linalg.matrix_power(design.A, k))

    def growth(self, k: int) -> Growth:
        design, table = self._design, self._growth
        while len(table) <= k:
            if max(table[-1].z, table[-1].x) > _USELESS:
                return Growth(math.inf, math.inf, math.inf, math.inf, math.inf)
            self._F_power = design.F @ self._F_power
            self._A_power = design.A @ self._A_power
            Q = design.A @ self._covariance @ design.A.T + np.diag(design.process_noise**2)
            self._covariance = Q
            seen = float(np.vdot(self._metric @ Q, self._metric))
            table.append(
                Growth(
                    max(table[-1].z, spectral_norm(self._F_power)),
                    max(table[-1].x, spectral_norm(self._A_power)),
                    (1 + SIGMAS) * math.sqrt(abs(seen)),
                    (1 + SIGMAS) * math.sqrt(Q.trace()),
                    SIGMAS * np.sqrt(np.abs(Q.diagonal())),
                )
            )
        return table[k]

    def usable(self, age: int) -> bool:
        return age <= self.longest and self.growth(age).z < _USELESS

    def hidden_radius(self, tick: int) -> float:
        design = self._design
        decayed = design.hidden_start * design.hidden_rate ** max(tick, 0)
        return decayed + design.hidden_floor + TINY
