"""How well a model predicts each sensor from the others, which is what exposes a spoof.

A model of high order can give each sensor a state of its own. It then predicts well, and absorbs
any lie. So no sensor is ever predicted from its own past here.
"""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.fitting.model import Model, Rows

_FOLDS = 12  # filters; more sensors than that are left out in groups
_VAGUE = 1e8  # times the variance to which one tick's readings determine the state
_SETTLING = 12  # ticks from a stretch's start, beside one for each state, that are not judged


class Misses(NamedTuple):
    """T x m: a reading less its prediction from the other sensors; NaN where there is none."""

    ahead: Array  # from their readings up to the tick before
    beside: Array  # and of its own tick


def misses(model: Model, rows: Rows) -> Misses:
    """By a Kalman filter for each group of sensors, which reads all the others."""
    A, C = model.A, model.C
    (T, m), n = rows.y.shape, len(A)
    fold = np.arange(m) % _FOLDS
    reads = fold != np.arange(min(m, _FOLDS))[:, None]
    information = model.information()
    vague = _VAGUE * np.linalg.inv(information + np.eye(n) * information.trace() / _VAGUE)
    present = np.isfinite(rows.y)
    y = np.where(present, rows.y - model.offset, 0)
    ahead, beside = np.empty((T, m)), np.empty((T, m))
    x, P = np.zeros((len(reads), n)), vague
    for t in range(T):
        if not rows.follows[t]:
            x, P = np.zeros(x.shape), vague
        ahead[t] = np.vecdot(C, x[fold])
        weights = reads * present[t] / model.variance
        weighted = C.T * weights[:, None]  # C' R^-1
        P = np.linalg.solve(np.eye(n) + P @ weighted @ C, P)
        x = x + (P @ weighted @ (y[t] - x @ C.T)[:, :, None])[:, :, 0]
        beside[t] = np.vecdot(C, x[fold])
        x = x @ A.T if rows.drive is None else x @ A.T + rows.drive[t]
        P = A @ (P + P.mT) @ A.T / 2 + model.Q
    starts = np.maximum.accumulate(np.where(rows.follows, 0, np.arange(T)))
    judged = present & (np.arange(T) - starts >= _SETTLING + n)[:, None]
    return Misses(*(np.where(judged, y - each, np.nan) for each in (ahead, beside)))
