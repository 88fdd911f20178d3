"""The residual tests, and their thresholds from `security.risk` and `security.false_alarms`.

Each normalised residual z is averaged exponentially, with the weight 1 / span on the newest sample:

    score = (|mean z| - a - drift omega) / min(1, sqrt(lambda^2 + 1 / (2 span - 1)))     (10)

    a       allowance     the most that Z zeta and the sensors' declared errors add to z
    lambda  error_share   the share of z's standard deviation that is the filter's own error,
                          which averaging need not reduce
    omega                 the rest, sqrt(1 - lambda^2), which is white noise

For an honest sensor in an honest filter, a score is at most the size of a standard normal variable.
The union bound divides each stated probability among the events that could use it up. Where the
scenario states none, the thresholds are seven standard deviations.
"""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.core.tolerances import HUGE, SIGMAS
from dsst_agents.estimators.kalman.design import Design

# A bound can fail in five ways: in its norm or in an entry, for the honest filter or for the
# model alone; or because the honest filter fails a test. Each gets an equal share of the risk.
_WAYS = 5
_TESTS = 5  # of each reading: the four means of (10), and the range that limits a gain error
_HELD = 100  # ticks; about as long as a name lasts that noise alone has brought about
SPANS = np.array([4.0, 16, 64])[:, None, None]  # samples; a lie half as large takes the next span
_WHITE_VARIANCE = 1 / (2 * SPANS - 1)  # of such a mean of white noise


class Thresholds(NamedTuple):
    """The thresholds of the bounds and tests. All but `tail` are in standard deviations."""

    tail: float  # the norm of a filter's noise exceeds its radius with a chance below exp(-tail)
    entry: float  # the radius of one state's noise
    reject: float  # a filter that fails a test by this much is no candidate
    name: float  # a filter that fails by this much is ignored when sensors are named

    @classmethod
    def of(cls, design: Design) -> Self:
        tail, entry, reject, name = SIGMAS**2 / 2, SIGMAS, SIGMAS, SIGMAS
        if design.risk is not None:
            share = design.risk / _WAYS
            tail = -math.log(share)
            entry = _quantile(share / design.n)
            reject = _quantile(share / _tests(design))
        lasting = name  # for a name that rests on rejected filters, and so lasts _HELD ticks
        if design.false_alarms is not None:
            name = _quantile(design.false_alarms / _naming_tests(design))
            lasting = _quantile(design.false_alarms / _naming_tests(design) / _HELD)
        return cls(tail, entry, max(reject, lasting), name)

    def risk(self, design: Design) -> float:
        """Bound the probability, per node and tick, that the error exceeds its bound."""
        radii = math.exp(-self.tail) + design.n * _chance(self.entry)
        return 2 * radii + _tests(design) * _chance(self.reject)

    def false_alarms(self, design: Design) -> float:
        """Bound the probability, per node and tick, that an honest sensor is named."""
        return _naming_tests(design) * _chance(self.name)


def _tests(design: Design) -> int:
    """Count an honest filter's tests. The limits on |x| in (18), its own and the prior's, count.

    So do the three for each reading in (25): on its two changes, and on the noise between them.
    """
    sizes = 0 if design.model_error is None else 2 * len(design.A)
    return _TESTS * len(design.C) + sizes + 3 * design.timing_states


def _naming_tests(design: Design) -> int:
    """Count the tests in s + 1 honest filters, which read all that any honest filter reads."""
    return (design.s + 1) * _tests(design)


def _quantile(chance: float) -> float:
    """The size that a standard normal variable exceeds with that chance, on either side."""
    return -NormalDist().inv_cdf(chance / 2)


def _chance(sigmas: float) -> float:
    return math.erfc(sigmas / math.sqrt(2))


class Scores(NamedTuple):
    """Equation (10) for each of K filters and m readings."""

    sample: Array  # of this tick's reading alone; zero if there is none
    worst: Array  # the largest of that and of the means


def mean_deviation(error_share: Array) -> Array:
    """The denominator of (10): spans x K x m."""
    return np.sqrt(np.minimum(error_share * error_share + _WHITE_VARIANCE, 1))


def slack(allowance: Array, error_share: Array, drift: float) -> Array:
    """Return a + drift omega, the bounded part that (10) subtracts from a residual."""
    return allowance + drift * np.sqrt(1 - error_share * error_share) if drift else allowance


class ResidualMeans(NamedTuple):
    """The running means of z, of its slack and of its error share."""

    means: Array  # those three x spans x K x m

    @classmethod
    def empty(cls, filters: int, m: int) -> Self:
        return cls(np.zeros((3, len(SPANS), filters, m)))

    def add(
        self, residual: Array, slack: Array, error_share: Array, present: Array, reject: float
    ) -> tuple["ResidualMeans", Scores]:
        """Add one tick's K x m values for the readings that are `present`, and score them.

        A reading that scores above `reject` by itself is kept out of the means. An outlier then
        costs only one sample, and the end of a large lie shows at once.
        """
        sample = np.fmin(abs(residual) - slack, HUGE)  # fmin: an overflow fails, too
        values, counted = np.array([residual, slack, error_share]), present
        if some(outliers := sample > reject):
            values[:, outliers] = 0
            counted = present & ~outliers
        sample *= present
        means = values[:, None] - self.means
        means *= counted / SPANS
        means += self.means
        scores = (abs(means[0]) - means[1]) / mean_deviation(means[2])
        return ResidualMeans(means), Scores(sample, np.maximum(sample, np.maximum.reduce(scores)))

    def misfit(self) -> Array:
        """K x m: the squared means in standard deviations, with no slack, summed over the spans."""
        return np.asarray(((self.means[0] / mean_deviation(self.means[2])) ** 2).sum(axis=0))
