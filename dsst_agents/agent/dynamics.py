"""How values, and the errors in them, move on over a number of ticks."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsst_agents.design.model import Design
from dsst_agents.inputs import Input
from dsst_agents.packing import Array
from dsst_agents.ssr.problem import EPS, SIGMAS, norm

_USELESS = 1e15  # data whose errors have grown by this factor says nothing


class Growth(NamedTuple):
    """What k ticks do to errors."""

    z: float  # the largest |F^j| for j <= k
    x: float  # the largest |A^j| for j <= k
    z_drift: float  # a radius for the process noise gathered, as all sensors together see it
    x_drift: float  # the same in the state


def spectral_norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


class Forced:
    """The response of x[t+1] = A x[t] + B u[t] from x[0] = 0, followed forwards."""

    def __init__(self, A: Array, B: Array, signal: Input) -> None:
        self._A, self._B, self._signal = A, B, signal
        self._tick, self._state = 0, np.zeros(len(A))

    def at(self, tick: int) -> Array:
        if tick < self._tick:
            self._tick, self._state = 0, np.zeros(len(self._A))
        while self._tick < tick:
            stop = min(tick, self._tick + 4096)
            for push in self._signal.between(self._tick, stop) @ self._B.T:
                self._state = self._A @ self._state + push
            self._tick = stop
        return self._state


class Dynamics:
    """Tables derived from the design alone, filled as they are needed."""

    def __init__(self, design: Design, metric: Array) -> None:
        self._design = design
        self._metric = metric @ design.to_tracked
        self._growth = [Growth(1.0, 1.0, 0.0, 0.0)]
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

        self.signal = Input(design.input, design.dt) if design.input else None
        self._reach = design.B[None]  # A^k B
        self.response = lru_cache(64)(self._response)
        self.push = lru_cache(8)(self._push)
        self._hidden = None
        if self.signal and design.hidden_start:
            onto = np.eye(design.n) - design.from_tracked @ design.to_tracked
            self._hidden = Forced(onto @ design.A @ onto, onto @ design.B, self.signal)

    def growth(self, k: int) -> Growth:
        design, table = self._design, self._growth
        while len(table) <= k:
            if max(table[-1].z, table[-1].x) > _USELESS:
                return Growth(math.inf, math.inf, math.inf, math.inf)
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
                )
            )
        return table[k]

    def usable(self, age: int) -> bool:
        return age <= self.longest and self.growth(age).z < _USELESS

    def impulse_response(self, length: int) -> Array:
        """A^k B for k below `length`."""
        while len(self._reach) < length:
            self._reach = np.concatenate([self._reach, self.power(len(self._reach)) @ self._reach])
        return self._reach[:length]

    def _response(self, start: int, stop: int) -> Array:
        """What the input adds to the state between two ticks."""
        if self.signal is None or stop <= start:
            return np.zeros(self._design.n)
        u = self.signal.between(start, stop)
        return np.tensordot(self.impulse_response(stop - start), u[::-1], ([0, 2], [0, 1]))

    def _push(self, start: int, stop: int) -> float:
        """The sum of |B u| between two ticks, or more: the size of what the input has rounded."""
        if self.signal is None:
            return 0.0
        return float(np.abs(self.signal.between(start, stop)).sum()) * norm(self._design.B)

    def known_part(self, start: int, now: int) -> Array:
        """The part of x[now] that the tracked state at `start` does not account for."""
        known = self.response(start, now)
        if self._hidden is not None:
            known = known + self.power(now - start) @ self._hidden.at(max(start, 0))
        return known

    def hidden_radius(self, tick: int) -> float:
        design = self._design
        return design.hidden_start * design.hidden_rate ** max(tick, 0) + design.hidden_floor
