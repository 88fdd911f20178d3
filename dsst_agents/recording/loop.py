"""Score a closed loop."""

import numpy as np

from dsst_agents.core.inputs import signal_of
from dsst_agents.protocol.summary import Control, Outcome
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import finite, median, norm

# The loop counts as diverging if the state's largest distance from the reference has grown by this
# factor in each of the last two tenths of the run, which a settled or noisy state seldom does,
_GROWING = 1.2
_GROWN = 2.0  # and is now this many times that of the run's first half.
# An unstable loop with a limit may end in an oscillation between the limits instead. It counts as
# saturated if the command is at its limit for this share of the last fifth of the run.
_SATURATED = 0.1


def control_figures(run: RunArrays) -> Control | None:
    """Score a closed loop. Its cost is the mean of (x - reference)' Q (x - reference) + u' R u."""
    controller = run.meta.get("scenario", {}).get("controller")
    # A state that has overflowed is NaN too, but its tick has an input.
    recorded = np.isfinite(run.u).all(axis=1)
    if not controller or not recorded.any():
        return None
    Q, R = (np.array(controller["cost"][key]) for key in "QR")
    x, u = run.x[recorded] - controller["reference"], run.u[recorded]
    ages = run.command_age[recorded]
    with np.errstate(all="ignore"):
        cost = float(np.mean(np.vecdot(x @ Q, x) + np.vecdot(u @ R, u)))
        distance = norm(x)
    *_, early, before, last = (part.max(initial=0.0) for part in np.array_split(distance, 10))
    grows = last > _GROWING * before and before > _GROWING * early
    grown = last > _GROWN * distance[: len(x) // 2 + 1].max()
    outcome: Outcome = "holds"
    if (grows and grown) or not np.isfinite(last):
        outcome = "diverges"
    elif "limit" in controller and _saturated(run, controller["limit"]):
        outcome = "saturates"
    return {
        "node": controller["node"],
        "cost": finite(cost),
        "outcome": outcome,
        "commanded_share": float(np.mean(ages >= 0)),
        "median_command_age": median(ages[ages >= 0].astype(float)),
    }


def _saturated(run: RunArrays, limit: list[float]) -> bool:
    start = run.ticks - max(1, run.ticks // 5)
    commands = run.u[start:]
    if planned := signal_of(run.meta["scenario"]["plant"].get("input"), run.meta["dt"]):
        commands = commands - planned.between(start, run.ticks)
    return bool(np.isclose(np.abs(commands), limit, atol=0).any(axis=1).mean() > _SATURATED)
