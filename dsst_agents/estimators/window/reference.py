"""The reference: a node's recent estimates, against which it tests its own sensor's new data.

It is certified before that data is sent, so the data has no say in its own test. Equations are
those of docs/method.md.
"""

import math
from collections import deque
from functools import lru_cache

from dsst_agents.core.arrays import Array, norm
from dsst_agents.estimators.window.budget import Bound
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Blocks, Geometry
from dsst_agents.estimators.window.sensorbudget import residual_tolerance, usual_misfit
from dsst_agents.estimators.window.standing import ResidualTest

_KEPT = 100  # estimates, for samples that are late by as much as the longest link timeout
# A reference validates nothing once time has widened its test this much, or a gross lie might
# pass. A marginally stable plant takes a hundred ticks or more to get there.
_VAGUE = 100.0


class Reference:
    """Keeps the recent estimates, and predicts from them what the node's sensor should read."""

    def __init__(self, geometry: Geometry, node: int) -> None:
        self._geometry = geometry
        self._own = Blocks(geometry, pooled=0, alone=1 << node)
        self._estimates: deque[tuple[int, Estimate]] = deque(maxlen=_KEPT)
        self._onward = lru_cache(4)(self._compute_onward)

    def add(self, now: int, estimate: Estimate, awaits_samples: bool = True) -> None:
        """Earlier estimates are kept only while samples of their ticks may still come."""
        if not awaits_samples:
            self._estimates.clear()
        self._estimates.append((now, estimate))

    def forget(self) -> None:
        self._estimates.clear()

    def _latest(self, tick: int) -> tuple[int, Estimate] | None:
        """The last estimate up to `tick`, if it can be carried on that far."""
        budget = self._geometry.budget
        for then, estimate in reversed(self._estimates):
            if then <= tick:
                ticks = tick - then
                usable = budget.usable(ticks) and math.isfinite(budget.growth(ticks).state_gain)
                return (then, estimate) if usable else None
        return None

    def state(self, tick: int) -> tuple[Array, float] | None:
        """x[tick], and a bound on its error apart from the hidden state."""
        if (latest := self._latest(tick)) is None:
            return None
        then, estimate = latest
        bound = Bound(estimate.tracked_bound, estimate.bound.entries)
        x, bound = self._geometry.predict(estimate.x, bound, then, tick)
        return x, bound.norm

    def test(self, now: int, sums: Array, age: int, inflation: float) -> ResidualTest | None:
        """Test the sensor's own sums at `now`, from a window that ended `age` ticks before."""
        if (latest := self._latest(now)) is None:
            return None
        then, estimate = latest
        geometry, own = self._geometry, self._own
        T, ticks = own.problem.T[0], now - then
        xi, size = estimate.xi, estimate.size
        leverage = fresh = float(own.leverage[0])
        drift = 0.0
        if ticks:
            # xi[now] = A^ticks xi[then] + what the input adds, in the tracked coordinates
            design, first = geometry.design, then - geometry.window + 1
            onward, leverage, strength = self._onward(ticks)
            xi = onward.dot(xi)
            if geometry.drive:
                added, input_size = geometry.drive.response(first, first + ticks)
                xi = xi + design.to_tracked @ added
                size += input_size
            size = max(size, norm(xi))
            drift = geometry.budget.reference_drift(ticks, fresh, strength, size)
        tolerances = own.tolerances(age, inflation)
        data = own.data(sums, tolerances, size)
        radius = float(data.radius[0])
        tolerance = residual_tolerance(radius, leverage, estimate.metric_bound) + drift
        sharp = tolerance <= _VAGUE * residual_tolerance(radius, fresh, estimate.metric_bound)
        return ResidualTest(
            misfit=norm(data.w[0] - T.dot(xi)),
            tolerance=tolerance,
            usual=usual_misfit(tolerance, tolerances, geometry.design.naming_sigmas),
            sharp=sharp or ticks <= 1,
        )

    def _compute_onward(self, ticks: int) -> tuple[Array, float, float]:
        """Return A^ticks in the tracked coordinates, the sensor's leverage through it, and |T|."""
        geometry, T = self._geometry, self._own.problem.T[0]
        onward = geometry.design.to_tracked @ geometry.power(ticks) @ geometry.design.from_tracked
        return onward, norm(T @ onward @ geometry.metric_inverse), norm(T)
