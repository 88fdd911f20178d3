"""K Kalman filters side by side, and their step: predict (4), update (5), test (9) and (10)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, every
from dsst_agents.estimators.kalman.gains import Gains, next_gains, single_gains
from dsst_agents.estimators.kalman.priors import Prior
from dsst_agents.estimators.kalman.system import Scales, System
from dsst_agents.estimators.kalman.thresholds import ResidualMeans, Scores, slack
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import (
    first_weights,
    next_weights,
    step_limits,
    widened,
)
from dsst_agents.estimators.kalman.update import Update


class Filters(NamedTuple):
    """The states of some filters, and the description (8) of their errors.

    X = [x_J, M_J] is K x N x columns. Column 0 is each filter's state. The others are the filter's
    responses to each calibration error and each gain error at its limit.
    """

    X: Array
    uncertainty: Uncertainty

    def chosen(self, rows: Array) -> "Filters":
        return Filters(self.X[rows], self.uncertainty.chosen(rows))


@dataclass(eq=False, slots=True)
class Bank:
    """The K filters after some tick's readings. It scores the tests, and rejects nothing itself.

    A step returns a new Bank, so simulated nodes that have the same readings can share the work.
    """

    tick: int  # the next one to be read
    steps: int  # since the filters were started
    X: Array  # as in `Filters`
    uncertainty: Uncertainty  # while a gain is held, that of the tick at which it was made
    scale: Scales  # of the state, for the rounding in (3)
    means: ResidualMeans
    gains: Gains | None = None  # those of the last step
    weights: Array | None = None  # K x N x N: V of (20), if the plant has unmodelled steps

    @classmethod
    def start(cls, system: System, prior: Prior) -> "Bank":
        """Start one filter from `prior` for each subset of the design."""
        filters = len(system.design.subsets)
        X = np.zeros((filters, len(prior.x), 1 + system.sensor_errors))
        X[:, :, 0] = prior.x
        uncertainty = Uncertainty.bounded(prior.noise_root, np.tile(prior.start, (filters, 1, 1)))
        means = ResidualMeans.empty(filters, len(system.C))
        weights = first_weights(system, filters) if system.bounded_steps else None
        return cls(prior.tick, 0, X, uncertainty, Scales(), means, weights=weights)

    def step(
        self, system: System, y: Array, reads: Array, candidates: Array
    ) -> tuple["Bank", Scores, Update]:
        """Step with the m readings of `tick`, NaN where missing. `reads` is K x sources.

        One of the `candidates` is honest, so their states set the scale of the rounding in (3).
        """
        present = ~np.isnan(y)
        X = self._predicted_states(system)
        sizes = (abs(X[:, :, 0]) + self.uncertainty.entry_radii).compress(candidates, 0)
        scale = system.scales(np.maximum.reduce(sizes) / system.design.units, self.scale, self.tick)
        gains, uncertainty = self._gains(system, system.by_reading(reads) & present, scale)
        update = gains.update
        y = y if every(present) else np.where(present, y, 0)
        predictions = system.C @ X
        change, residuals = update.apply(_regressors(system, self.tick, y) - predictions)
        if system.gain_columns.size or update.unresolved:
            residuals[:, :, 0][_out_of_range(system, self.tick, y, predictions, update)] = np.inf

        allowance = update.start_allowance  # a of (10)
        if system.sensor_errors:
            allowance = allowance + np.abs(residuals[:, :, 1:]).sum(axis=2)
        means, scores = self.means.add(
            residual=residuals[:, :, 0],
            slack=slack(allowance, update.error_share, system.design.drift),
            error_share=update.error_share,
            present=present,
            reject=system.thresholds.reject,
        )

        bank = Bank(self.tick + 1, self.steps + 1, X + change, uncertainty, scale, means, gains)
        if self.weights is not None:
            bank.weights = next_weights(system, self.weights, update.kept())
        return bank, scores, update

    def filters(self, rows: Array | bool = True) -> Filters:
        """Return the filters. Only the flagged `rows` have a held gain's repeats counted in."""
        known = self.uncertainty
        return Filters(
            self.X, self.gains.up_to_date(known, rows, self.steps) if self.gains else known
        )

    def predicted(self, system: System, rows: Array, scale: Scales) -> Filters:
        """As `filters`, at `tick` and before its readings: equation (4) for k = 1."""
        known = self._predicted_errors(system, self.filters(rows).uncertainty, scale)
        return Filters(self._predicted_states(system), known)

    def chosen(self, system: System, rows: Array) -> "Bank":
        """Return a bank of the filters with these numbers, which go on just as they would here."""
        means = ResidualMeans(self.means.means[:, :, rows])
        gains = self.gains and self.gains.chosen(system, rows)
        X, uncertainty = self.X[rows], self.uncertainty.chosen(rows)
        weights = None if self.weights is None else self.weights[rows]
        return Bank(self.tick, self.steps, X, uncertainty, self.scale, means, gains, weights)

    def replacing(self, rows: Array, new: Filters, means: ResidualMeans | None = None) -> "Bank":
        """Put `new` filters in `rows`, with the given residual means or else with zero means."""
        X = np.where(rows[:, None, None], new.X, self.X)
        uncertainty = self.uncertainty.replacing(rows, new.uncertainty)
        merged = np.where(rows[:, None], means.means if means else 0, self.means.means)
        gains = self.gains and self.gains.ended(rows, self.steps)
        return replace(self, X=X, uncertainty=uncertainty, means=ResidualMeans(merged), gains=gains)

    def forgetting(self, readings: Array) -> "Bank":
        """Reset the residual means of the flagged `readings`: m, or K x m."""
        return replace(self, means=ResidualMeans(self.means.means * ~readings))

    def _predicted_states(self, system: System) -> Array:
        if not self.steps:
            return self.X
        X = system.A @ self.X
        if system.has_input:
            X[:, :, 0] += system.drive(self.tick - 1)
        return X

    def _predicted_errors(self, system: System, known: Uncertainty, scale: Scales) -> Uncertainty:
        if not self.steps:
            return known
        predicted = known.predicted(system.transition(1, scale))
        if self.weights is None:
            return predicted
        limits = step_limits(system, self.X, known, self.tick)
        return widened(system, predicted, limits, self.weights)

    def _gains(self, system: System, uses: Array, scale: Scales) -> tuple[Gains, Uncertainty]:
        """Return the gains for this step, held or new, and the uncertainty after it."""
        if self.gains is None or system.bounded_steps:
            prior = self._predicted_errors(system, self.uncertainty, scale)
            gains = single_gains(system, prior, self.steps, uses, scale)
            return gains, gains.update.posterior
        if self.gains.serve(self.steps, uses, scale):
            return self.gains, self.uncertainty
        return next_gains(system, self.gains, self.uncertainty, self.steps, uses, scale)


def _regressors(system: System, tick: int, y: Array) -> Array:
    """m x columns: the readings less their known part, then each error of (7) at its limit."""
    measured = (y - system.feedthrough(tick) if system.has_feedthrough else y)[:, None]
    if not system.sensor_errors:
        return measured
    return np.hstack([measured, system.calibration_columns, system.gain_columns * y[:, None]])


def _out_of_range(system: System, tick: int, y: Array, predictions: Array, update: Update) -> Array:
    """Flag (K x m) the readings further from a filter's prediction than an honest one can be.

    In (7) a gain error is a share of the reading, so a lie could widen its own tolerance. This test
    takes it as a share of the predicted reading instead. It also stands in for a residual that is
    lost in rounding.
    """
    design = system.design
    expected = predictions[:, :, 0] + system.feedthrough(tick)
    error = update.spread + np.abs(predictions[:, :, 1:]).sum(axis=2) + design.calibration
    g = design.gain_error / (1 + design.gain_error)
    drift = design.drift * np.sqrt(design.variance)
    return np.asarray(abs(y - expected) > error + g * (abs(expected) + error) + drift)
