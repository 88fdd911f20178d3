"""What the model's declared error and the disturbance add to a filter's error.

The plant may differ from (1) in each tick by any d that lies, entry by entry, in the box

    |d| <= b = model_error |x| + disturbance                                             (18)

Each filter bounds |x| from its own state and radii. So b is right for an honest filter, and no
other filter has a say in it. An ellipsoid around that box is added to D of (8) by the outer sum
(19). Since D is part of S, the gains weigh it, and the tests and the bound allow for it.
"""

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import TINY
from dsst_agents.estimators.kalman.roots import around_box
from dsst_agents.estimators.kalman.system import Scale, System
from dsst_agents.estimators.kalman.timing import known_changes, timing_limits
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

_HEAVIEST = 1e12  # of the weights' trace, which grows for as long as a filter is unstable
_NARROWING = 1.1  # an error that falls by less in a tick is not worth waiting for


def step_limits(
    system: System, X: Array, uncertainty: Uncertainty, tick: int | None = None
) -> Array:
    """Return b of (18), K x N, for the step into `tick` of filters with these states and errors.

    The states tau get the limit (25).
    """
    limits, design = system.step_limit(_sizes(system, X, uncertainty)), system.design
    if design.timing:
        changes = design.changes @ X
        if tick is not None:
            changes[:, :, 0] += known_changes(system, tick)
        errors = uncertainty.limits(system.thresholds.reject, rows=design.changes)
        limits[:, -design.timing_states :] += timing_limits(
            system, abs(changes).sum(axis=2) + errors, tick
        )
    return limits


def _sizes(system: System, X: Array, uncertainty: Uncertainty, noise: Array | float = 0.0) -> Array:
    """Bound |x| for each filter, if it is honest. `noise` is a further variance of each state."""
    return np.asarray(abs(X).sum(axis=2) + uncertainty.limits(system.thresholds.reject, noise))


def widened(system: System, predicted: Uncertainty, limits: Array, weights: Array) -> Uncertainty:
    """Add a step within the K x N `limits` to the filters' `predicted` errors."""
    weights = weights / np.outer(system.design.units, system.design.units)

    def size(root: Array) -> Array:
        return np.sqrt(abs((root * (weights @ root)).sum(axis=(1, 2))))

    box = around_box(limits, np.sqrt(abs(weights.diagonal(0, 1, 2))))
    after = predicted.plus_bounded(box, size)
    assert after.start is not None
    # Nothing is forgotten here, and arithmetic on numbers that have underflowed is slow.
    return Uncertainty(after.root, np.where(abs(after.start) < TINY, 0, after.start))


def is_narrowing(system: System, before: Array, after: Array) -> bool:
    """Whether the readings still narrow an error with these roots of its covariance.

    By (18) a wide error widens the next one, so a wide prior takes many ticks to shed. Only what
    the sensors will see counts, or a node would wait for the unseen modes to decay.
    """
    if not system.steps_follow_state:
        return False
    seen = system.C @ system.A
    return norm(seen @ before) > _NARROWING * norm(seen @ after)


def first_weights(system: System, filters: int) -> Array:
    return np.tile(system.identity, (filters, 1, 1))


def next_weights(system: System, weights: Array, kept: Array) -> Array:
    """Return what an error in each direction costs, in `units`, for filters with I - L C = `kept`.

        V <- I + F' V F,    F = A (I - L C)                                              (20)

    This tends to the Gramian of a prediction's error, so e' V e sums the squares of e and of all
    the errors that it causes. A small error of a position counts for much if a speed is derived
    from it. The weights only decide how tight D is: any would give a valid one.
    """
    units = system.design.units
    F = system.A @ kept * units / units[:, None]
    weights = F.mT @ weights @ F
    weights /= np.maximum(weights.trace(axis1=1, axis2=2) / _HEAVIEST, 1)[:, None, None]
    return np.asarray(weights + system.identity)


def reach(
    system: System, X: Array, uncertainty: Uncertainty, scale: Scale, first: int, last: int
) -> Array:
    """Bound (K x N) what d adds to the filters' errors while they predict without readings.

    With b_j the limit (18) at the j-th of the k ticks from `first` to `last`, that is

        the sum of |A^(k - 1 - j)| b_j                                                   (21)
    """
    A, N, ticks = system.A, len(system.A), last - first
    root, start = uncertainty.root, uncertainty.both_starts()
    noise_root, variance = system.noise(scale).process_root, np.zeros(N)
    power, added = system.identity, np.zeros(X.shape[:2])
    powers = np.empty((ticks * N, N))  # the |A^i|', from the highest down
    limits = np.empty((len(X), ticks * N))
    for j in range(ticks):
        sizes = _sizes(system, X, Uncertainty(root, start), variance) + added
        limits[:, j * N : (j + 1) * N] = system.step_limit(sizes)
        row = (ticks - 1 - j) * N
        powers[row : row + N] = abs(power.T)
        added = limits[:, : (j + 1) * N] @ powers[row:]
        variance = variance + ((power @ noise_root) ** 2).sum(axis=1)
        X, root, start, power = A @ X, A @ root, A @ start, A @ power
        X[:, :, 0] += system.drive(first + j)
    return added
