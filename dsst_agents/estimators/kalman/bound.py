"""The bound: whichever standing filter is the honest one, the truth is near it.

    bound       = max over standing J of                                                 (12)
                  distance + noise_radius + start_radius + systematic_radius

    term               in the norm's bound   in that of entry k, (13)   covers
    distance           |x - x_J|             |x - x_J|_k                the choice of estimate x
    noise_radius       r(G_J)                7 sqrt(G_J[k, k])          noise and rounding
    start_radius       |Z_J|                 |row k of Z_J|             x0, and new starts
    systematic_radius  | |M_J| 1 |           (|M_J| 1)_k                calibration and gain errors

x_J, G_J, Z_J and M_J are those of equation (8), carried forward to the present tick by (4).
"""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, largest
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.scales import Scale
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty

_TAIL = SIGMAS**2 / 2  # a radius is exceeded with probability below exp(-_TAIL) = 2.3e-11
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

    def bounds(self, x: Array) -> tuple[float, Array]:
        """On the norm of the error of any estimate x, (12), and on each entry, (13)."""
        distance = self.centres - x
        bound = largest(block_norms(distance) + self.radii.norm)
        state_bound = np.maximum.reduce(abs(distance) + self.radii.entries)
        return bound, state_bound


def enclose(system: System, bank: Bank, standing: Array, prior: Radii, now: int) -> Enclosure:
    """The standing filters carried forward to `now`. `prior` are their `prior_radii` for that."""
    n = system.design.n
    last = bank.tick - 1
    X = system.transition(now - last, bank.scale).power[:n] @ bank.X.compress(standing, 0)
    centres = X[:, :, 0]
    if system.has_input:
        centres = centres + system.forced_response(last, now)[:n]
    if (rounding := system.unforeseen_rounding(last, now)) is not None:
        prior = prior.plus(Radii(np.linalg.norm(rounding[None, :n], axis=1), rounding[:n]))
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
        return noise_radius(P)
    Z = power @ uncertainty.start[chosen]
    G = P - Z @ Z.mT / SIGMAS**2
    return noise_radius(G).plus(start_radius(Z))


def noise_radius(G: Array) -> Radii:
    """Of N(0, G), for G of filters x n x n."""
    # Where Z dwarfs the noise, the subtraction that made G may leave a variance just below zero.
    deviations = np.sqrt(np.abs(np.einsum("kii->ki", G)))
    return Radii(norm=gaussian_radius(G), entries=SIGMAS * deviations)


def start_radius(Z: Array) -> Radii:
    """Of Z zeta with |zeta| <= 1, for Z of filters x n x N."""
    return Radii(norm=np.sqrt(largest_eigenvalue(Z @ Z.mT)), entries=np.linalg.norm(Z, axis=2))


def systematic_radius(M: Array) -> Radii:
    """Of M theta with each |theta_i| <= 1, for M of filters x n x sensor errors."""
    entries = np.abs(M).sum(axis=2)
    return Radii(norm=np.linalg.norm(entries, axis=1), entries=entries)


def gaussian_radius(G: Array) -> Array:
    """r(G): the norm of N(0, G) exceeds it with probability below exp(-t), for a stack of G.

        r^2 = (2 t - log det(I - u G / g)) g / u,   t = _TAIL                            (14)

    This is Chernoff's bound, which holds for any g >= |G| and 0 < u < 1. This u is about the best
    one, were G to have `count` eigenvalues of g.
    """
    g = largest_eigenvalue(G) + TINY
    G = G / g[:, None, None]
    count = (G**2).sum(axis=(1, 2)).clip(min=1)
    u = 1 - count / (count + 2 * np.sqrt(_TAIL * count) + 2 * _TAIL)
    log_det = np.linalg.slogdet(np.eye(G.shape[1]) - u[:, None, None] * G)[1]
    return np.sqrt((2 * _TAIL - log_det) * g / u)


def largest_eigenvalue(P: Array) -> Array:
    """An upper bound for each of a stack of covariances: |P^16|_F^(1/16)."""
    size = np.abs(P).max(axis=(1, 2)) + TINY
    power = P / size[:, None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return size * (power**2).sum(axis=(1, 2)) ** (0.5 / 2**_SQUARINGS)
