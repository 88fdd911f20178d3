"""`kalman` at one node: streams in, the bank a step for each complete tick, a report out."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.fresh import FreshCorrector
from dsst_agents.estimators.kalman.health import next_status
from dsst_agents.estimators.kalman.messages import RelayedSamples
from dsst_agents.estimators.kalman.streams import Streams
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report, Status

if TYPE_CHECKING:
    from dsst_agents.estimators.kalman.model import KalmanModel

_CATCH_UP = 8  # steps of the bank in one tick, so that a backlog does not stall the node
_SLEPT = 256  # ticks of backlog beyond which it is quicker to start again


class _Estimate(NamedTuple):
    x: Array  # all N states
    bound: float
    state_bound: Array | None


class KalmanEstimator:
    def __init__(self, model: "KalmanModel", node: int, now: int) -> None:
        self._model = model
        self._system = model.system
        self._neighbours = model.design.neighbours[node]
        self._streams = Streams(model.system, model.codec, node, now)
        self._supervised = model.begin(now)
        self._fresh = FreshCorrector(model.system)
        self._status = Status.STARTING
        self.again, self.resume = self._streams.again, self._streams.resume

    def add(self, tick: int, values: Readings, now: int) -> None:
        self._streams.add(tick, values, now)

    def receive(self, sender: int, tick: int, phase: int, body: RelayedSamples) -> None:
        self._streams.receive(sender, tick, body)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, RelayedSamples]:
        return self._streams.send(now, self._neighbours)

    def report(self, now: int, view: View) -> Report:
        self._read_complete_ticks(now)
        bank = self._supervised.bank
        reason = self._supervised.health.reason
        estimate = None
        if bank and not reason:
            estimate = self._estimate(bank, now)
            if estimate is None:
                reason = Reason.TOO_FEW
        if estimate is None:
            nothing = np.full(len(self._system.A), np.nan)
            estimate = _Estimate(x=nothing, bound=math.nan, state_bound=None)
        self._status, reason = next_status(self._status, reason)
        n = self._model.design.n
        return Report(
            tick=now,
            status=self._status,
            reason=reason,
            bound=estimate.bound,
            residual=self._own_residual(bank),
            estimate=estimate.x[:n],
            suspects=self._suspects(bank),
            alive=view.alive,
            state_bound=estimate.state_bound,
            input_estimate=estimate.x[n:],
        )

    def _estimate(self, bank: Bank, now: int) -> _Estimate | None:
        """Equations (15), (12) and (13). None if the samples are so old that (4) overflows."""
        x = self._fresh.estimate(bank, now, self._streams.readings)
        bound, state_bound = self._model.enclosure(bank, now).bounds(x[: self._model.design.n])
        return _Estimate(x, bound, state_bound) if math.isfinite(bound) else None

    def _own_residual(self, bank: Bank | None) -> float:
        """The sanity check: the worst test of this node's own sensors, over its limit."""
        own = self._streams.own
        if bank is None or bank.residual is None or own is None or not bank.cadence.heard[own]:
            return math.nan
        return float(bank.residual[own])

    def _suspects(self, bank: Bank | None) -> int:
        """A bit for each named node. A bank on probation accuses nobody."""
        if bank is None or bank.ruling is None or self._supervised.health.on_probation:
            return 0
        return self._system.nodes_of(bank.ruling.named.tobytes())

    def _read_complete_ticks(self, now: int) -> None:
        complete = self._streams.complete(now)
        if complete - self._supervised.tick > _SLEPT:
            self._supervised = self._model.begin(now)
        for tick in range(self._supervised.tick, complete + 1)[:_CATCH_UP]:
            readings = self._streams.readings(tick, tick + 1).tobytes()
            self._supervised = self._model.step(self._supervised, readings)
        self._streams.keep_from(self._supervised.tick)
