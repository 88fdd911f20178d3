"""The tests: each filter's residuals z, averaged over several spans, in standard deviations.

    score = (|mean z| - a - drift omega) / min(1, sqrt(lambda^2 + 1 / (2 span - 1)))     (10)

    a       allowance     the most that Z zeta and the sensors' declared errors add to z
    lambda  error_share   the share of z's standard deviation that is the filter's own error,
                          which averaging need not reduce
    omega                 the rest, sqrt(1 - lambda^2), which is white noise

The means are exponential, with the weight 1 / span for the newest sample. For an honest sensor in
an honest filter, a score is at most the size of a standard normal variable.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.core.tolerances import HUGE

SPANS = np.array([4.0, 16, 64])[:, None, None]  # samples; a lie half as large takes the next span
_WHITE_VARIANCE = 1 / (2 * SPANS - 1)  # of such a mean of white noise


class Scores(NamedTuple):
    """Equation (10) for each of K filters and m readings."""

    sample: Array  # of this tick's reading alone; zero if there is none
    worst: Array  # the largest of that and of the means


def mean_deviation(error_share: Array) -> Array:
    """The denominator of (10): spans x K x m."""
    return np.sqrt(np.minimum(error_share * error_share + _WHITE_VARIANCE, 1))


def slack(allowance: Array, error_share: Array, drift: float) -> Array:
    """What (10) takes off a residual."""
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
        """Take one tick's K x m values, for the m readings that are `present`.

        A reading that scores above `reject` by itself needs no averaging. It leaves nothing in
        the means, so an outlier costs one sample, and the end of a large lie shows at once.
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
