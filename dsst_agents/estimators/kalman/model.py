"""`kalman` at a node: samples are relayed, the decoder reads complete ticks, and it reports."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.bound import Bounds, Radii, enclose, prior_radii
from dsst_agents.estimators.kalman.decoder import Choice, Decoder
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.fresh import FreshCorrector, Prediction
from dsst_agents.estimators.kalman.health import next_status
from dsst_agents.estimators.kalman.holes import Holes
from dsst_agents.estimators.kalman.messages import (
    AGE,
    OLDEST,
    RelayedSamples,
    SampleCodec,
    largest_body,
)
from dsst_agents.estimators.kalman.streams import Streams, ticks_in_a_message
from dsst_agents.estimators.kalman.supervised import SupervisedDecoder
from dsst_agents.estimators.kalman.system import Scale, System
from dsst_agents.estimators.kalman.table import SampleTable
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report, Status

if TYPE_CHECKING:
    from dsst_agents.estimators.kalman.detector import Evidence

_CATCH_UP = 8  # steps of the bank in one tick, so that a backlog does not stall the node
_SLEPT = 256  # ticks of backlog beyond which it is quicker to start again


Table = TypeVar("Table", bound=SampleTable)


class SharedDecoding:
    """The decoder's steps. It caches only pure functions, so sharing it changes no result."""

    longest = OLDEST

    def __init__(self, design: Design) -> None:
        self.design = design
        self.system = System(design)
        self.phases = design.exchanges
        # The nodes of a simulation read a tick at times that differ by less than the diameter.
        recent = design.diameter + 2
        self.begin = lru_cache(1)(SupervisedDecoder)
        self.step = lru_cache(2 * recent)(self._step)
        self.choice = lru_cache(recent)(self._choice)
        self.prediction = lru_cache(recent)(self._prediction)
        self.bounds = lru_cache(recent)(self._bounds)
        self._radii = lru_cache(2 * recent)(self._compute_radii)
        self.detection = None
        if design.detector:
            from dsst_agents.estimators.kalman.detector import SharedDetection

            self.detection = SharedDetection(design, 2 * recent)

    def prepare(self) -> None:
        self.system.blind(np.ones(len(self.system.sources), bool).tobytes())

    def _step(
        self, supervised: SupervisedDecoder, readings: bytes, holes: Holes | None
    ) -> SupervisedDecoder:
        return supervised.step(self.system, np.frombuffer(readings), holes)

    def _choice(self, decoder: Decoder) -> Choice:
        return decoder.choice(self.system)

    def _prediction(self, decoder: Decoder, now: int) -> Prediction:
        return Prediction(self.system, self.choice(decoder), now)

    def _bounds(self, decoder: Decoder, now: int) -> Bounds:
        bank, candidates = decoder.scored.bank, decoder.scored.candidates
        radii = self._radii(
            bank.uncertainty, candidates.tobytes(), now - (bank.tick - 1), bank.scale
        )
        prior = decoder.prior and decoder.prior.advanced(self.system, now)
        return Bounds(self.system, enclose(self.system, bank, candidates, radii, now), prior)

    def _compute_radii(
        self, uncertainty: Uncertainty, chosen: bytes, age: int, scale: Scale
    ) -> Radii:
        return prior_radii(self.system, uncertainty, np.frombuffer(chosen, bool), age, scale)


class _Estimate(NamedTuple):
    states: Array  # n
    unknown_inputs: Array
    bound: float
    state_bound: Array | None


