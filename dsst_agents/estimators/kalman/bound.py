"""The bound: whichever candidate is the honest one, the truth is near it.

    bound       = max over candidates J of                                               (12)
                  distance + noise_radius + start_radius + systematic_radius + reach

    term               in the norm's bound   in that of entry k, (13)   covers
    distance           |x - x_J|             |x - x_J|_k                the choice of estimate x
    noise_radius       r(G_J)                kappa sqrt(G_J[k, k])      noise and rounding
    start_radius       |Z_J| + |D_J|         the same of their row k    x0, restarts, and d so far
    systematic_radius  | |M_J| 1 |           (|M_J| 1)_k                calibration and gain errors
    reach              the norm of (21)      entry k of (21)            d since the last readings

x_J, G_J, Z_J, D_J and M_J are those of equation (8), carried forward to the present tick by (4).
The model's own set holds the state whoever lies, so the same terms for it cap the bound.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, every, largest, norm
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.priors import Prior
from dsst_agents.estimators.kalman.system import Scale, System
from dsst_agents.estimators.kalman.thresholds import Thresholds
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import reach

_SQUARINGS = 4  # r equal eigenvalues are then overrated by r^(1/32): 16% for a hundred


class Radii(NamedTuple):
    """How far the truth is from each of some filters' states, if that filter is honest."""

    norm: Array  # filters
    entries: Array  # filters x n

    def plus(self, other: "Radii") -> "Radii":
        return Radii(self.norm + other.norm, self.entries + other.entries)


class Enclosure(NamedTuple):
    """The truth is within one of these radii of its centre."""

    centres: Array  # filters x n
    radii: Radii


class Bounds:
    """Where the n states are at some tick: near a candidate, and within the model's own set."""

    def __init__(self, system: System, candidates: Enclosure, model: Prior | None) -> None:
        n = system.design.n
        self._thresholds = system.thresholds
        self._candidates = centres, radii = candidates
        self._low = np.minimum.reduce(centres - radii.entries)
        self._high = np.maximum.reduce(centres + radii.entries)
        self._model = model
        if model:
            deviations, bounded = block_norms(model.noise_root[:n]), model.start_radii[:n]
            self._model_entries = self._thresholds.entry * deviations + bounded
            low = np.fmax(self._low, model.x[:n] - self._model_entries)
            high = np.fmin(self._high, model.x[:n] + self._model_entries)
            if every(low <= high):  # otherwise the readings have refuted the model's set
                self._low, self._high = low, high
            # The norm's radius is seldom needed. It is no less than this, which costs far less.
            self._at_least = largest(deviations + bounded)

    def nearest(self, x: Array) -> Array:
        """Return x, with each entry moved into the range that candidates and model leave for it.

        That can only bring it nearer to the truth, and keeps a poor estimate from doing harm.
        """
        return np.fmin(np.fmax(x, self._low), self._high)

    def of(self, x: Array) -> tuple[float, Array]:
        """On the norm of the error of any estimate x, (12), and on each entry, (13)."""
        centres, radii = self._candidates
        distance = centres - x
        bound = largest(block_norms(distance) + radii.norm)
        state_bound = np.maximum.reduce(abs(distance) + radii.entries)
        if self._model:
            distance = self._model.x[: len(x)] - x
            state_bound = np.fmin(state_bound, abs(distance) + self._model_entries)
            if norm(distance) + self._at_least < bound:
                bound = min(bound, norm(distance) + self._model_radius)
        return bound, state_bound

    @cached_property
    def _model_radius(self) -> float:
        assert self._model
        n, N = len(self._low), len(self._model.x)
        root, start = self._model.noise_root[None, :n], self._model.start[None, :n]
        radii = noise_radius(root @ root.mT, self._thresholds).plus(start_radius(start, N))
        return float(radii.norm[0])


