"""The filters of all subsets after some tick, and the step to the next.

A Bank never changes, and its successor depends only on that tick's readings. Nodes of a
simulation that have the same readings therefore share their banks, and the work.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.decoder import Ruling, Suspicion, decide
from dsst_agents.estimators.kalman.filters import Uncertainty, Update
from dsst_agents.estimators.kalman.residuals import Record, Scores
from dsst_agents.estimators.kalman.seeding import reseeded
from dsst_agents.estimators.kalman.system import System

_SILENT_AFTER = 12  # ticks without a sample, beyond a few of that sensor's own gaps
_FADING = 0.9  # of a long gap, with each sample after a shorter one
_LOOK_EVERY = 16  # ticks between looks at whether the gains may be held, which costs a step


class Cadence(NamedTuple):
    """How lately each source has had a sample, and how seldom it has one."""

    quiet: Array  # ticks; infinite before the first sample
    gap: Array  # the longer of its recent ones
    heard: Array  # it has not fallen silent
    regular: bool = False  # every source has a sample at every tick

    def after(self, sampled: Array) -> "Cadence":
        if self.regular and sampled.all():
            return self
        # An outage counts as a gap of at most twice the silence that was allowed.
        ended = np.minimum(self.quiet, 2 * (_SILENT_AFTER + 4 * self.gap)) * (self.quiet < np.inf)
        gap = np.where(sampled, np.maximum(np.floor(_FADING * self.gap), ended), self.gap)
        quiet = np.where(sampled, 0, self.quiet + 1)
        return Cadence(quiet, gap, quiet <= _SILENT_AFTER + 4 * gap, not (quiet + gap).any())


class Hold(NamedTuple):
    """While covariances change slowly, one update serves many ticks, and so do its radii."""

    update: Update
    repeats: int  # so far
    most: int


@dataclass(frozen=True, eq=False)
class Bank:
    """X is K x N x columns. Column 0 is each filter's state. The others are what the filter makes
    of each calibration error and each gain error at its limit: M in equation (7).
    """

    tick: int  # the next one to be read
    steps: int  # since the filters were started
    X: Array
    errors: Uncertainty
    scale: float  # of the state, for rounding
    record: Record
    suspicion: Suspicion
    cadence: Cadence
    ruling: Ruling | None = None  # None before the first step, when X is the prior for `tick`
    residual: Array | None = None  # each source's worst test at the best filter, over its limit
    hold: Hold | None = None  # the last update, while it may be repeated

    @classmethod
    def start(cls, system: System, tick: int, x: Array, noise_root: Array, start: Array) -> "Bank":
        """From x[tick] = x + start @ zeta + noise_root @ N(0, I), for some |zeta| <= 1."""
        design = system.design
        filters, sources = design.subsets.shape
        columns = 1 + np.count_nonzero(design.calibration) + np.count_nonzero(design.gain_error)
        X = np.zeros((filters, len(x), columns))
        X[:, :, 0] = x
        errors = Uncertainty.bounded(noise_root, np.tile(start, (filters, 1, 1)))
        return cls(
            tick=tick,
            steps=0,
            X=X,
            errors=errors,
            scale=system.scale(_size(system, X, errors.root)),
            record=Record.empty(filters, len(system.C)),
            suspicion=Suspicion.none(design),
            cadence=Cadence(np.full(sources, np.inf), np.zeros(sources), np.zeros(sources, bool)),
        )

    def step(self, system: System, y: Array) -> "Bank | None":
        """Take the m readings of `tick`, NaN where missing. None if nothing explains them."""
        design, present, X = system.design, ~np.isnan(y), self.X
        if self.steps:
            X = system.A @ X
            X[:, :, 0] += system.push(self.tick - 1)
        reads = self.suspicion.reads(design)
        standing = self.ruling.standing if self.ruling else slice(None)
        scale = system.scale(_size(system, X[standing], self.errors.root[standing]), self.scale)
        uses, hold, earlier = reads[:, system.owner] & present, self.hold, self.errors
        if hold and hold.repeats < hold.most and hold.update.serves(uses, scale):
            update, hold = hold.update, hold._replace(repeats=hold.repeats + 1)
        else:
            if hold and hold.repeats:
                earlier = hold.update.repeated(hold.repeats)
            prior = earlier.ahead(*system.drift(1, scale)) if self.steps else earlier
            update, hold = Update(system, prior, uses, scale), None

        change, residuals = update.apply(_regressors(system, self.tick, y, present) - system.C @ X)
        allowance = update.start_allowance
        if X.shape[2] > 1:
            allowance = allowance + np.abs(residuals[:, :, 1:]).sum(axis=2)
        watching = bool(self.suspicion.distrust.any())
        record, scores = self.record.add(
            residuals[:, :, 0], allowance, update.lasting, present, watching
        )
        scores, sampled = Scores(*map(system.by_source, scores)), system.by_source(present)
        cadence = self.cadence.after(sampled)
        decided = decide(design, self.suspicion, scores, sampled, cadence.heard)
        if decided is None:
            return None

        suspicion, ruling = decided
        X, errors = X + change, update.posterior
        if ruling.failed.any():
            errors, hold = update.repeated(hold.repeats) if hold else errors, None
            X, errors = reseeded(X, errors, ruling.standing, ruling.best, ruling.failed)
        elif hold is None and (self.hold or self.steps % _LOOK_EVERY == _LOOK_EVERY - 1):
            hold = Hold(update, 0, most) if (most := errors.lasts(earlier)) else None
            errors = errors.forgetting()
        # A sensor's record in a filter begins again when the filter does, or starts to read it.
        if suspicion is not self.suspicion:
            anew = ruling.failed[:, None] | (suspicion.reads(design) & ~reads)
            record = record.cleared(anew[:, system.owner]) if anew.any() else record
        return Bank(
            tick=self.tick + 1,
            steps=self.steps + 1,
            X=X,
            errors=errors,
            scale=scale,
            record=record,
            suspicion=suspicion,
            cadence=cadence,
            ruling=ruling,
            residual=scores.worst[ruling.best],
            hold=hold,
        )


def _size(system: System, X: Array, root: Array) -> float:
    """The most that an entry of the state may be, if one of these filters is honest."""
    largest = np.abs(X[:, :, 0]) + SIGMAS * block_norms(root)
    return float((largest / system.design.units).max())


def _regressors(system: System, tick: int, y: Array, present: Array) -> Array:
    """m x columns: the readings less their known part, then each bounded error at its limit."""
    design, y = system.design, np.where(present, y, 0)
    columns = [(y - system.known(tick))[:, None]]
    for limit, factor in ((design.calibration, 1.0), (design.gain_error, y)):
        if limit.any():
            columns.append(np.diag(limit * factor)[:, limit > 0])
    return np.hstack(columns) if columns[1:] else columns[0]
