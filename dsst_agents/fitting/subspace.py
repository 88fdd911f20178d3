"""A first model of each order, by canonical variate analysis (Larimore, 1990).

The state at t is the n combinations of the past readings that correlate best with the future
ones. A and C follow by least squares. It has no local optima, which makes it a good start.
"""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.fitting.model import Model, Rows

_LONGEST_HORIZON = 40  # ticks of past and of future
_ROWS_EACH = 12  # for each column of the past, so that chance correlations stay small
_COMPONENTS = 24  # of the readings; many sensors are first reduced to their principal ones
_RANK = 1e-7  # of the largest singular value: a direction below it is the log's rounding
_INTEGRATOR = 1e-2  # |1 - eigenvalue| below which a mode's resting value is not told from the log


class Subspace:
    def __init__(self, rows: Rows) -> None:
        y = _filled(rows.y)
        reduced = (y - y.mean(axis=0)) / y.std(axis=0)
        if y.shape[1] > _COMPONENTS:
            reduced = reduced @ np.linalg.svd(reduced, full_matrices=False)[2][:_COMPONENTS].T
        T, width = reduced.shape
        horizon = int(np.clip(T // (_ROWS_EACH * width), 1, _LONGEST_HORIZON))
        # The ticks t whose rows from t - horizon to t + horizon - 1 follow each other
        stretch = np.cumsum(~rows.follows)
        t = np.arange(horizon, T - horizon + 1)
        t = t[stretch[t - horizon] == stretch[t + horizon - 1]]
        self.largest = 0  # order
        if len(t) <= 2 * horizon * width:
            return
        past, future = (
            _orthonormal(np.hstack([reduced[t + lag] for lag in lags]))
            for lags in (range(-horizon, 0), range(horizon))
        )
        variates = np.linalg.svd(past.T @ future, full_matrices=False)[0]
        self._states = past @ variates * np.sqrt(len(t))
        self._y = y[t]
        self._pairs = np.flatnonzero(np.diff(t) == 1)
        self.largest = variates.shape[1]

    def model(self, n: int) -> Model:
        x = np.column_stack([self._states[:, :n], np.ones(len(self._states))])
        before, after = x[self._pairs], x[self._pairs + 1, :n]
        dynamics = np.linalg.lstsq(before, after)[0].T
        sensors = np.linalg.lstsq(x, self._y)[0].T
        A, C = dynamics[:, :n], sensors[:, :n]
        # x = A x + constant at rest, and the model's state is counted from there.
        left, values, right = np.linalg.svd(np.eye(n) - A)
        sure = values > _INTEGRATOR
        rest = right[sure].T @ (left[:, sure].T @ dynamics[:, n] / values[sure])
        pushes = after - before @ dynamics.T
        return Model(
            A=A,
            C=C,
            offset=sensors[:, n] + C @ rest,
            Q=pushes.T @ pushes / len(pushes),
            variance=(self._y - x @ sensors.T).var(axis=0),
        )


def _filled(y: Array) -> Array:
    """Gaps are interpolated for this first estimate alone."""
    ticks = np.arange(len(y))
    known = np.isfinite(y)
    return np.column_stack(
        [np.interp(ticks, ticks[has], each[has]) for each, has in zip(y.T, known.T, strict=True)]
    )


def _orthonormal(columns: Array) -> Array:
    left, values, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, values > _RANK * values[0]])
