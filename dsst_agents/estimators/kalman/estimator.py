"""`kalman` at one node: streams in, the bank a step for each complete tick, a report out."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.decoder import Decoder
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
    states: Array  # n
    unknown_inputs: Array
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

    def add(self, tick: int, values: Readings, now: int) -> None:
        self._streams.add(tick, values, now)

    def receive(self, sender: int, tick: int, phase: int, body: RelayedSamples) -> None:
        self._streams.receive(sender, tick, body)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, RelayedSamples]:
        return self._streams.send(now, self._neighbours)

    def report(self, now: int, view: View) -> Report:
        self._read_complete_ticks(now)
        decoder = self._supervised.decoder
        reason = self._supervised.health.reason
        estimate = None
        if decoder and not reason:
            estimate = self._estimate(decoder, now)
            if estimate is None:
                reason = Reason.TOO_FEW
        if estimate is None:
            nothing, n = np.full(len(self._system.A), np.nan), self._model.design.n
            estimate = _Estimate(nothing[:n], nothing[n:], bound=math.nan, state_bound=None)
        self._status, reason = next_status(self._status, reason)
        suspects, one_of = self._suspects(decoder)
        return Report(
            tick=now,
            status=self._status,
            reason=reason,
            bound=estimate.bound,
            residual=self._own_residual(decoder),
            estimate=estimate.states,
            suspects=suspects,
            alive=view.alive,
            state_bound=estimate.state_bound,
            input_estimate=estimate.unknown_inputs,
            one_of=one_of,
            premise=self._supervised.premise,
        )

    def _estimate(self, decoder: Decoder, now: int) -> _Estimate | None:
        """Equations (15), (12) and (13). None if the samples are so old that (4) overflows."""
        x = self._fresh.estimate(self._model.choice(decoder), now, self._streams.readings)
        bounds, n = self._model.bounds(decoder, now), self._model.design.n
        states = bounds.nearest(x[:n])
        bound, state_bound = bounds.of(states)
        return _Estimate(states, x[n:], bound, state_bound) if math.isfinite(bound) else None

    def _own_residual(self, decoder: Decoder | None) -> float:
        """The sanity check: the worst test of this node's own sensors, over its threshold."""
        own = self._streams.own
        if decoder is None or own is None or not decoder.timeouts.heard[own]:
            return math.nan
        score = float(self._model.choice(decoder).scores[own])
        return max(score, 0.0) / self._system.thresholds.reject

    def _suspects(self, decoder: Decoder | None) -> tuple[int, int]:
        """A bit for each named node; and for each of those of which one lies.

        Names are deduced from the model, so none is given until that fits again after a misfit.
        """
        if decoder is None or self._supervised.health.on_probation:
            return 0, 0
        nodes_of = self._system.nodes_of
        return nodes_of(decoder.suspects.tobytes()), nodes_of(decoder.one_of.tobytes())

    def _read_complete_ticks(self, now: int) -> None:
        complete = self._streams.complete(now)
        if complete - self._supervised.tick > _SLEPT:
            self._supervised = self._model.begin(now)
        for tick in range(self._supervised.tick, complete + 1)[:_CATCH_UP]:
            readings = self._streams.readings(tick, tick + 1).tobytes()
            self._supervised = self._model.step(self._supervised, readings)
        self._streams.keep_from(self._supervised.tick)
