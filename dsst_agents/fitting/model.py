"""The model that is fitted, and the rows that it is fitted to.

    x[t+1] = A x[t] + B u[t] + w,            w ~ N(0, Q)
    y[t]   = C x[t] + D u[t] + offset + v,   v ~ N(0, diag(variance))

There are n states, m readings and q known inputs.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array

_BRIDGED = 32  # ticks without a sample that the model is carried over; after more it starts afresh


class Model(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array
    offset: Array
    Q: Array
    variance: Array

    def in_basis(self, T: Array) -> "Model":
        """Return the same model with the state T x."""
        inverse = np.linalg.inv(T)
        A, Q = T @ self.A @ inverse, T @ self.Q @ T.T
        return self._replace(A=A, B=T @ self.B, C=self.C @ inverse, Q=Q)

    def information(self) -> Array:
        """Return the mean of (C A^k)' R^-1 (C A^k) over k < n, which is regular if observable."""
        rows = self.C / np.sqrt(self.variance)[:, None]
        step = self.A / max(1.0, float(np.abs(np.linalg.eigvals(self.A)).max()))
        total = np.zeros(self.A.shape)
        for _ in self.A:
            total += rows.T @ rows
            rows = rows @ step
        return total / len(self.A)

    def of_state(self, rows: "Rows") -> Array:
        """Return the readings less their known part, which leaves C x + v."""
        return np.asarray(rows.y - rows.u @ self.D.T - self.offset)


class Rows(NamedTuple):
    """T ticks of a log, without its long gaps."""

    y: Array  # T x m; NaN where missing
    follows: Array  # T, Boolean: the row is the tick after the one before it
    ticks: Array  # T
    u: Array  # T x q

    @classmethod
    def of(cls, y: Array, u: Array | None = None) -> Self:
        sampled = np.flatnonzero(np.isfinite(y).any(axis=1))
        stretches = np.split(sampled, np.flatnonzero(np.diff(sampled) > _BRIDGED) + 1)
        ticks = np.concatenate([np.arange(each[0], each[-1] + 1) for each in stretches])
        follows = np.diff(ticks, prepend=ticks[0] - 2) == 1
        return cls(y[ticks], follows, ticks, np.zeros((len(ticks), 0)) if u is None else u[ticks])

    @property
    def age(self) -> Array:
        """For each row, the ticks since its stretch began."""
        index = np.arange(len(self.y))
        return np.asarray(index - np.maximum.accumulate(np.where(self.follows, 0, index)))

    def stretches(self, values: Array) -> list[Array]:
        """Split `values`, which has an entry for each row, at the long gaps."""
        return np.split(values, np.flatnonzero(~self.follows)[1:])

    def part(self, start: int, stop: int | None = None) -> "Rows":
        rows = slice(start, stop)
        follows = self.follows[rows].copy()
        follows[0] = False
        return Rows(self.y[rows], follows, self.ticks[rows], self.u[rows])
