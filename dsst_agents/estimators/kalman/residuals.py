"""The tests: each filter's residuals, averaged over several spans, against their limits."""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE, SIGMAS

SPANS = np.array([1.0, 4, 16, 64])  # samples; a lie that is half as large takes the next span
_SPANS = SPANS[:, None, None]
_WHITE = 1 / np.sqrt(2 * _SPANS - 1)  # the standard deviation of such a mean of white noise
# Standard deviations of its own noise by which an honest sensor may be off. Real residuals are
# not white, and without this the longest span would accuse sensors for a small drift.
OFFSET = 1.0
# A filter that leaves a sensor out may check it only loosely. To be believed again, the sensor
# must come within this many standard deviations of that filter's own error, and not just seven.
_HELD = 2.0
_CLIP = 12.0  # a wild reading fails its own test, but alone not the next span's: 12 / 4 < 3.6
GROSS = 8.0  # times the limit; a random lie that large is within the limit on one tick in ten
_ENDED = 4.0  # standard deviations by which a shorter mean shows that a lie has ended


class Scores(NamedTuple):
    """Residuals over their limits, filters x m: above one, a test fails. Zero with no reading."""

    now: Array  # of this tick's reading alone
    recent: Array  # over the two shorter spans
    worst: Array  # over all spans
    held: Array  # the same, against the tighter limit for being believed again


def limits(allowance: Array, lasting: Array, held: bool = False, sigmas: float = SIGMAS) -> Array:
    """Equation (6), spans x filters x m. `lasting` is as in `Update`; the rest is white."""
    white = np.sqrt(np.maximum(1 - lasting**2, 0))
    spread = (_HELD / SIGMAS if held else 1) * lasting + white * _WHITE
    return allowance + OFFSET * white + sigmas * np.minimum(spread, 1)


class Record:
    """Running means, spans x filters x m, of the residual and of what sets its limit."""

    def __init__(self, means: Array) -> None:
        self._means = means  # the residual, its allowance, and its lasting share

    @classmethod
    def empty(cls, filters: int, m: int) -> Self:
        return cls(np.zeros((3, len(SPANS), filters, m)))

    def cleared(self, where: Array) -> "Record":
        """Without the past of the filters and readings that `where` (filters x m) marks."""
        return Record(self._means * ~where)

    def add(
        self, residual: Array, allowance: Array, lasting: Array, present: Array, watching: bool
    ) -> tuple["Record", Scores]:
        """`allowance` is the most that bounded errors add to a residual. `present` has m flags.

        `held` is only worked out if some sensor is doubted, which `watching` says.
        """
        limit = allowance + OFFSET * np.sqrt(1 - lasting**2) + SIGMAS  # (6), for a span of one
        instant = np.fmin(np.abs(residual) / limit, HUGE) * present  # an overflow fails, too
        # A wild reading leaves no more than _CLIP in the means, and no allowance that it has set
        # itself. A gross one leaves nothing: it needs no averaging, and its end shows at once.
        wild = ~(np.abs(residual) - allowance <= _CLIP)
        counted = present
        if wild.any():
            residual = np.where(wild, np.copysign(_CLIP, residual), residual)
            counted = present & (instant <= GROSS)
            allowance = np.where(wild, 0, allowance)
        new = np.array([residual, allowance, lasting])[:, None]
        means = self._means + (new - self._means) * (counted / _SPANS)
        size = np.abs(means[0]) * present
        ratio = size / limits(means[1], means[2])
        ratio[0] = instant
        worst = held = ratio.max(axis=0)
        if watching:
            held = np.maximum(worst, (size / limits(means[1], means[2], held=True)).max(axis=0))
        if (failing := worst > 1).any():
            # Once a lie ends, a long mean need not wait for its own span to forget it.
            slack = np.where(failing, means[1], np.inf)
            for k in range(1, len(SPANS)):
                most = np.abs(means[0, k - 1]) + _ENDED * _WHITE[k - 1] + slack[k]
                means[0, k] = np.copysign(np.minimum(np.abs(means[0, k]), most), means[0, k])
        return Record(means), Scores(ratio[0], np.maximum(ratio[0], ratio[1]), worst, held)
