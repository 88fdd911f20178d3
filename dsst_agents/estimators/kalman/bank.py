"""The filters of all subsets after some tick, and the step to the next.

    predict (4) -> update (5) -> residuals (9) -> tests (10) -> decoder -> new starts (11)

A Bank never changes, and its successor depends only on that tick's readings. Nodes of a
simulation that have the same readings therefore share their banks, and the work.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, every, some
from dsst_agents.estimators.kalman.cadence import Cadence
from dsst_agents.estimators.kalman.decoder import Ruling, Suspicion, decide
from dsst_agents.estimators.kalman.residuals import ResidualMeans, Scores
from dsst_agents.estimators.kalman.scales import Scales
from dsst_agents.estimators.kalman.seeding import reseeded
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.update import Update

_LOOK_EVERY = 16  # ticks between looks at whether the gains may be held, which costs a step


class Gain(NamedTuple):
    """A tick's update. While covariances change slowly it is held: it serves many ticks."""

    update: Update
    repeats: int = 0  # so far
    most: int = 0  # 0: it is not held

    def uncertainty(self) -> Uncertainty:
        """With the repeats counted in, by equation (6)."""
        return self.update.repeated(self.repeats) if self.repeats else self.update.posterior


@dataclass(eq=False, slots=True)
class Bank:
    """X = [x_J, M_J] is K x N x columns. Column 0 is each filter's state. The others are what the
    filter makes of each calibration error and each gain error at its limit: M in equation (8).
    """

    tick: int  # the next one to be read
    steps: int  # since the filters were started
    X: Array
    uncertainty: Uncertainty  # while a gain is held, that of the tick at which it was made
    scale: Scales  # of the state, for the rounding in (3)
    means: ResidualMeans
    suspicion: Suspicion
    cadence: Cadence
    ruling: Ruling | None = None  # None before the first step, when X is the prior for `tick`
    residual: Array | None = None  # each source's worst test at the best filter, over its limit
    held: Gain | None = None  # the last gain, while it may be repeated

    @classmethod
    def start(
        cls, system: System, tick: int, *, x: Array, noise_root: Array, start: Array
    ) -> "Bank":
        """From x[tick] = x + start @ zeta + noise_root @ N(0, I), for some |zeta| <= 1."""
        filters, sources = system.design.subsets.shape
        X = np.zeros((filters, len(x), 1 + system.sensor_errors))
        X[:, :, 0] = x
        uncertainty = Uncertainty.bounded(noise_root, np.tile(start, (filters, 1, 1)))
        return cls(
            tick=tick,
            steps=0,
            X=X,
            uncertainty=uncertainty,
            scale=system.scales(_largest_states(system, X, uncertainty, None), Scales()),
            means=ResidualMeans.empty(filters, len(system.C)),
            suspicion=Suspicion.none(system.design),
            cadence=Cadence.unheard(sources),
        )

    def step(self, system: System, y: Array) -> "Bank | None":
        """Take the m readings of `tick`, NaN where missing. None if nothing explains them."""
        design = system.design
        present = ~np.isnan(y)
        reads = self.suspicion.reads(design)

        X = self._predicted(system)
        scale = self._scale_for(system, X)
        gain, earlier = self._gain(system, system.by_reading(reads) & present, scale)
        update = gain.update
        change, residuals = update.apply(_regressors(system, self.tick, y, present) - system.C @ X)

        allowance = update.start_allowance  # a of (10)
        if system.sensor_errors:
            systematic_allowance = np.abs(residuals[:, :, 1:]).sum(axis=2)
            allowance = allowance + systematic_allowance
        means, scores = self.means.add(
            residual=residuals[:, :, 0],
            allowance=allowance,
            error_share=update.error_share,
            present=present,
            any_doubted=some(self.suspicion.doubted),
        )
        if not system.one_each:
            scores = Scores(*map(system.by_source, scores))
        sampled = system.by_source(present)
        cadence = self.cadence.after(sampled)
        decided = decide(design, self.suspicion, scores, sampled, cadence.heard)
        if decided is None:
            return None
        suspicion, ruling = decided

        X = X + change
        uncertainty = update.posterior
        held = gain if gain.most else None
        if some(ruling.failed):
            X, uncertainty = reseeded(X, gain.uncertainty(), ruling)
            held = None
        elif held is None and (self.held or self.steps % _LOOK_EVERY == _LOOK_EVERY - 1):
            if most := uncertainty.hold_length(earlier):
                held = Gain(update, repeats=0, most=most)
            uncertainty = uncertainty.forgetting()
        # A sensor's means in a filter begin again when the filter does, or starts to read it.
        if suspicion is not self.suspicion:
            anew = ruling.failed[:, None] | (suspicion.reads(design) & ~reads)
            means = means.cleared(system.by_reading(anew)) if some(anew) else means
        return Bank(
            tick=self.tick + 1,
            steps=self.steps + 1,
            X=X,
            uncertainty=uncertainty,
            scale=scale,
            means=means,
            suspicion=suspicion,
            cadence=cadence,
            ruling=ruling,
            residual=scores.worst[ruling.best],
            held=held,
        )

    def _predicted(self, system: System) -> Array:
        """X at `tick`, before its readings: equation (4) for k = 1."""
        if not self.steps:
            return self.X
        X = system.A @ self.X
        if system.has_input:
            X[:, :, 0] += system.drive(self.tick - 1)
        return X

    def _scale_for(self, system: System, X: Array) -> Scales:
        sizes = _largest_states(system, X, self.uncertainty, self.ruling)
        return system.scales(sizes, self.scale, self.tick)

    def _gain(self, system: System, uses: Array, scale: Scales) -> tuple[Gain, Uncertainty]:
        """The held gain if it still serves, or a new one; and the uncertainty that it came from."""
        held = self.held
        earlier = self.uncertainty
        if held and held.repeats < held.most and held.update.serves(uses, scale):
            return Gain(held.update, held.repeats + 1, held.most), earlier
        if held:
            earlier = held.uncertainty()
        prior = earlier.predicted(system.transition(1, scale)) if self.steps else earlier
        return Gain(Update(system, prior, uses, scale)), earlier


def _largest_states(system: System, X: Array, known: Uncertainty, last: Ruling | None) -> Array:
    """The most that each entry of the state may be, if one of the standing filters is honest."""
    each = abs(X[:, :, 0]) + known.entry_radii
    sizes: Array = np.maximum.reduce(each.compress(last.standing, 0) if last else each)
    return sizes / system.design.units


def _regressors(system: System, tick: int, y: Array, present: Array) -> Array:
    """m x columns: the readings less their known part, then each error of (7) at its limit."""
    if not every(present):
        y = np.where(present, y, 0)
    measured = (y - system.feedthrough(tick) if system.has_feedthrough else y)[:, None]
    if not system.sensor_errors:
        return measured
    return np.hstack([measured, system.calibration_columns, system.gain_columns * y[:, None]])
