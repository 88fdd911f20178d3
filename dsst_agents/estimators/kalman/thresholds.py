"""The thresholds that follow from `security.risk` and `security.false_alarms`.

Each chance is shared out among the events that could use it up, by the union bound. Where the
scenario states no chance, its thresholds stand at seven standard deviations.
"""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.design import Design

# A bound can fail in five ways: in its norm or in an entry, for the honest filter or for the
# model alone; or because the honest filter fails a test. Each gets an equal share of the risk.
_WAYS = 5
_TESTS = 5  # of each reading: the four means of (10), and the range that limits a gain error
_HELD = 100  # ticks; about as long as a name lasts that noise alone has brought about


class Thresholds(NamedTuple):
    """All but the first are in standard deviations."""

    tail: float  # the norm of a filter's noise exceeds its radius with a chance below exp(-tail)
    entry: float  # the radius of one state's noise
    reject: float  # a filter that fails a test by this much is no candidate
    name: float  # one that fails by this much does not keep a sensor from being named

    @classmethod
    def of(cls, design: Design) -> Self:
        tail, entry, reject, name = SIGMAS**2 / 2, SIGMAS, SIGMAS, SIGMAS
        if design.risk is not None:
            share = design.risk / _WAYS
            tail = -math.log(share)
            entry = _quantile(share / design.n)
            reject = _quantile(share / (_TESTS * len(design.C)))
        lasting = name  # a name that rests on rejected filters outlasts its tick
        if design.false_alarms is not None:
            name = _quantile(design.false_alarms / _naming_tests(design))
            lasting = _quantile(design.false_alarms / _naming_tests(design) / _HELD)
        return cls(tail, entry, max(reject, lasting), name)

    def risk(self, design: Design) -> float:
        """The most that the chance of an error beyond the bound is, for a node and a tick."""
        radii = math.exp(-self.tail) + design.n * _chance(self.entry)
        return 2 * radii + _TESTS * len(design.C) * _chance(self.reject)

    def false_alarms(self, design: Design) -> float:
        """The same for naming an honest sensor."""
        return _naming_tests(design) * _chance(self.name)


def _naming_tests(design: Design) -> int:
    """Whoever lies, some s + 1 honest filters together read every sensor that any of them does."""
    return (design.s + 1) * _TESTS * len(design.C)


def _quantile(chance: float) -> float:
    """The size that a standard normal variable exceeds with that chance, on either side."""
    return -NormalDist().inv_cdf(chance / 2)


def _chance(sigmas: float) -> float:
    return math.erfc(sigmas / math.sqrt(2))
