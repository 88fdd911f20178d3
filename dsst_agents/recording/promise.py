"""Whether a run kept the promise, and at which ticks its conditions did not hold."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.recovery import SETTLED
from dsst_agents.recording.run import Run


def outside_bounds(run: Run, *statuses: Status) -> Array:
    """T x p: the node had one of these statuses, and its error is known to be outside a bound."""
    known = np.isfinite(run.x).all(axis=1, keepdims=True)
    return np.isin(run.status_code, statuses) & known & ~run.within_bounds()


def broken_promises(run: Run, model: Declared | None) -> int:
    """How many estimates were outside their bound while the conditions held.

    What broke a condition stays in the nodes for a while. So the conditions hold again only once
    all have tracked within their bounds for a window and `SETTLED` ticks. As many as the stated
    risk allows for break no promise.
    """
    outside = outside_bounds(run, Status.TRACKING, Status.COASTING).sum(axis=1)
    if not outside.any():
        return 0
    unsettled = (outside > 0) | np.isin(run.status_code, (Status.LOST, Status.COASTING)).any(axis=1)
    excused_until, broken = -1, 0
    for tick, breach in enumerate(_breaches(run, model).tolist()):
        if breach or (unsettled[tick] and tick <= excused_until):
            excused_until = (
                tick + run.meta["window"] + run.meta["check"].get("diameter", 0) + SETTLED
            )
        elif tick > excused_until:
            broken += int(outside[tick])
    allowed = (run.meta["check"].get("risk") or 0.0) * run.status_code.size
    return broken if broken > allowed else 0


def _breaches(run: Run, model: Declared | None) -> Array:
    """T: the simulated world did what the nodes were told that it would not."""
    breach = run.spoofed.sum(axis=1) > run.meta["max_attacked"]
    if model:
        if run.d.size:
            jumps = np.abs(np.diff(run.d, axis=0, prepend=0.0))
            breach |= (jumps > SIGMAS * model.input_steps).any(axis=1)
        breach[0] |= np.linalg.norm(run.x[0]) > model.x0_limit
    return breach
