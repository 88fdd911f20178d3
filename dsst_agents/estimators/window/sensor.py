"""A node's tests of its own sensor, and with them phi: what the node adds to the sum.

The adversary spoofs sensors, not nodes, so a node can be believed about its own sensor. An
admitted sensor is summed into its pool. If it is accused it stands alone, in a block of its own,
which frees the honest sensors of that pool. `standing.py` has the transitions, and the equations
are those of docs/method.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsst_agents.core.arrays import norm
from dsst_agents.estimators.window.budget import audit_tolerance
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Blocks, Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.samples import SampleWindow
from dsst_agents.estimators.window.standing import SensorStanding

_SILENT_AFTER = 12  # ticks without a sample; membership's shortest timeout for a link
_AUDIT_EVERY = 8  # ticks, to save work on a sensor whose pool the decoder accepts
_CURRENT_FOR = 2  # ticks for which an estimate tells the size of the state


class Sensor:
    def __init__(self, geometry: Geometry, node: int) -> None:
        self._geometry = geometry
        self._node = node
        self._bit = 1 << node
        self._trusted = bool(geometry.design.trusted[node])
        self._standing = SensorStanding(self._trusted)
        self._window = SampleWindow(geometry, node) if geometry.row[node] >= 0 else None
        self._own = Blocks(geometry, pooled=0, alone=self._bit) if self._window else None
        self._no_sums = np.zeros((0, geometry.width))
        self._arrived_at = 0  # when the last sample came
        self._judged_at = -math.inf  # the last estimate's tick
        self._state_size = 1.0  # and its size
        self._phi: Partial
        self.residual = math.nan  # of the sanity check, over its tolerance

    def add(self, tick: int, values: Sequence[float], now: int) -> None:
        if self._window is not None:
            self._window.add(tick, values)
            self._arrived_at = now

    def contribution(self, now: int, alone: bool, age: int) -> Partial:
        """phi. `alone` takes it out of its pool. `age` is that of the last W."""
        self._phi = self._contribution(now, alone, age)
        return self._phi

    def _contribution(self, now: int, alone: bool, age: int) -> Partial:
        geometry, window, standing = self._geometry, self._window, self._standing
        reading = None
        if window and now - self._arrived_at <= _SILENT_AFTER:
            reading = window.read(self._state_size, now - self._judged_at <= _CURRENT_FOR)
        self.residual = reading.residual if reading else math.nan
        if not (window and reading and geometry.budget.usable(now - window.newest)):
            standing.no_window()
            return self._withheld(now, accused=False)

        start = window.newest - geometry.length + 1
        if reading.residual <= 1:
            standing.passed_sanity(now, start, age)
        else:
            standing.failed_sanity(start)
        if standing.since is None or not standing.admitted:
            return self._withheld(now, standing.accused)

        apart = self._bit if alone or standing.accused else 0
        pooled = self._bit ^ apart
        return Partial(
            heard=self._bit,
            pooled=pooled,
            alone=apart,
            accused=self._bit if standing.accused else 0,
            oldest=window.newest,
            since=standing.since,
            inflation=reading.inflation,
            sums=geometry.carry(reading.sums, pooled, apart, window.newest, now),
        )

    def _withheld(self, now: int, accused: bool) -> Partial:
        """A phi that speaks for the node and holds no data."""
        return Partial(
            heard=self._bit,
            pooled=0,
            alone=0,
            accused=self._bit if accused else 0,
            oldest=now,
            since=0,
            inflation=1.0,
            sums=self._no_sums,
        )

    def judge(self, now: int, estimate: Estimate) -> None:
        """Compare the sensor with a certified estimate for this tick."""
        window, own, phi = self._window, self._own, self._phi
        if window is None or own is None:
            return
        self._judged_at = now
        self._state_size = estimate.size
        if not (phi.pooled or phi.alone):
            if window.newest == now:
                self._standing.sample_checked(now, window.agrees(estimate.x, estimate.bound.norm))
        elif not self._trusted:
            doubted = phi.alone or self._geometry.row[self._node] in estimate.excluded
            if doubted or now % _AUDIT_EVERY == 0:
                self._audit(now, own, estimate)

    def _audit(self, now: int, own: Blocks, estimate: Estimate) -> None:
        phi = self._phi
        data = own.data(phi.sums, own.tolerances(now - phi.oldest, phi.inflation), estimate.size)
        # (17): |z_i - T_i xi| against what an honest sensor could show
        misfit = norm(data.w[0] - own.problem.T[0].dot(estimate.xi))
        tolerance = audit_tolerance(data.radius[0], own.leverage[0], estimate.metric_bound)
        self._standing.audited(now, misfit, float(tolerance))
