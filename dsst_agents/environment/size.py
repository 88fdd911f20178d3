"""How large a scenario's state is, for judging whether a bound on its error says anything."""

from itertools import islice

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import Input
from dsst_agents.environment.plants import nominal
from dsst_agents.scenario.loaded import Scenario

_ROWS = 200  # of a log, evenly spread; enough for a median
_SHOWN = 1e-2  # a direction that C shows less than this share of its best would be mostly noise


def state_size(scenario: Scenario, tick: int) -> float | None:
    """The median |x| over the last quarter of the ticks up to `tick`; None if nothing is known."""
    if scenario.live:
        return None
    if scenario.log is not None:
        return _implied_size(scenario, scenario.log[: scenario.ticks])
    states = islice(nominal(scenario), tick - tick // 4, tick + 1)
    return float(np.median([np.linalg.norm(x) for x, _ in states]))


def _implied_size(scenario: Scenario, log: Array) -> float | None:
    """The median over the log of |C^+ (y - D u - offset)|: the least state that gives y."""
    ticks = np.flatnonzero(np.isfinite(log).any(axis=1))
    if not len(ticks):
        return None
    ticks = ticks[:: -(-len(ticks) // _ROWS)]
    y = log[ticks] - (0.0 if scenario.offset is None else scenario.offset)
    if scenario.D is not None and scenario.input:
        signal = Input(scenario.input, scenario.dt)
        y -= np.vstack([signal.between(tick, tick + 1) for tick in ticks.tolist()]) @ scenario.D.T
    norms = np.linalg.norm(scenario.C, axis=1)
    used = np.isfinite(y).any(axis=0) & (norms > 0)
    if not used.any():
        return None
    y = np.where(np.isfinite(y), y, np.nan)[:, used] / norms[used]
    y = np.where(np.isnan(y), np.nanmedian(y, axis=0), y)  # a gap gets its sensor's usual reading
    inverse = np.linalg.pinv(scenario.C[used] / norms[used, None], rcond=_SHOWN)
    return float(np.median(np.linalg.norm(y @ inverse.T, axis=1)))
