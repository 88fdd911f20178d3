"""The standby bank, which covers an attack that moves. It can only add candidates to the core's.

When liars hand over, the core has already dropped the filter that leaves out the new ones. So a
second bank keeps each subset's filter free of the lies that have been noticed:

    1. A filter does not read a named sensor.
    2. A filter skips a tick at which one of its readings fails by itself.
    3. When a sensor is named, each filter that may have taken in its lies starts again from the
       candidates, by (11).

Any filter that passes this tick's tests is a candidate, whatever it has failed before.
"""

import numpy as np

from dsst_agents.core.arrays import Array, some
from dsst_agents.estimators.kalman.bank import Bank
from dsst_agents.estimators.kalman.covering import cover
from dsst_agents.estimators.kalman.fixed import Tested
from dsst_agents.estimators.kalman.system import System

_GROSS = 2.0  # times the threshold: no filter would have let a lie of that size in a tick earlier


def standby_from(system: System, core: Tested) -> Tested:
    """The two banks are the same until a filter fails, so the second is only made then."""
    dropped = system.design.hypotheses & ~core.candidates
    return core._replace(bank=_restarted(core, ~core.candidates)) if some(dropped) else core


def step_standby(system: System, standby: Tested, y: Array, named: Array) -> Tested:
    """Take the m readings of the next tick, without those of the `named` sources: rules 1 and 2."""
    design, bank = system.design, standby.bank
    reads = design.subsets & ~named
    tested = Tested.step(system, bank, y, reads, standby.candidates)

    # A filter that has skipped ticks or lacked a sensor knows less than the candidates do. Before
    # it counts again, it takes what they know. Any filter may start again at any tick.
    returning = _shut_out(system, standby) & ~_shut_out(system, tested)
    if some(returning):
        known = bank.filters()
        new = cover(known.chosen(standby.candidates))
        if some(returning := returning & new.uncertainty.narrower_than(known.uncertainty)):
            bank = bank.replacing(returning, new)
            tested = Tested.step(system, bank, y, reads, standby.candidates)

    if some(skips := _fails_at_once(system, tested, reads)):
        unchanged = bank.predicted(system, tested.bank.scale)
        tested = tested._replace(bank=tested.bank.replacing(skips, unchanged, bank.means))
    return tested


def after_naming(system: System, standby: Tested, named: Array) -> Tested:
    """Rule 3, for the sources that are newly `named`. Rule 2 has kept out the gross lies."""
    least = standby.scores.sample[standby.candidates].min(axis=0)
    gross = least > _GROSS * system.thresholds.reject
    subsets = system.design.subsets
    skipped = _fails_at_once(system, standby, standby.reads)
    tainted = np.asarray((subsets & named & ~(gross & skipped[:, None])).any(axis=1))
    return standby._replace(bank=_restarted(standby, tainted)) if some(tainted) else standby


def _restarted(tested: Tested, rows: Array) -> Bank:
    return tested.bank.replacing(rows, cover(tested.bank.filters().chosen(tested.candidates)))


def _fails_at_once(system: System, tested: Tested, sources: Array) -> Array:
    """K: one of these `sources` (K x sources) has a reading that fails by itself."""
    return np.asarray((sources & (tested.scores.sample > system.thresholds.reject)).any(axis=1))


def _shut_out(system: System, tested: Tested) -> Array:
    """The same for each hypothesis's subset, and for what the filter of all sensors reads."""
    design = system.design
    sources = np.where(design.hypotheses[:, None], design.subsets, tested.reads)
    return _fails_at_once(system, tested, sources)
