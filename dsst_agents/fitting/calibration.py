"""Choose the calibration errors, by running the decoder of `kalman` on the log."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce, listening
from dsst_agents.design.topology import analyse
from dsst_agents.estimators.kalman.build import reading_order, study
from dsst_agents.estimators.kalman.supervised import SupervisedDecoder
from dsst_agents.estimators.kalman.system import System
from dsst_agents.protocol.reports import Reason
from dsst_agents.scenario import Scenario

MOST_REJECTED = 0.02  # the share of ticks at which the decoder may reject a sensor or all of them
_SLOW = 16  # samples in a moving mean of the error: the middle of the estimator's longer spans
_FACTORS = (0.0, *(2 ** (k / 2) for k in range(-8, 7)))  # from 1/16 to 8


class Trial(NamedTuple):
    """How the decoder did, as shares of the ticks."""

    tracking: float
    rejected: float  # it left out a sensor as a liar, or could not explain the data


def calibrate(errors: Array, scenario_with: Callable[[Array], Scenario]) -> tuple[Array, Trial]:
    """Choose calibration errors under which the decoder accepts the honest sensors.

    A real sensor drifts, so its calibration error is set in proportion to the largest moving mean
    of its T x m prediction `errors`. The common factor is one step above the least at which the
    decoder rejects little of the scenario's log, since a larger one would widen the bound.
    """
    means = [lfilter([1 / _SLOW], [1, 1 / _SLOW - 1], each[np.isfinite(each)]) for each in errors.T]
    slow = np.array([np.abs(each).max(initial=0.0) for each in means])

    @cache
    def trial(step: int, give_up_at: float = MOST_REJECTED) -> Trial:
        announce("trying calibration errors")
        with listening(lambda inner: None), np.errstate(all="ignore"):
            return _decoded(scenario_with(_FACTORS[step] * slow), give_up_at)

    def passes(step: int) -> bool:
        return trial(step).rejected <= MOST_REJECTED

    step, last = 0, len(_FACTORS) - 1
    if not passes(0):
        step = min(bisect_left(range(last), True, lo=1, key=passes) + 1, last)
    return _FACTORS[step] * slow, trial(step) if passes(step) else trial(step, 1.0)


def _decoded(scenario: Scenario, give_up_at: float) -> Trial:
    """Decode the log as a node with perfect links would, until too large a share is rejected."""
    assert scenario.log is not None
    network = analyse(scenario.nodes, scenario.edges, None, scenario.absent_directions)
    system, log = System(study(scenario, network).design), scenario.log[:, reading_order(scenario)]
    supervised, started, tracking, rejected = SupervisedDecoder(0), 0, 0, 0
    for y in np.ascontiguousarray(log):
        supervised = supervised.step(system, y)
        decoder, reason = supervised.decoder, supervised.health.reason
        started += reason != Reason.FILLING
        tracking += bool(decoder and not reason)
        rejected += reason == Reason.UNEXPLAINED or bool(decoder and decoder.suspects.any())
        if rejected > give_up_at * len(log):
            break
    return Trial(tracking / max(started, 1), rejected / len(log))
