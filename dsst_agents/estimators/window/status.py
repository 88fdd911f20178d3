"""A node's status. Every transition is in `Standing.update`.

    this tick                                  status
    a certified estimate                       tracking
    too few sensors, or no explanation         lost; starting while the first window fills
    settling, searching or converging          coasting after tracking, and otherwise unchanged

Coasting ends in `lost` once the prediction's bound says nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import EPS, TINY
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.sensor import FORGIVEN_AFTER
from dsst_agents.protocol.reports import Reason, Status

_FATAL = (Reason.TOO_FEW, Reason.UNEXPLAINED, Reason.DIVERGED)
_PREFER_PREDICTION = 100  # ticks for which a prediction may stand in for staler data


class Verdict(NamedTuple):
    status: Status
    reason: Reason
    x: Array
    bound: float
    entries: Array  # a bound on each entry of the error


class Standing:
    def __init__(self, model: Geometry, now: int) -> None:
        self._model = model
        self._filled = now + model.length + 2 * model.design.depth + 10
        self._status = Status.STARTING
        self._anchor: tuple[int, Estimate] | None = None  # the last certified estimate
        self._too_many = 0  # ticks for which more than s sensors have stood accused
        self._none = np.full(model.design.n, np.nan)

    def update(self, now: int, result: Estimate | Reason | None, accused: int) -> Verdict:
        model = self._model
        self._too_many = self._too_many + 1 if accused.bit_count() > model.s else 0
        if self._too_many:
            # When an attack moves, the new accusations arrive before the old ones are withdrawn.
            age = self._anchor[1].age if self._anchor else 0
            if self._anchor is None or self._too_many > FORGIVEN_AFTER + 2 * age + 2:
                result = Reason.UNEXPLAINED

        if result is None:
            if self._status is Status.TRACKING and self._anchor:
                x, bound, entries = self._predict(now, *self._anchor)
                if math.isfinite(bound):
                    return Verdict(Status.TRACKING, Reason.NONE, x, bound, entries)
            result = Reason.SETTLING

        if isinstance(result, Estimate):
            self._status = Status.TRACKING
            if self._anchor and result.age > self._anchor[1].age + 2:
                # Data held over a silent link is noisier than a prediction from just before.
                x, bound, entries = self._predict(now, *self._anchor)
                if bound < result.bound and now - self._anchor[0] <= _PREFER_PREDICTION:
                    return Verdict(Status.TRACKING, Reason.NONE, x, bound, entries)
            self._anchor = now, result
            return Verdict(Status.TRACKING, Reason.NONE, result.x, result.bound, result.entries)

        if result is Reason.TOO_FEW and self._status is Status.STARTING and now < self._filled:
            result = Reason.FILLING
        if result not in _FATAL and self._anchor:
            x, bound, entries = self._predict(now, *self._anchor)
            if math.isfinite(bound):
                self._status = Status.COASTING
                return Verdict(Status.COASTING, result, x, bound, entries)
        if result in _FATAL or self._anchor:
            self._status, self._anchor = Status.LOST, None
        return Verdict(self._status, result, self._none, math.nan, self._none)

    def _predict(self, now: int, then: int, estimate: Estimate) -> tuple[Array, float, Array]:
        dynamics, ticks = self._model.dynamics, now - then
        if ticks > dynamics.longest or not math.isfinite((growth := dynamics.growth(ticks)).x):
            return self._none, math.inf, self._none
        x, size = dynamics.power(ticks) @ estimate.x, norm(estimate.x) + TINY
        if self._model.drive:
            added, pushed = self._model.drive.response(then, now)
            x, size = x + added, size + pushed
        rounding = 2 * EPS * (ticks + len(x)) * growth.x**2 * size
        entries = np.abs(dynamics.power(ticks)) @ estimate.entries + growth.entry_drift + rounding
        return x, growth.x * estimate.bound + growth.x_drift + rounding, entries
