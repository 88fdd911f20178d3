"""Which sources have fallen silent, where each may have a rate of its own."""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, every

_SILENT_AFTER = 12  # ticks without a sample: as long as a stream that has stopped is waited for
_GAPS = 4  # of a source's own, on top of that, so that a slow one may lose three samples in a row
_OUTAGE = 32  # ticks more, for an outage to end before a filter is given up for its groups alone
_FADING = 0.9  # of a long gap, with each sample after a shorter one


class Timeouts(NamedTuple):
    """How lately each source has had a sample, and how seldom it has one."""

    quiet: Array  # ticks; infinite before the first sample
    gap: Array  # the longer of its recent ones
    heard: Array  # it has not fallen silent
    regular: bool = False  # every source has a sample at every tick

    @classmethod
    def unheard(cls, sources: int) -> Self:
        return cls(
            quiet=np.full(sources, np.inf), gap=np.zeros(sources), heard=np.zeros(sources, bool)
        )

    @property
    def heard_lately(self) -> Array:
        """It is heard, or fell silent only a short while ago."""
        return self.quiet <= _allowed_silence(self.gap) + _OUTAGE

    def after(self, sampled: Array) -> "Timeouts":
        """After a tick at which these sources had a sample."""
        if self.regular and every(sampled):
            return self
        # An outage counts as a gap of at most twice the silence that was allowed.
        ended = np.minimum(self.quiet, 2 * _allowed_silence(self.gap)) * (self.quiet < np.inf)
        gap = np.where(sampled, np.maximum(np.floor(_FADING * self.gap), ended), self.gap)
        quiet = np.where(sampled, 0, self.quiet + 1)
        return Timeouts(
            quiet=quiet,
            gap=gap,
            heard=quiet <= _allowed_silence(gap),
            regular=not (quiet + gap).any(),
        )


def _allowed_silence(gap: Array) -> Array:
    return _SILENT_AFTER + _GAPS * gap
