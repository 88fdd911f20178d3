"""A node's verdict on its own sensor, and with it phi: what the node adds to the sum.

The adversary spoofs sensors, not nodes, so a node can be believed about its own sensor.

- A sensor that fails the sanity check is withheld and accused. It returns after a clean window.
- One that passes is summed into its row of D. If a certified estimate then shows it to be wrong,
  it is accused and moves to a row of its own, which frees the honest sensors of its pool.
- One whose window still holds old lies, but whose newest samples agree with the estimate again,
  stays withheld but is no longer accused.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Geometry, Rows
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.samples import SampleWindow

FORGIVEN_AFTER = 10  # samples that agree with the estimate
_SILENT_AFTER = 12  # ticks without a sample
_AUDIT_EVERY = 8  # ticks, for a sensor whose row the decoder accepts


class Sensor:
    def __init__(self, model: Geometry, node: int) -> None:
        self._model, self._node, self._bit = model, node, 1 << node
        self._window = SampleWindow(model, node) if model.row[node] >= 0 else None
        self._trusted = bool(model.design.trusted[node])
        self._own = Rows(model, 0, self._bit) if self._window else None
        self._nothing = np.zeros((0, model.width))
        self._arrived = 0  # when the last sample came
        self._convicted = False
        self._last_lie = -math.inf
        self._agreeing = 0
        self._since: int | None = None  # from when its samples have fitted one trajectory
        self._admitted = False  # since then
        self._judged, self._scale = -math.inf, 1.0  # the last estimate's tick and size
        self._phi: Partial
        self.residual = math.nan

    def add(self, tick: int, values: Sequence[float], now: int) -> None:
        if self._window is not None:
            self._window.add(tick, values)
            self._arrived = now

    def contribution(self, now: int, alone: bool, age: int) -> Partial:
        """`age` is that of the oldest data in the node's last W."""
        self._phi = self._contribution(now, alone, age)
        return self._phi

    def _contribution(self, now: int, alone: bool, age: int) -> Partial:
        model, window, bit = self._model, self._window, self._bit
        reading = None
        if window and now - self._arrived <= _SILENT_AFTER:
            reading = window.read(self._scale, current=now - self._judged <= 2)
        self.residual = reading.residual if reading else math.nan
        if not (window and reading and model.dynamics.usable(now - window.newest)):
            self._since = None
            return Partial(bit, 0, 0, 0, now, 0, 1.0, self._nothing)

        start = window.newest - model.length + 1
        if not reading.residual <= 1:
            self._since = None
            forgiven = self._last_lie >= start and self._agreeing >= FORGIVEN_AFTER
            self._convicted = not (forgiven or self._trusted)
        elif self._since is None:
            self._since, self._admitted = start, start == 0
        accused = bit if self._convicted else 0
        # A new trajectory must first be older than the oldest data anywhere in the network.
        if self._since is not None and now >= self._since + 2 * age + 2:
            self._admitted = True
        if self._since is None or not self._admitted:
            return Partial(bit, 0, 0, accused, now, 0, 1.0, self._nothing)
        pooled, apart = (0, bit) if alone or accused else (bit, 0)
        rows = model.carry(reading.row, pooled, apart, window.newest, now)
        return Partial(
            bit, pooled, apart, accused, window.newest, self._since, reading.inflation, rows
        )

    def judge(self, now: int, estimate: Estimate) -> None:
        """Compare the sensor with a certified estimate for this tick."""
        window, own, phi = self._window, self._own, self._phi
        if window is None or own is None:
            return
        self._judged, self._scale = now, estimate.scale
        if not (phi.pooled or phi.alone):
            if window.newest == now:
                self._judge_sample(window, estimate.x, estimate.bound)
        elif not self._trusted and (
            phi.alone or self._model.row[self._node] in estimate.excluded or not now % _AUDIT_EVERY
        ):
            tolerances = own.tolerances(now - phi.oldest, phi.inflation)
            data = own.data(phi.rows, tolerances, estimate.scale)
            misfit = norm(data.w[0] - own.problem.T[0].dot(estimate.xi))
            allowed = float(data.radius[0] + own.leverage[0] * estimate.metric_bound)
            self._convicted = misfit > (allowed / 2 if self._convicted else allowed)
            if self._convicted:
                self._last_lie, self._agreeing = now, 0

    def _judge_sample(self, window: SampleWindow, x: Array, bound: float) -> None:
        noise = (math.sqrt(len(self._model.C[self._node])) + SIGMAS) * window.sigma
        if window.misfit(x) <= noise + window.size * bound:
            self._agreeing += 1
        else:
            self._last_lie, self._agreeing = window.newest, 0
