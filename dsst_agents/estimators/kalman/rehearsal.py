"""The filters' errors under a model error or a disturbance, for `check`.

Each tick's limit (18) depends on the error of the last, so the doubling algorithm does not apply.
The recursion of the nodes is run tick by tick instead, for a state of a fixed size.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, largest, rms
from dsst_agents.core.tolerances import HUGE
from dsst_agents.environment.plants import nominal
from dsst_agents.estimators.kalman.build import reading_order
from dsst_agents.estimators.kalman.health import LONG_WARM_UP, WARM_UP
from dsst_agents.estimators.kalman.system import Scales, System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import (
    first_weights,
    is_narrowing,
    next_weights,
    step_limits,
    widened,
)
from dsst_agents.estimators.kalman.update import Update
from dsst_agents.scenario.loaded import Scenario

_STEADY = 0.01  # the recursion ends when the remaining ticks would change no entry by this share
_GROWING = 1.01  # a smaller factor over a quarter of the ticks is not taken for growth


class Rehearsal(NamedTuple):
    update: Update  # of the last tick
    X: Array  # filters x N x 1: the size of the state that was assumed
    growth: float  # the error's factor in each tick if it grows ever faster, and otherwise 1
    warm_up: int  # the ticks for which a node waits for it to narrow


def typical_sizes(scenario: Scenario, tick: int) -> Array:
    """Return each of the n states' root mean square in the ticks that lead up to `tick`.

    For a log it is that of the least state that explains the readings. A live one is not known.
    """
    if scenario.readings_unknown:
        return np.zeros(len(scenario.A))
    if scenario.log is None:
        return rms(np.array([x for x, _ in islice(nominal(scenario), tick // 2, tick + 1)]))
    y = scenario.log - (0 if scenario.offset is None else scenario.offset)
    return np.asarray(abs(np.linalg.lstsq(scenario.C, rms(y))[0]))


def typical_changes(scenario: Scenario, tick: int) -> Array:
    """Return the root mean square of each reading's change in a tick, if the plant is simulated."""
    x = np.array([x for x, _ in islice(nominal(scenario), tick // 2, tick + 2)])
    return rms(np.diff(x, axis=0) @ scenario.C[reading_order(scenario)].T)


def rehearse(
    system: System, uses: Array, starts: Array, scenario: Scenario, ticks: int
) -> Rehearsal:
    """Step filters that read `uses` from |x0| <= `starts`, with a state of the typical size.

    The last filter is the estimate's, and the others are the design's.
    """
    N, units = len(system.A), system.design.units
    sizes, moving = typical_sizes(scenario, ticks), np.zeros(N)
    if rho := system.design.timing:
        moving[-len(system.C) :] = rho * typical_changes(scenario, ticks)
    X = np.tile(np.pad(sizes, (0, N - len(sizes)))[:, None], (len(uses), 1, 1))
    prior = known = Uncertainty.bounded(np.zeros((N, N)), starts[:, None, None] * system.identity)
    weights, scale, widths = first_weights(system, len(uses)), Scales(), []
    warm_up = WARM_UP
    for tick in range(ticks + 1):
        radii = known.entry_radii
        scale = system.scales((X[:, :, 0] + radii).max(axis=0) / units, scale)
        if tick:
            predicted = known.predicted(system.transition(1, scale))
            prior = widened(system, predicted, step_limits(system, X, known) + moving, weights)
        update = Update(system, prior, uses, scale)
        if tick + 1 == warm_up < LONG_WARM_UP:
            warm_up += is_narrowing(system, known.root[:-1], update.posterior.root[:-1])
        known, weights = update.posterior, next_weights(system, weights, update.kept())
        widths.append(largest(block_norms(known.limits(system.thresholds.entry))))
        change = largest(abs(known.entry_radii - radii) / np.maximum(radii, 1 / HUGE))
        if not widths[-1] < HUGE or (tick > WARM_UP and change * (ticks - tick) < _STEADY):
            break
    return Rehearsal(update, X, _growth(widths), warm_up)


def _growth(widths: list[float]) -> float:
    """A width c + a g^t rises by more in each stretch of ticks exactly if g > 1."""
    if not widths[-1] < HUGE:
        return np.inf
    stretch = len(widths) // 4
    if stretch < WARM_UP:
        return 1.0
    first, middle, last = widths[-1 - 2 * stretch :: stretch]
    if not (0 < middle - first < last - middle and last > _GROWING * middle):
        return 1.0
    return float(((last - middle) / (middle - first)) ** (1 / stretch))
