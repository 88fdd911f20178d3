"""`kalman` as the runtime sees it."""

from functools import lru_cache

import numpy as np

from dsst_agents.core.jsontypes import JsonObject
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.bound import Enclosure, Radii, enclose, prior_radii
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
from dsst_agents.estimators.kalman.supervised import SupervisedBank
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty


def load(values: JsonObject) -> "KalmanModel":
    return KalmanModel(Design.from_fields(values))


class KalmanModel:
    """`begin`, `step` and `enclosure` are pure functions, so caching them changes no result."""

    longest = OLDEST

    def __init__(self, design: Design) -> None:
        self.design = design
        self.system = System(design)
        self.phases = design.exchanges
        self.codec = SampleCodec(self.system.owner, len(design.edges))
        self.encode = self.codec.encode
        self.decode = self.codec.decode
        self.form = self.codec.form
        self.body_limit = largest_body(len(self.system.sources), len(design.C))
        # The nodes of a simulation read a tick at times that differ by less than the diameter.
        recent = design.diameter + 2
        self.begin = lru_cache(1)(SupervisedBank)
        self.step = lru_cache(2 * recent)(self._step)
        self.enclosure = lru_cache(recent)(self._enclosure)
        self._radii = lru_cache(recent)(self._compute_radii)

    def estimator(self, node: int, now: int) -> KalmanEstimator:
        return KalmanEstimator(self, node, now)

    def prepare(self) -> None:
        self.system.blind(np.ones(len(self.system.sources), bool).tobytes())

    def usual_body(self, tick: int) -> RelayedSamples:
        """A sample is sent until the neighbour's word of it is back, which makes twice."""
        ages = bytes(AGE.itemsize * len(self.system.sources))
        contents = self.codec.owed(ages, ages, 2, BACKLOG)
        return RelayedSamples(contents, np.zeros(len(contents.places)))

    def _step(self, supervised: SupervisedBank, readings: bytes) -> SupervisedBank:
        return supervised.step(self.system, np.frombuffer(readings))

    def _enclosure(self, bank: Bank, now: int) -> Enclosure:
        assert bank.ruling
        standing = bank.ruling.standing
        age = now - (bank.tick - 1)
        radii = self._radii(bank.uncertainty, standing.tobytes(), age, bank.scale)
        return enclose(self.system, bank, standing, radii, now)

    def _compute_radii(
        self, uncertainty: Uncertainty, chosen: bytes, age: int, scale: Scale
    ) -> Radii:
        return prior_radii(self.system, uncertainty, np.frombuffer(chosen, bool), age, scale)
