"""The tests: each filter's residuals z, averaged over several spans, against their limits.

    fails if   |mean z| > a + omega + 7 sqrt(lambda^2 + omega^2 / (2 span - 1))          (10)

    a       allowance     the most that Z zeta and the sensors' declared errors add to z
    lambda  error_share   the share of z's standard deviation that is the filter's own error
    omega   white_share   the rest, sqrt(1 - lambda^2), which averaging reduces

A sensor's noise is independent of the error of a filter that does not read it, so variances add.

The means are exponential, with the weight 1 / span for the newest sample.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy import sqrt

from dsst_agents.core.arrays import Array, every, some
from dsst_agents.core.tolerances import HUGE, SIGMAS

SPANS = np.array([1.0, 4, 16, 64])  # samples; a lie that is half as large takes the next span
_SPANS = SPANS[:, None, None]
_WHITE_VARIANCE = 1 / (2 * _SPANS - 1)  # of such a mean of white noise
_WHITE = np.sqrt(_WHITE_VARIANCE)
# Standard deviations of its own noise by which an honest sensor may be off. Real residuals are
# not white, and without this the longest span would accuse sensors for a small drift.
DRIFT = 1.0
# A filter that leaves a sensor out may check it only loosely. To be believed again, the sensor
# must come within this many standard deviations of that filter's own error, and not just seven.
_STRICT = 2.0
# Plus this many of the mean's noise. With seven, a lie that hovers at its limit is believed again
# at each dip. With four, a real sensor that has drifted for a while stays named long after.
_STRICT_NOISE = 5.5
_STRICT_WHITE = DRIFT + _STRICT_NOISE * _WHITE
_ENDED = 4.0  # standard deviations by which a shorter mean shows that a lie has ended
_ENDED_WHITE = _ENDED * _WHITE[:-1]

_largest = np.maximum.reduce  # over the spans


class Scores(NamedTuple):
    """Residuals over their limits, K x m: above one, a test fails. Zero with no reading."""

    now: Array  # of this tick's reading alone
    recent: Array  # over the two shorter spans
    worst: Array  # over all spans
    strict: Array  # the same, against the tighter limit for being believed again
    ongoing: Array  # `worst`, but zero where a mean fails that this reading does not bear out


def limits(allowance: Array, error_share: Array, *, sigmas: float = SIGMAS) -> Array:
    """The right side of (10), spans x K x m."""
    error = error_share * error_share
    white = 1 - error
    spread = sigmas * sqrt(error + _WHITE_VARIANCE * white)
    return allowance + DRIFT * sqrt(white) + spread


def _strict_limits(allowance: Array, error_share: Array) -> Array:
    white_share = sqrt(1 - error_share * error_share)
    return allowance + _STRICT * error_share + _STRICT_WHITE * white_share


class ResidualMeans:
    """The means of z, and of the allowance and the error share that set its limit."""

    def __init__(self, means: Array) -> None:
        self._means = means  # those three x spans x K x m

    @classmethod
    def empty(cls, filters: int, m: int) -> Self:
        return cls(np.zeros((3, len(SPANS), filters, m)))

    def cleared(self, where: Array) -> "ResidualMeans":
        """Without the past of the filters and readings that `where` (K x m) marks."""
        return ResidualMeans(self._means * ~where)

    def add(
        self,
        *,
        residual: Array,
        allowance: Array,
        error_share: Array,
        present: Array,
        any_doubted: bool,
    ) -> tuple["ResidualMeans", Scores]:
        """Take one tick's K x m values, for the m readings that are `present`.

        `Scores.strict` is only worked out if some sensor is doubted.
        """
        slack = allowance + DRIFT * sqrt(1 - error_share * error_share)
        now = np.fmin(abs(residual) / (slack + SIGMAS), HUGE)  # (10); fmin: a NaN fails, too
        plain = now > 1
        counted = present
        if some(plain):
            # A reading that fails alone needs no averaging. It leaves nothing in the means, so an
            # outlier costs one sample, and the end of a lie shows at once. Nor does its allowance,
            # which grows with the reading under a gain error, and would blind the long spans.
            counted = present & ~plain
            residual, allowance = np.where(plain, 0, residual), np.where(plain, 0, allowance)

        means = np.array([residual, allowance, error_share])[:, None] - self._means
        means *= counted / _SPANS
        means += self._means
        mean_residual, mean_allowance, mean_share = means[0], means[1], means[2]
        size = magnitude = abs(mean_residual)
        if not every(present):
            now, size = now * present, size * present
        ratio = size / limits(mean_allowance, mean_share)
        ratio[0] = now
        worst = strict = ongoing = _largest(ratio)
        if any_doubted:
            strict = np.maximum(worst, _largest(size / _strict_limits(mean_allowance, mean_share)))
        if some(failing := worst > 1):
            if some(failing > plain):  # in a mean alone
                span = 1 + ratio[1:].argmax(axis=0)
                furthest = span.choose(mean_residual)
                ongoing = worst * (plain | (residual * np.sign(furthest) > slack))
            _forget_ended_lies(mean_residual, magnitude, mean_allowance, failing)
        return ResidualMeans(means), Scores(now, np.maximum(now, ratio[1]), worst, strict, ongoing)


def _forget_ended_lies(means: Array, sizes: Array, allowance: Array, failing: Array) -> None:
    """Cut each `failing` mean down, in place, to what the next shorter one leaves room for.

    Once a lie ends, a long mean then need not wait for its own span to forget it.
    """
    room = _ENDED_WHITE + allowance[1:]
    if some(failing & (sizes[1:] > sizes[:-1] + room)):
        for k in range(1, len(SPANS)):
            most = np.where(failing, abs(means[k - 1]) + room[k - 1], np.inf)
            means[k] = np.copysign(np.minimum(sizes[k], most), means[k])
