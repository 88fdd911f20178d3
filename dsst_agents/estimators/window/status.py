"""A node's status, and the estimate that goes with it.

Each tick's result is an `Outcome`, and `TRANSITIONS` gives the next status. Three rules stand
beside the table:

- More than s accusations put any result off, unless they are a hand-over. If they last, they turn
  it into a failure.
- Too few sensors are no failure while the first windows may still be filling.
- A node that has to predict is lost once the prediction's bound says nothing.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.accusations import Accusations, Finding
from dsst_agents.estimators.window.budget import Bound
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.protocol.reports import Reason, Status

_FATAL = (Reason.TOO_FEW, Reason.UNEXPLAINED, Reason.DIVERGED)
_START_MARGIN = 10  # ticks, for nodes that start a little apart and for links that come up
_AGE_JITTER = 2  # ticks by which the data's age varies on links that work
_PREFER_PREDICTION = 100  # ticks that it may stand in for stale data: the longest link timeout


class Outcome(IntEnum):
    CERTIFIED = auto()  # an estimate with its bound
    DEFERRED = auto()  # the certifier waits for a wave of changes to pass
    PENDING = auto()  # filling, settling, searching or converging
    FAILED = auto()  # too few sensors, no explanation, or a tracker that diverges


TRANSITIONS = {
    Status.STARTING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.STARTING,
        Outcome.PENDING: Status.STARTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.TRACKING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.TRACKING,
        Outcome.PENDING: Status.COASTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.COASTING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.COASTING,
        Outcome.PENDING: Status.COASTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.LOST: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.LOST,
        Outcome.PENDING: Status.LOST,
        Outcome.FAILED: Status.LOST,
    },
}


class Verdict(NamedTuple):
    status: Status
    reason: Reason
    x: Array  # NaN unless tracking or coasting, and so is the bound
    bound: Bound


class StatusMachine:
    def __init__(self, geometry: Geometry, now: int) -> None:
        self._geometry = geometry
        self._filled_at = now + geometry.length + 2 * geometry.design.depth + _START_MARGIN
        self._status = Status.STARTING
        self._anchor: Estimate | None = None  # predictions start here; while tracking or coasting
        self._anchored_at = now
        self._accusations = Accusations(geometry.s)
        self._refuted = False  # by accusations, which have been more than s ever since
        self.suspects = 0  # the set that goes with the last verdict
        self._unknown = np.full(geometry.design.n, np.nan)

    def update(self, now: int, result: Estimate | Reason | None, accused: int, age: int) -> Verdict:
        """`result` is the certifier's, `accused` the set in W, and `age` its oldest data's."""
        anchor = self._anchor
        finding = self._accusations.update(now, accused, max(age, anchor.age) if anchor else age)
        self.suspects = accused
        if finding is Finding.FEW:
            self._refuted = False
            return self._next(now, result)
        if finding is Finding.LASTING or (finding is Finding.TOO_MANY and anchor is None):
            self._refuted = True
        if self._refuted:
            result = Reason.UNEXPLAINED
        elif finding is Finding.TOO_MANY and not isinstance(result, Reason):
            result = Reason.SETTLING
        verdict = self._next(now, result)
        if verdict.status is Status.TRACKING:
            self.suspects = self._accusations.newest()
        return verdict

    def _next(self, now: int, result: Estimate | Reason | None) -> Verdict:
        if isinstance(result, Estimate):
            self._status = TRANSITIONS[self._status][Outcome.CERTIFIED]
            return self._certified(now, result)

        outcome, reason = self._classify(now, result)
        self._status = TRANSITIONS[self._status][outcome]
        if self._status in (Status.TRACKING, Status.COASTING):
            if prediction := self._predict(now):
                reason = Reason.NONE if self._status is Status.TRACKING else reason
                return Verdict(self._status, reason, *prediction)
            self._status = Status.LOST
        self._anchor = None
        return Verdict(self._status, reason, self._unknown, Bound(math.nan, self._unknown))

    def _classify(self, now: int, result: Reason | None) -> tuple[Outcome, Reason]:
        if result is None:
            return Outcome.DEFERRED, Reason.SETTLING
        if result is Reason.TOO_FEW and self._status is Status.STARTING and now < self._filled_at:
            return Outcome.PENDING, Reason.FILLING
        return Outcome.FAILED if result in _FATAL else Outcome.PENDING, result

    def _certified(self, now: int, estimate: Estimate) -> Verdict:
        anchor = self._anchor
        # Data held over a silent link is noisier than a prediction from just before.
        stale = anchor and estimate.age > anchor.age + _AGE_JITTER
        if stale and now - self._anchored_at <= _PREFER_PREDICTION:
            prediction = self._predict(now)
            if prediction and prediction[1].norm < estimate.bound.norm:
                return Verdict(self._status, Reason.NONE, *prediction)
        self._anchor = estimate
        self._anchored_at = now
        return Verdict(self._status, Reason.NONE, estimate.x, estimate.bound)

    def _predict(self, now: int) -> tuple[Array, Bound] | None:
        """The anchor carried on by the model; None if its bound would say nothing."""
        geometry, anchor = self._geometry, self._anchor
        budget = geometry.budget
        ticks = now - self._anchored_at
        if anchor is None or ticks > budget.longest:
            return None
        if not math.isfinite(budget.growth(ticks).state_gain):  # A^ticks might overflow
            return None
        x, bound = geometry.predict(anchor.x, anchor.bound, self._anchored_at, now)
        return (x, bound) if math.isfinite(bound.norm) else None
