"""The detector's model of honest readings, and its Kalman gains. docs/detector.md describes it.

    y[t] = prediction @ [z[t], u[t]] + e[t]        the next reading, from the recent ones      (1)
    mean y = level @ mean u + r                    where the readings lie, over the last span  (2)

z holds the exponential means of the m readings and the q inputs over each of SPANS. The errors e
and r have Student's t distribution. All is counted from `centre`, in units of `spread`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array

SPANS = np.array([1.0, 4.0, 16.0])  # ticks; the first mean is the last reading itself
_VAGUE = 100.0  # the variance of a reading before any has come, relative to that in the fitted log
_SETTLED = 1e-3  # a gain is kept once no error's variance changes by this share in a tick


class Errors(NamedTuple):
    """Student's t distribution of the errors of some of the m readings."""

    precision: Array  # m x m: the inverse of the scatter matrix, with zeros for the other readings
    freedom: float  # its degrees of freedom
    readings: int  # how many those are

    def distance(self, e: Array) -> Array:
        """Return the squared Mahalanobis distance of each row of `e`."""
        return np.maximum(np.vecdot(e @ self.precision, e), 0)

    def log_density(self, distance: Array) -> Array:
        """Up to a constant, at these squared distances."""
        return np.asarray(-(self.freedom + self.readings) / 2 * np.log1p(distance / self.freedom))


class Gains(NamedTuple):
    """One tick of the Kalman filter for z, which is uncertain where readings were missing."""

    covariance: Array  # of z after the tick
    gain: Array  # m x the length of z
    prediction: Errors  # e in (1)
    level: Errors  # r in (2)
    settled: bool  # a tick with all readings would give the same gains again


class Predictor:
    """Equations (1) and (2), from the arrays of `estimator.detector`."""

    def __init__(self, parameters: Mapping[str, Array]) -> None:
        # Copies are aligned and contiguous, so every node rounds alike.
        self._given = given = {key: np.array(value) for key, value in parameters.items()}
        self.m = m = len(given["rounding"])
        self.width = width = len(given["centre"])
        self._A, self._D = np.hsplit(given["prediction"], [len(SPANS) * width])
        self._kept = np.repeat(1 - 1 / SPANS, width)
        self._taken = np.kron(1 / SPANS[:, None], np.eye(width))
        self._level = np.hstack([np.eye(m), -given.get("level", np.zeros((m, 0)))])
        self._weights = self._A.reshape(m, -1, width).T  # of each reading's means, by span
        # Rounding enters (1) with the reading, with each mean, and if it lasts with all of them.
        rounding = np.diag(given["rounding"] / given["spread"][:m])
        paths = [np.eye(m), *self._weights[:m].swapaxes(0, 1), self._weights[:m].sum(axis=1)]
        rounded = np.vstack([rounding @ path for path in paths])
        self._scatter = given["prediction_scatter"] + rounded.T @ rounded
        self._level_scatter = given["level_scatter"] + rounding**2
        freedom = given["degrees_of_freedom"].tolist()
        self.usual_errors = Errors(np.linalg.inv(self._scatter), freedom[0], m)
        self.usual_level = Errors(np.linalg.inv(self._level_scatter), freedom[1], m)
        # The scale of each reading's r given the others', and the part of it that is rounding
        self.slow_error = 1 / np.sqrt(self.usual_level.precision.diagonal())
        fitted = 1 / np.linalg.inv(given["level_scatter"]).diagonal()
        self.added_by_rounding = np.sqrt((self.slow_error**2 - fitted).clip(min=0))
        self.lasting_effects = self.effects(np.arange(m), np.full(m, np.inf))
        self.vague = np.kron(_VAGUE + np.eye(len(SPANS)), np.eye(width))

    @staticmethod
    def shares(ages: Array) -> Array:
        """Return for each age the share of a bias that has entered the mean over each span."""
        return np.asarray(1 - (1 - 1 / SPANS) ** ages[:, None])

    def effects(self, readings: Array, ages: Array) -> Array:
        """Return a row for each of these readings: what a bias of 1 and of that age adds to e."""
        predicted = (self.shares(ages)[:, None] @ self._weights[readings])[:, 0]
        return np.asarray((readings[:, None] == np.arange(self.m)) - predicted)

    def scaled(self, y: Array, u: Array) -> tuple[Array, Array]:
        values = (np.concatenate([y, u]) - self._given["centre"]) / self._given["spread"]
        return values[: self.m], values[self.m :]

    def predicted(self, z: Array, u: Array) -> Array:
        """Equation (1), for each row of z."""
        return np.asarray(z @ self._A.T + self._D @ u)

    def advanced(self, z: Array, predicted: Array, u: Array) -> Array:
        """Return the next z for readings that are as `predicted`."""
        taken = self._taken
        return np.asarray(z * self._kept + predicted @ taken.T[: self.m] + taken[:, self.m :] @ u)

    def level_errors(self, z: Array) -> Array:
        """r in (2), for each row of z."""
        return np.asarray(z[:, -self.width :] @ self._level.T)

    def gains(self, before: Gains | None, present: Array) -> Gains:
        """Return the gains for a tick at which these of the m readings are `present`."""
        if before and before.settled and present.all():
            return before
        P, m = before.covariance if before else self.vague, self.m
        kept, taken = self._kept[:, None], self._taken[:, :m]
        with_y = P @ self._A.T
        scatter = self._A @ with_y + self._scatter
        both = present & present[:, None]
        precision = both * np.linalg.inv(np.where(both, scatter, np.eye(m)))
        cross = kept * with_y + taken @ scatter  # the covariance of the next z with y
        gain = precision @ cross.T
        P = kept * P * kept.T + cross @ taken.T + taken @ (kept * with_y).T - cross @ gain
        P = (P + P.T) / 2
        unsure = self._level @ P[-self.width :, -self.width :] @ self._level.T
        level = np.linalg.inv(self._level_scatter + unsure)
        errors = (
            self.usual_errors._replace(precision=precision, readings=int(present.sum())),
            self.usual_level._replace(precision=level),
        )
        settled = before and all(map(_alike, errors, (before.prediction, before.level)))
        return Gains(P, gain, *errors, bool(settled and present.all()))


def _alike(new: Errors, old: Errors) -> bool:
    sharpness = new.precision.diagonal()
    return bool((np.abs(sharpness - old.precision.diagonal()) <= _SETTLED * sharpness).all())
