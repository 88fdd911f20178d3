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

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE, SIGMAS

SPANS = np.array([1.0, 4, 16, 64])  # samples; a lie that is half as large takes the next span
_SPANS = SPANS[:, None, None]
_WHITE = 1 / np.sqrt(2 * _SPANS - 1)  # the standard deviation of such a mean of white noise
# Standard deviations of its own noise by which an honest sensor may be off. Real residuals are
# not white, and without this the longest span would accuse sensors for a small drift.
DRIFT = 1.0
# A filter that leaves a sensor out may check it only loosely. To be believed again, the sensor
# must come within this many standard deviations of that filter's own error, and not just seven.
_STRICT = 2.0
# Plus this many of the mean's noise. With seven, a lie that hovers at its limit is believed again
# at each dip. With four, a real sensor that has drifted for a while stays named long after.
_STRICT_NOISE = 5.5
_ENDED = 4.0  # standard deviations by which a shorter mean shows that a lie has ended


class Scores(NamedTuple):
    """Residuals over their limits, K x m: above one, a test fails. Zero with no reading."""

    now: Array  # of this tick's reading alone
    recent: Array  # over the two shorter spans
    worst: Array  # over all spans
    strict: Array  # the same, against the tighter limit for being believed again
    ongoing: Array  # `worst`, but zero where a mean fails that this reading does not bear out


def limits(
    allowance: Array, error_share: Array, *, strict: bool = False, sigmas: float = SIGMAS
) -> Array:
    """The right side of (10), spans x K x m."""
    white_share = np.sqrt(1 - error_share**2)
    if strict:
        spread = _STRICT * error_share + _STRICT_NOISE * _WHITE * white_share
    else:
        spread = sigmas * np.hypot(error_share, _WHITE * white_share)
    return allowance + DRIFT * white_share + spread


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
        slack = allowance + DRIFT * np.sqrt(1 - error_share**2)
        limit = slack + SIGMAS  # (10) for one sample
        now = np.fmin(np.abs(residual) / limit, HUGE) * present  # fmin: a NaN fails, too
        counted = present
        plain = ~(np.abs(residual) / limit <= 1)
        if plain.any():
            # A reading that fails alone needs no averaging. It leaves nothing in the means, so an
            # outlier costs one sample, and the end of a lie shows at once. Nor does its allowance,
            # which grows with the reading under a gain error, and would blind the long spans.
            counted = present & ~plain
            residual, allowance = np.where(plain, 0, residual), np.where(plain, 0, allowance)

        new = np.array([residual, allowance, error_share])[:, None]
        means = self._means + (new - self._means) * (counted / _SPANS)
        mean_residual, mean_allowance, mean_share = means[0], means[1], means[2]
        size = np.abs(mean_residual) * present
        ratio = size / limits(mean_allowance, mean_share)
        ratio[0] = now
        worst = strict = ratio.max(axis=0)
        if any_doubted:
            strict_ratio = size / limits(mean_allowance, mean_share, strict=True)
            strict = np.maximum(worst, strict_ratio.max(axis=0))
        ongoing = worst
        if (failing := worst > 1).any():
            furthest = np.take_along_axis(mean_residual, 1 + ratio[1:].argmax(axis=0)[None], 0)[0]
            ongoing = worst * (plain | (residual * np.sign(furthest) > slack))
            _forget_ended_lies(mean_residual, np.where(failing, mean_allowance, np.inf))
        recent = np.maximum(now, ratio[1])
        scores = Scores(now=now, recent=recent, worst=worst, strict=strict, ongoing=ongoing)
        return ResidualMeans(means), scores


def _forget_ended_lies(means: Array, allowance: Array) -> None:
    """Cut each of the `means` down, in place, to what the next shorter one leaves room for.

    Once a lie ends, a long mean then need not wait for its own span to forget it.
    """
    for k in range(1, len(SPANS)):
        most = np.abs(means[k - 1]) + _ENDED * _WHITE[k - 1] + allowance[k]
        means[k] = np.copysign(np.minimum(np.abs(means[k]), most), means[k])
