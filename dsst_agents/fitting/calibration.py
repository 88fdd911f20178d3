"""Calibration errors that keep honest sensors unsuspected, by trials of the real estimator.

A real sensor's misses are not white: it drifts, or has weather of its own. Each sensor's error is
taken in proportion to its largest slow miss on the held-out rows. The common factor is one step
above the least at which the estimator is quiet there, since too large a one would hide spoofs.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce, listening
from dsst_agents.protocol.reports import Reason, Status
from dsst_agents.recording.run import Run

QUIET = 0.02  # of the ticks, on which an honest sensor may be suspected or the data unexplained
_SLOW = 16  # samples in a slow miss: the middle one of the estimator's longer spans
_FACTORS = (0.0, *(2 ** (k / 2) for k in range(-8, 7)))  # from 1/16 to 8


class Trial(NamedTuple):
    """Shares of the held-out ticks."""

    tracking: float
    suspected: float  # some node suspects a sensor
    troubled: float  # that, or says that nothing explains the data

    @classmethod
    def of(cls, run: Run) -> "Trial":
        suspected = run.suspected_by_any().any(axis=1)
        troubled = suspected | (run.reason == Reason.UNEXPLAINED).any(axis=1)
        started = run.status_code[run.status_code != Status.STARTING]
        tracking = (started == Status.TRACKING).mean() if started.size else 0.0
        return cls(float(tracking), float(suspected.mean()), float(troubled.mean()))


def calibrate(misses: Array, run_with: Callable[[Array], Run]) -> tuple[Array, Trial]:
    """From the T x m held-out misses. `run_with` runs those rows under some calibration errors."""
    means = [lfilter([1 / _SLOW], [1, 1 / _SLOW - 1], each[np.isfinite(each)]) for each in misses.T]
    slow = np.array([np.abs(each).max(initial=0.0) for each in means])

    @cache
    def trial(step: int) -> Trial:
        announce("trying calibration errors on the held-out rows")
        with listening(lambda inner: None):
            return Trial.of(run_with(_FACTORS[step] * slow))

    step, last = 0, len(_FACTORS) - 1
    if trial(0).troubled > QUIET:
        step = bisect_left(range(last), True, lo=1, key=lambda k: trial(k).troubled <= QUIET)
        step = min(step + 1, last)
    return _FACTORS[step] * slow, trial(step)