def enclose(system: System, bank: Bank, candidates: Array, prior: Radii, now: int) -> Enclosure:
    """The candidates carried forward to `now`. `prior` are their `prior_radii` for that."""
    n = system.design.n
    last = bank.tick - 1
    X = system.free_response(bank.X.compress(candidates, 0), now - last)[:, :n]
    centres = X[:, :, 0]
    if system.has_input:
        centres = centres + system.forced_response(last, now)[:n]
    if (rounding := system.unforeseen_rounding(last, now)) is not None:
        prior = prior.plus(Radii(np.sqrt(np.add.reduce(rounding[None, :n] ** 2, 1)), rounding[:n]))
    if system.unmodelled and now > last:
        steps = reach(system, *bank.filters().chosen(candidates), bank.scale, last, now)[:, :n]
        prior = prior.plus(Radii(block_norms(steps), steps))
    if not system.sensor_errors:
        return Enclosure(centres, prior)
    return Enclosure(centres, prior.plus(systematic_radius(X[:, :, 1:])))


def prior_radii(
    system: System, uncertainty: Uncertainty, chosen: Array, ticks: int, scale: Scale
) -> Radii:
    """noise_radius + start_radius of the `chosen` filters, after `ticks` ticks of prediction.

    These do not depend on the data, so they serve for as long as a gain is held.
    """
    n = system.design.n
    transition = system.transition(ticks, scale)
    power = transition.power[:n]
    process_root = transition.noise_root[:n]
    S = power @ uncertainty.root[chosen]
    P = S @ S.mT + process_root @ process_root.T
    if uncertainty.start is None:
        return noise_radius(P, system.thresholds)
    Z = power @ uncertainty.start[chosen]
    G = P - Z @ Z.mT / SIGMAS**2
    return noise_radius(G, system.thresholds).plus(start_radius(Z, len(system.A)))


def noise_radius(G: Array, thresholds: Thresholds) -> Radii:
    """Of N(0, G), for G of filters x n x n."""
    # Where Z dwarfs the noise, the subtraction that made G may leave a variance just below zero.
    deviations = np.sqrt(abs(G.diagonal(0, 1, 2)))
    return Radii(gaussian_radius(G, thresholds.tail), entries=thresholds.entry * deviations)


def start_radius(start: Array, N: int) -> Radii:
    """Of Z zeta + D delta, for `start` = [Z] or [Z, D] of filters x n x (N or 2N)."""
    parts = start.reshape(*start.shape[:2], -1, N).swapaxes(1, 2)
    longest = np.sqrt(largest_eigenvalue(parts @ parts.mT))
    return Radii(norm=longest.sum(axis=1), entries=block_norms(parts).sum(axis=1))


def systematic_radius(M: Array) -> Radii:
    """Of M theta with each |theta_i| <= 1, for M of filters x n x sensor errors."""
    entries = np.abs(M).sum(axis=2)
    return Radii(norm=np.linalg.norm(entries, axis=1), entries=entries)


def gaussian_radius(G: Array, t: float) -> Array:
    """r(G): the norm of N(0, G) exceeds it with probability below exp(-t), for a stack of G.

        r^2 = (2 t - log det(I - u G / g)) g / u                                         (14)

    This is Chernoff's bound, which holds for any g >= |G| and 0 < u < 1. This u is about the best
    one, were G to have `count` eigenvalues of g.
    """
    g = largest_eigenvalue(G) + TINY
    G = G / g[:, None, None]
    count = np.maximum(np.add.reduce(G * G, (1, 2)), 1)
    u = 1 - count / (count + 2 * np.sqrt(t * count) + 2 * t)
    log_det = np.linalg.slogdet(np.eye(G.shape[1]) - u[:, None, None] * G)[1]
    return np.sqrt((2 * t - log_det) * g / u)


def largest_eigenvalue(P: Array) -> Array:
    """An upper bound for each of a stack of covariances: |P^16|_F^(1/16)."""
    size = np.maximum.reduce(abs(P), (-2, -1)) + TINY
    power = P / size[..., None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return size * np.add.reduce(power * power, (-2, -1)) ** (0.5 / 2**_SQUARINGS)
