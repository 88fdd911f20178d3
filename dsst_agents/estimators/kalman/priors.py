"""What the filters know of the state when they start: S and Z of equation (8), from nothing."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.scales import Scale, Scales
from dsst_agents.estimators.kalman.system import System

_LOOK_BACK = 1 << 14  # ticks of known input that a late starter works through
_GROWTH = 1e3  # nor does it look back further than the plant takes to grow this much
_MARGIN = 1e3  # on the state's size that long ago, which nothing bounds
_REFIT = 10.0  # after a failure, the state is sought within this many times its apparent size


def first_bank(system: System, tick: int, y: Array) -> Bank:
    """For a node that starts at `tick`, with the readings y: |x0| <= x0_limit, carried by (4)."""
    radius = system.design.x0_limit
    scale = system.scales(np.full(len(system.A), radius), Scales())
    ticks = _look_back(system, tick, scale)
    if ticks < tick:
        radius = _MARGIN * max(radius, _apparent_size(system, tick, y))
    transition = system.transition(ticks, scale)
    return Bank.start(
        system,
        tick,
        x=system.forced_response(tick - ticks, tick),
        noise_root=transition.noise_root,
        start=radius * transition.power,
    )


def bank_after_failure(system: System, tick: int, y: Array, last_size: float) -> Bank:
    """The model has been wrong, so its past says nothing. `last_size` is the last believed |x|."""
    size = max(last_size, _apparent_size(system, tick, y))
    radius = max(system.design.x0_limit, _REFIT * size)
    return Bank.start(
        system,
        tick,
        x=np.zeros(len(system.A)),
        noise_root=np.zeros(system.A.shape),
        start=radius * system.identity,
    )


def _look_back(system: System, tick: int, scale: Scale) -> int:
    """The ticks over which the prior is carried: all since tick 0, if that can be done."""
    ticks = min(tick, 1)
    while ticks < min(tick, _LOOK_BACK):
        if np.abs(np.linalg.eigvals(system.transition(ticks, scale).power)).max() > _GROWTH:
            break
        ticks = min(2 * ticks, tick)
    return ticks


def _apparent_size(system: System, tick: int, y: Array) -> float:
    """The least norm of the state that the readings show, if the s largest are lies."""
    rows = np.linalg.norm(system.C, axis=1)
    sizes = np.abs(y - system.feedthrough(tick)) / np.where(rows > 0, rows, np.inf)
    descending = np.sort(system.by_source(np.nan_to_num(sizes)))[::-1]
    return min(float(descending[system.design.s :].max(initial=0.0)), HUGE)
