"""`kalman` as the runtime sees it."""

from functools import lru_cache

import numpy as np

from dsst_agents.core.jsontypes import JsonObject
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.bound import Enclosure, Radii, enclose, radii
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.estimator import KalmanEstimator
from dsst_agents.estimators.kalman.filters import Uncertainty
from dsst_agents.estimators.kalman.history import History
from dsst_agents.estimators.kalman.messages import AGE, BACKLOG, OLDEST, SampleCodec, Samples
from dsst_agents.estimators.kalman.system import System


def load(values: JsonObject) -> "KalmanModel":
    return KalmanModel(Design.from_fields(values))


class KalmanModel:
    """`begin`, `step` and `enclosure` are pure functions, so caching them changes no result."""

    longest = OLDEST

    def __init__(self, design: Design) -> None:
        self.design, self.system = design, System(design)
        self.phases = design.exchanges
        self.codec = SampleCodec(self.system.owner, len(design.edges))
        self.encode, self.decode = self.codec.encode, self.codec.decode
        self.body_limit = 3 * len(self.system.sources) + 8 * BACKLOG * len(design.C)
        # The nodes of a simulation read a tick at times that differ by less than the diameter.
        recent = design.diameter + 2
        self.begin = lru_cache(1)(History)
        self.step = lru_cache(2 * recent)(self._step)
        self.enclosure = lru_cache(recent)(self._enclosure)
        self._radii = lru_cache(recent)(self._compute_radii)

    def estimator(self, node: int, now: int) -> KalmanEstimator:
        return KalmanEstimator(self, node, now)

    def prepare(self) -> None:
        self.system.blind(np.ones(len(self.system.sources), bool).tobytes())

    def usual_body(self, tick: int) -> Samples:
        """A sample is sent until the neighbour's word of it is back, which makes twice."""
        ages = bytes(AGE.itemsize * len(self.system.sources))
        contents = self.codec.owed(ages, ages, 2, BACKLOG)
        return Samples(contents, np.zeros(len(contents.places)))

    def _step(self, history: History, readings: bytes) -> History:
        return history.step(self.system, np.frombuffer(readings))

    def _enclosure(self, bank: Bank, now: int) -> Enclosure:
        assert bank.ruling
        standing, age = bank.ruling.standing, now - bank.tick + 1
        random = self._radii(bank.errors, standing.tobytes(), age, bank.scale)
        return enclose(self.system, bank, standing, random, now)

    def _compute_radii(self, errors: Uncertainty, chosen: bytes, age: int, scale: float) -> Radii:
        return radii(self.system, errors, np.frombuffer(chosen, bool), age, scale)
