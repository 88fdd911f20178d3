"""The bound: whichever standing filter is the honest one, the truth is near it. Equation (9)."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.filters import Uncertainty
from dsst_agents.estimators.kalman.system import System

_TAIL = SIGMAS**2 / 2  # a radius is exceeded with probability below exp(-_TAIL) = 2.3e-11
_SQUARINGS = 4  # r equal eigenvalues are then overrated by r^(1/32): 16% for a hundred


class Radii(NamedTuple):
    """How far the truth is from each of some filters' states, if that filter is honest."""

    norm: Array  # filters
    entries: Array  # filters x n


class Enclosure(NamedTuple):
    """The truth is within one of these radii of its centre."""

    centres: Array  # filters x n
    radii: Radii

    def bounds(self, x: Array) -> tuple[float, Array]:
        """On the norm of the error of any estimate x, and on each entry."""
        apart = self.centres - x
        bound = float((np.sqrt(np.vecdot(apart, apart)) + self.radii.norm).max())
        return bound, np.minimum((np.abs(apart) + self.radii.entries).max(axis=0), bound)


def largest_eigenvalue(P: Array) -> Array:
    """An upper bound for each of a stack of covariances: |P^16|_F^(1/16)."""
    size = np.abs(P).max(axis=(1, 2)) + TINY
    power = P / size[:, None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return size * (power**2).sum(axis=(1, 2)) ** (0.5 / 2**_SQUARINGS)


def gaussian_radius(G: Array) -> Array:
    """What the norm of N(0, G) exceeds with probability below exp(-_TAIL), for a stack of G.

    By Chernoff's bound, r^2 = (2 t - log det(I - u G / g)) g / u will do for any g >= |G| and
    0 < u < 1. This u is about the best one, were G to have `count` eigenvalues of g.
    """
    g = largest_eigenvalue(G) + TINY
    G = G / g[:, None, None]
    count = (G**2).sum(axis=(1, 2)).clip(min=1)
    u = 1 - count / (count + 2 * np.sqrt(_TAIL * count) + 2 * _TAIL)
    logarithm = np.linalg.slogdet(np.eye(G.shape[1]) - u[:, None, None] * G)[1]
    return np.sqrt((2 * _TAIL - logarithm) * g / u)


def radii(system: System, errors: Uncertainty, chosen: Array, ticks: int, scale: float) -> Radii:
    """For the `chosen` filters, after `ticks` ticks of prediction."""
    power, noise = (matrix[: system.design.n] for matrix in system.drift(ticks, scale))
    S = power @ errors.root[chosen]
    G = S @ S.mT + noise @ noise.T
    start, start_entries = np.zeros(len(G)), np.zeros(G.shape[:2])
    if errors.start is not None:
        Z = power @ errors.start[chosen]
        square = Z @ Z.mT
        G -= square / SIGMAS**2
        start, start_entries = np.sqrt(largest_eigenvalue(square)), np.linalg.norm(Z, axis=2)
    deviations = np.sqrt(np.abs(np.einsum("kii->ki", G)))
    return Radii(start + gaussian_radius(G), start_entries + SIGMAS * deviations)


def enclose(system: System, bank: Bank, standing: Array, random: Radii, now: int) -> Enclosure:
    """The standing filters carried forward to `now`. `random` are their `radii` for that."""
    n, power = system.design.n, system.drift(now - bank.tick + 1, bank.scale)[0]
    X = power[:n] @ bank.X[standing]
    centres = X[:, :, 0] + system.forced(bank.tick - 1, now)[:n]
    if X.shape[2] == 1:
        return Enclosure(centres, random)
    systematic = np.abs(X[:, :, 1:]).sum(axis=2)  # equation (7)
    norm = random.norm + np.linalg.norm(systematic, axis=1)
    return Enclosure(centres, Radii(norm, random.entries + systematic))
