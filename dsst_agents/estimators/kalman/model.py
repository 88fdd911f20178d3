"""`kalman` as the runtime sees it."""

from functools import lru_cache, reduce

import numpy as np

from dsst_agents.core.packing import JsonObject
from dsst_agents.estimators.kalman.bound import Bounds, Enclosure, Radii, enclose, prior_radii
from dsst_agents.estimators.kalman.decoder import Choice, Decoder
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.estimator import KalmanEstimator
from dsst_agents.estimators.kalman.messages import (
    AGE,
    BACKLOG,
    OLDEST,
    RelayedSamples,
    SampleCodec,
    largest_body,
)
from dsst_agents.estimators.kalman.scales import Scale
from dsst_agents.estimators.kalman.supervised import SupervisedDecoder
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty


def load(values: JsonObject) -> "KalmanModel":
    return KalmanModel(Design.from_fields(values))


class KalmanModel:
    """What it caches are pure functions, so the nodes that share it change no result."""

    longest = OLDEST

    def __init__(self, design: Design) -> None:
        self.design = design
        self.system = System(design)
        self.phases = design.exchanges
        self.codec = SampleCodec(self.system.owner, len(design.edges))
        self.encode = self.codec.encode
        self.decode = self.codec.decode
        self.body_limit = largest_body(len(self.system.sources), len(design.C))
        # The nodes of a simulation read a tick at times that differ by less than the diameter.
        recent = design.diameter + 2
        self.begin = lru_cache(1)(SupervisedDecoder)
        self.step = lru_cache(2 * recent)(self._step)
        self.choice = lru_cache(recent)(self._choice)
        self.bounds = lru_cache(recent)(self._bounds)
        self._radii = lru_cache(2 * recent)(self._compute_radii)

    def estimator(self, node: int, now: int) -> KalmanEstimator:
        return KalmanEstimator(self, node, now)

    def prepare(self) -> None:
        self.system.blind(np.ones(len(self.system.sources), bool).tobytes())

    def usual_body(self, tick: int) -> RelayedSamples:
        """A sample is sent until the neighbour's word of it is back, which makes twice."""
        ages = bytes(AGE.itemsize * len(self.system.sources))
        contents = self.codec.owed(ages, ages, 2, BACKLOG)
        return RelayedSamples(contents, np.zeros(len(contents.places)))

    def _step(self, supervised: SupervisedDecoder, readings: bytes) -> SupervisedDecoder:
        return supervised.step(self.system, np.frombuffer(readings))

    def _choice(self, decoder: Decoder) -> Choice:
        return decoder.choice(self.system)

    def _bounds(self, decoder: Decoder, now: int) -> Bounds:
        enclosures = []
        for bank, candidates, *_ in decoder.banks:
            age = now - (bank.tick - 1)
            radii = self._radii(bank.uncertainty, candidates.tobytes(), age, bank.scale)
            enclosures.append(enclose(self.system, bank, candidates, radii, now))
        prior = decoder.prior and decoder.prior.advanced(self.system, now)
        return Bounds(self.system, reduce(Enclosure.joined, enclosures), prior)

    def _compute_radii(
        self, uncertainty: Uncertainty, chosen: bytes, age: int, scale: Scale
    ) -> Radii:
        return prior_radii(self.system, uncertainty, np.frombuffer(chosen, bool), age, scale)
