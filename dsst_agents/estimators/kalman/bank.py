"""K Kalman filters side by side, and their step: predict (4), update (5), test (9) and (10)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, every
from dsst_agents.estimators.kalman.priors import Prior
from dsst_agents.estimators.kalman.system import Scales, System
from dsst_agents.estimators.kalman.thresholds import ResidualMeans, Scores, slack
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.update import Update

_LOOK_EVERY = 16  # ticks between checks of whether gains may be held; a check costs a step


class Gain(NamedTuple):
    """A measurement update. While the covariances change slowly it is held and reused."""

    update: Update
    repeats: int = 0  # the ticks for which it has been reused
    most: int = 0  # the most repeats allowed; 0 if it is not held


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
    held: Gain | None = None  # the last gain, while it may be repeated

    @classmethod
    def start(cls, system: System, prior: Prior) -> "Bank":
        """Start one filter from `prior` for each subset of the design."""
        filters = len(system.design.subsets)
        X = np.zeros((filters, len(prior.x), 1 + system.sensor_errors))
        X[:, :, 0] = prior.x
        uncertainty = Uncertainty.bounded(prior.noise_root, np.tile(prior.start, (filters, 1, 1)))
        means = ResidualMeans.empty(filters, len(system.C))
        return cls(prior.tick, 0, X, uncertainty, Scales(), means)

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
        gain, earlier = self._gain(system, system.by_reading(reads) & present, scale)
        update = gain.update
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

        uncertainty = update.posterior
        held = gain if gain.most else None
        if held is None and (self.held or self.steps % _LOOK_EVERY == _LOOK_EVERY - 1):
            if most := uncertainty.hold_length(earlier):
                held = Gain(update, repeats=0, most=most)
            uncertainty = uncertainty.forgetting()
        bank = Bank(self.tick + 1, self.steps + 1, X + change, uncertainty, scale, means, held)
        return bank, scores, update

    def filters(self) -> Filters:
        """Return the filters, with the covariance updated by (6) for the repeats of a held gain."""
        if self.held and self.held.repeats:
            return Filters(self.X, self.held.update.repeated(self.held.repeats))
        return Filters(self.X, self.uncertainty)

    def predicted(self, system: System, scale: Scales) -> Filters:
        """The filters at `tick`, before its readings: equation (4) for k = 1."""
        known = self.filters().uncertainty
        known = known.predicted(system.transition(1, scale)) if self.steps else known
        return Filters(self._predicted_states(system), known)

    def replacing(self, rows: Array, new: Filters, means: ResidualMeans | None = None) -> "Bank":
        """Put `new` filters in `rows`, with the given residual means or else with zero means."""
        X, uncertainty = self.filters()
        chosen = rows[:, None, None]
        X, uncertainty = np.where(chosen, new.X, X), uncertainty.replacing(rows, new.uncertainty)
        merged = np.where(rows[:, None], means.means if means else 0, self.means.means)
        return replace(self, X=X, uncertainty=uncertainty, means=ResidualMeans(merged), held=None)

    def forgetting(self, readings: Array) -> "Bank":
        """Reset the residual means of the flagged ones among the m `readings`."""
        return replace(self, means=ResidualMeans(self.means.means * ~readings))

    def _predicted_states(self, system: System) -> Array:
        if not self.steps:
            return self.X
        X = system.A @ self.X
        if system.has_input:
            X[:, :, 0] += system.drive(self.tick - 1)
        return X

    def _gain(self, system: System, uses: Array, scale: Scales) -> tuple[Gain, Uncertainty]:
        """Return the held gain if it is still valid, or a new one; and the last uncertainty."""
        held = self.held
        if held and held.repeats < held.most and held.update.serves(uses, scale):
            return Gain(held.update, held.repeats + 1, held.most), self.uncertainty
        earlier = self.filters().uncertainty
        prior = earlier.predicted(system.transition(1, scale)) if self.steps else earlier
        return Gain(Update(system, prior, uses, scale)), earlier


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
