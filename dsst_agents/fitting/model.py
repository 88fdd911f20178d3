"""The model that is fitted, and the rows that it is fitted to.

    x[t+1] = A x[t] + drive[t] + w,   w ~ N(0, Q)
    y[t]   = C x[t] + offset + v,     v ~ N(0, diag(variance))

There are n states and m readings.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array

_BRIDGED = 32  # ticks without a sample that the model is carried over; after more it starts afresh


class Model(NamedTuple):
    A: Array
    C: Array
    offset: Array
    Q: Array
    variance: Array

    def in_basis(self, T: Array) -> "Model":
        """Return the same model with the state T x."""
        inverse = np.linalg.inv(T)
        return self._replace(A=T @ self.A @ inverse, C=self.C @ inverse, Q=T @ self.Q @ T.T)

    def information(self) -> Array:
        """Return the mean of (C A^k)' R^-1 (C A^k) over k < n, which is regular if observable."""
        rows = self.C / np.sqrt(self.variance)[:, None]
        step = self.A / max(1.0, float(np.abs(np.linalg.eigvals(self.A)).max()))
        total = np.zeros(self.A.shape)
        for _ in self.A:
            total += rows.T @ rows
            rows = rows @ step
        return total / len(self.A)


class Rows(NamedTuple):
    """T ticks of a log, without its long gaps."""

    y: Array  # T x m, less the known feedthrough; NaN where missing
    follows: Array  # T, Boolean: the row is the tick after the one before it
    ticks: Array  # T
    drive: Array | None  # T x n: B u

    @classmethod
    def of(cls, y: Array, drive: Array | None = None) -> Self:
        sampled = np.flatnonzero(np.isfinite(y).any(axis=1))
        stretches = np.split(sampled, np.flatnonzero(np.diff(sampled) > _BRIDGED) + 1)
        ticks = np.concatenate([np.arange(each[0], each[-1] + 1) for each in stretches])
        follows = np.diff(ticks, prepend=ticks[0] - 2) == 1
        return cls(y[ticks], follows, ticks, None if drive is None else drive[ticks])

    def part(self, start: int, stop: int | None = None) -> "Rows":
        rows = slice(start, stop)
        follows = self.follows[rows].copy()
        follows[0] = False
        drive = None if self.drive is None else self.drive[rows]
        return Rows(self.y[rows], follows, self.ticks[rows], drive)
