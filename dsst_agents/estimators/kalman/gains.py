"""Held gains: a filter reuses its gain while its covariance changes slowly.

Each filter decides that from its own covariance and its own readings' arrival. So no other filter
of the bank, and no sensor that it leaves out, has any effect on it. No gain is held if the plant
has unmodelled steps, since (6) does not carry D.
"""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.estimators.kalman.system import Scales, System
from dsst_agents.estimators.kalman.uncertainty import SHORTEST_HOLD, Uncertainty
from dsst_agents.estimators.kalman.update import Update

_FORGET_EVERY = 16  # steps between checks of whether Z and D are negligible; a check costs a solve


class Gains(NamedTuple):
    """The K filters' last measurement update. Steps are counted from the filters' start."""

    update: Update
    made: Array  # K: the step for which each filter's gain was made
    until: Array  # K: the step at which it must be made anew
    soonest: int  # the least of `until`

    def serve(self, step: int, uses: Array, scale: Scales) -> bool:
        """Whether every filter may hold its gain for this step."""
        return step < self.soonest and self.update.serves(uses, scale)

    def chosen(self, system: System, rows: Array) -> "Gains":
        old, until = self.update, self.until[rows]
        update = Update(system, old.prior.chosen(rows), old.uses[rows], old.scale)
        return Gains(update, self.made[rows], until, int(until.min()))

    def ended(self, rows: Array, step: int) -> "Gains":
        """End the holds of the flagged filters, whose uncertainty is up to date before `step`."""
        made, until = np.where(rows, step - 1, self.made), np.where(rows, step, self.until)
        return Gains(self.update, made, until, int(until.min()))

    def up_to_date(self, known: Uncertainty, rows: Array | bool, step: int) -> Uncertainty:
        """Apply (6) to the flagged filters, for each repeat of their gains before `step`."""
        repeats = (step - 1 - self.made) * rows
        if not repeats.any():
            return known
        root = known.root.copy()
        for count in set(repeats.tolist()) - {0}:
            root[repeats == count] = self.update.repeated(count, repeats == count).root
        return Uncertainty(root, known.start)


def single_gains(
    system: System, prior: Uncertainty, step: int, uses: Array, scale: Scales
) -> Gains:
    """Return gains that serve only this step."""
    made = np.full(len(uses), step)
    return Gains(Update(system, prior, uses, scale), made, made + 1, step + 1)


def next_gains(
    system: System, last: Gains, known: Uncertainty, step: int, uses: Array, scale: Scales
) -> tuple[Gains, Uncertainty]:
    """Return the gains for a step that `last` does not serve, and the uncertainty after it.

    All filters are updated in one operation. One that holds its gain goes in with the prior for
    which that was made, and so gets the same gain again.
    """
    steady = (uses == last.update.uses).all(axis=1) & (scale == last.update.scale)
    holds = steady & (last.until > step)
    earlier = last.up_to_date(known, ~holds, step)
    prior = earlier.predicted(system.transition(1, scale))
    made = np.where(holds, last.made, step)
    until = np.where(holds, last.until, step + 1)
    if some(holds):
        root = np.where(holds[:, None, None], last.update.prior.root, prior.root)
        prior = Uncertainty(root, prior.start)
    update = Update(system, prior, uses, scale)
    posterior = update.posterior
    # Holds begin and end at multiples of their lengths, so that the filters renew their gains
    # together.
    if step % SHORTEST_HOLD == 0 and some(rows := steady & ~holds):
        lengths = posterior.chosen(rows).hold_lengths(earlier.chosen(rows))
        until[rows] = step - step % lengths + lengths
    if step % _FORGET_EVERY == 0:
        posterior = posterior.forgetting()
    return Gains(update, made, until, min(until.tolist())), posterior
