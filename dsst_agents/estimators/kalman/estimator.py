"""`kalman` at one node: its parts, put together, and its status.

    the bank                                   status
    is to be believed                          tracking
    has not had enough samples yet             starting; lost, if the node has tracked before
    lacks sensors, or has lately failed        lost

There is no coasting: a tick without samples is an ordinary step of a Kalman filter.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from dsst_agents.estimators.kalman.fresh import Fresh
from dsst_agents.estimators.kalman.messages import Samples
from dsst_agents.estimators.kalman.streams import Streams
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report, Status

if TYPE_CHECKING:
    from dsst_agents.estimators.kalman.model import KalmanModel

_CATCH_UP = 8  # steps of the bank in one tick, so that a backlog does not stall the node
_SLEPT = 256  # ticks of backlog beyond which it is quicker to start again


class KalmanEstimator:
    def __init__(self, model: "KalmanModel", node: int, now: int) -> None:
        self._model, self._system = model, model.system
        self._neighbours = model.design.neighbours[node]
        self._streams = Streams(model.system, model.codec, node, now)
        self._history = model.begin(now)
        self._fresh = Fresh(model.system)
        self._started = False  # it has said more than `starting`

    def add(self, tick: int, values: Readings, now: int) -> None:
        self._streams.add(tick, values, now)

    def receive(self, sender: int, tick: int, phase: int, body: Samples) -> None:
        self._streams.receive(sender, tick, body)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Samples]:
        return self._streams.send(now, self._neighbours)

    def report(self, now: int, view: View) -> Report:
        self._read_complete_ticks(now)
        bank, reason, n = self._history.bank, self._history.reason, self._model.design.n
        residual, suspects = self._findings()
        x, bound, entries = np.full(len(self._system.A), np.nan), math.nan, None
        if bank and not reason:
            estimate = self._fresh.estimate(bank, now, self._streams.readings)
            bounds = self._model.enclosure(bank, now).bounds(estimate[:n])
            if math.isfinite(bounds[0]):
                x, (bound, entries) = estimate, bounds
            else:  # the samples are so old that the prediction has overflowed
                reason = Reason.TOO_FEW
        if reason is Reason.FILLING and self._started:
            reason = Reason.SETTLING
        self._started |= reason is not Reason.FILLING
        status = Status.LOST if self._started else Status.STARTING
        return Report(
            tick=now,
            status=status if reason else Status.TRACKING,
            reason=reason,
            bound=bound,
            residual=residual,
            estimate=x[:n],
            suspects=suspects,
            alive=view.alive,
            state_bound=entries,
            input_estimate=x[n:],
        )

    def _findings(self) -> tuple[float, int]:
        """The sanity check of this node's own sensors, and the suspects."""
        bank, own = self._history.bank, self._streams.own
        if bank is None or bank.ruling is None or bank.residual is None:
            return math.nan, 0
        residual = math.nan if own is None or not bank.cadence.heard[own] else bank.residual[own]
        if bank.steps < self._history.probation:  # a bank on probation accuses nobody
            return float(residual), 0
        named = self._system.sources[bank.ruling.named].tolist()
        return float(residual), sum(1 << node for node in named)

    def _read_complete_ticks(self, now: int) -> None:
        streams, complete = self._streams, self._streams.complete(now)
        if complete - self._history.tick > _SLEPT:
            self._history = self._model.begin(now)
        for tick in range(self._history.tick, complete + 1)[:_CATCH_UP]:
            readings = streams.readings(tick, tick + 1).tobytes()
            self._history = self._model.step(self._history, readings)
        streams.keep_from(self._history.tick)