class Tracking(Generic[Table]):
    """One node's table of samples, its decoder, and its correction by the newest samples."""

    def __init__(self, model: SharedDecoding, streams: Table, now: int) -> None:
        self._model = model
        self._system = model.system
        self._streams = streams
        self._begin(now)
        self._fresh = FreshCorrector(model.system)
        self._status = Status.STARTING

    def _begin(self, now: int) -> None:
        detection = self._model.detection
        self._supervised = self._model.begin(now)
        self._evidence: Evidence | None = detection.begin(now) if detection else None

    def add(self, tick: int, values: Readings, now: int) -> bool:
        return self._streams.add(tick, values, now)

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
            nothing = self._parts(np.full(len(self._system.A), np.nan))
            estimate = _Estimate(*nothing, bound=math.nan, state_bound=None)
        self._status, reason = next_status(self._status, reason)
        suspects, one_of = self._suspects(decoder)
        states, unknown_inputs, bound, state_bound = estimate
        residual, premise = self._own_residual(decoder), self._supervised.premise
        essentials = now, self._status, reason, bound, residual, states, suspects, view.alive
        return Report(*essentials, state_bound, unknown_inputs, one_of=one_of, premise=premise)

    def _estimate(self, decoder: Decoder, now: int) -> _Estimate | None:
        """Equations (15), (12) and (13). None if the samples are so old that (4) overflows."""
        x = self._fresh.estimate(self._model.prediction(decoder, now), self._streams.readings)
        bounds, (states, inputs) = self._model.bounds(decoder, now), self._parts(x)
        states = bounds.nearest(states)
        bound, state_bound = bounds.of(states)
        return _Estimate(states, inputs, bound, state_bound) if math.isfinite(bound) else None

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """Return the plant's states and the unknown inputs, from all N states."""
        design = self._model.design
        return x[: design.n], x[design.n : design.n + design.unknown_inputs]

    def _own_residual(self, decoder: Decoder | None) -> float:
        """The sanity check: the worst test of this node's own sensors, over its threshold."""
        own = self._streams.own
        if decoder is None or own is None or not decoder.timeouts.heard[own]:
            return math.nan
        score = self._model.choice(decoder).scores.item(own)
        return max(score, 0.0) / self._system.thresholds.reject

    def _suspects(self, decoder: Decoder | None) -> tuple[int, int]:
        """Return the set of named nodes, and the set of which at least one lies, as bits.

        A detector has its own model. The decoder deduces names from the plant's, so it gives none
        until that fits again after a misfit.
        """
        nodes_of, detection = self._system.nodes_of, self._model.detection
        if detection and self._evidence:
            suspects, one_of = detection.verdict(self._evidence)
            return nodes_of(suspects.tobytes()), nodes_of(one_of.tobytes())
        if decoder is None or self._supervised.health.on_probation:
            return 0, 0
        return nodes_of(decoder.suspects.tobytes()), nodes_of(decoder.one_of.tobytes())

    def _read_complete_ticks(self, now: int) -> None:
        complete = self._streams.complete(now)
        if complete - self._supervised.tick > _SLEPT:
            self._begin(now)
        detection = self._model.detection
        for tick in range(self._supervised.tick, complete + 1)[:_CATCH_UP]:
            readings = self._streams.readings(tick, tick + 1).tobytes()
            self._supervised = self._model.step(
                self._supervised, readings, self._streams.holes(tick)
            )
            if detection and self._evidence:
                self._evidence = detection.step(self._evidence, readings, tick)
        self._streams.keep_from(self._supervised.tick)


class KalmanModel(SharedDecoding):
    """The `Model` of `kalman` without signatures."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.codec = SampleCodec(self.system.owner, len(design.edges))
        self.encode = self.codec.encode
        self.decode = self.codec.decode
        self.body_limit = largest_body(len(self.system.sources), len(design.C))

    def estimator(self, node: int, now: int) -> "KalmanEstimator":
        return KalmanEstimator(self, node, now)

    def usual_body(self, tick: int) -> RelayedSamples:
        ticks = ticks_in_a_message(self.design)
        sources, values = len(self.system.sources), np.zeros(ticks * len(self.system.C))
        return RelayedSamples(bytes(AGE.itemsize * sources), bytes([ticks] * sources), values)


class KalmanEstimator(Tracking[Streams]):
    """A node that believes its neighbours about the samples that they relay."""

    def __init__(self, model: KalmanModel, node: int, now: int) -> None:
        super().__init__(model, Streams(model.system, model.codec, node, now), now)
        self._neighbours = model.design.receivers[node]

    def receive(self, sender: int, tick: int, phase: int, body: RelayedSamples) -> None:
        self._streams.receive(sender, tick, body)

    def exchange(self, now: int, phase: int, view: View) -> dict[int, RelayedSamples]:
        return self._streams.send(now, self._neighbours)
