"""Sort out what nodes said of each other, since any s of them may have made it up.

An accusation is *confirmed* if more than s nodes made it, or all that reported, or if the run's own
events attacked the accused. Otherwise it is only passed on, with the names of those who made it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.reports import EVIDENCE_TICKS, Status
from dsst_agents.protocol.summary import Charge
from dsst_agents.recording.analysis import SETTLED, memory
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import uncovered
from dsst_agents.recording.measures import numbers, stretches

Witnesses = dict[Charge, list[int]]  # the nodes that made each charge, from 1
_BY_SIGNATURES: dict[Charge, str] = {"forged": "forgers", "two-faced": "two_faced"}


class Accusation(NamedTuple):
    confirmed: bool
    nodes: list[int]  # the accused, from 1
    start: int
    stop: int
    witnesses: Witnesses


class Accusations:
    """What the nodes of a run said of each other.

    Attributes
    ----------
    named, undecided : T x p, Boolean
        The confirmed names of sensors, and the confirmed groups of which one lies.
    others : list of Accusation
        What is confirmed of whole nodes, and all that is not confirmed.
    """

    def __init__(self, run: RunArrays) -> None:
        self._run, self._memory = run, memory(run.meta)
        reporting = np.count_nonzero(run.status_code != Status.DOWN, axis=1)
        self._quorum = np.clip(reporting, 1, max(1, run.meta["max_attacked"]) + 1)
        # A capture that is not covered can change what the others hear of any sensor.
        self._misled = self._with_wake(np.any(uncovered(run.meta, run.captured), axis=1))
        self.named = np.zeros(run.spoofed.shape, bool)
        self.others: list[Accusation] = []
        for index in np.flatnonzero(run.suspected_by_any().any(axis=0)).tolist():
            self.others += self._against(index)
        self.undecided = run.smallest_one_of()
        if self.undecided.any():
            self.others += self._against_groups()

    def _against(self, index: int) -> Iterator[Accusation]:
        run, node = self._run, [index + 1]
        captured, spoofed = run.captured[:, index], self._with_wake(run.spoofed[:, index])
        charges: dict[Charge, Array] = {"named": run.suspecting(index)}  # each T x p, by whom
        known = self._with_wake(captured)
        suspected = self._confirmed(charges["named"], known | spoofed, self._misled)
        lying = np.zeros(run.ticks, bool)
        for charge, field in _BY_SIGNATURES.items() if run.meta.get("signed") else ():
            by = run.naming(field, index)
            charges["named"] &= ~by
            charges[charge] = _while_seen(by)
            lying |= self._confirmed(charges[charge], known)
        named = self._confirmed(charges["named"], known | spoofed, self._misled)
        # The recording has what a sensor read, and not what its node sent. So a node that lies has
        # no fault of its sensor to measure, unless that is spoofed too.
        sending = self._with_wake(captured | lying)
        for start, stop in stretches(suspected, SETTLED):
            ticks = slice(start, stop)
            if spoofed[ticks].any() or not sending[ticks].any():
                self.named[ticks, index] = named[ticks]
            else:  # the name outlasts a release
                lying[ticks] |= named[ticks] & (captured[ticks] | ~captured[ticks].any())
        for start, stop in stretches(lying, SETTLED):
            yield Accusation(True, node, start, stop, _witnesses(charges, slice(start, stop)))
        alone = ~self._around(lying | named)[:, None]
        charges = {charge: by & alone for charge, by in charges.items()}
        for start, stop in stretches(np.any(list(charges.values()), axis=(0, 2)), SETTLED):
            yield Accusation(False, node, start, stop, _witnesses(charges, slice(start, stop)))

    def _against_groups(self) -> Iterator[Accusation]:
        run, groups, by = self._run, self.undecided, self._run.has_one_of()
        known = np.any(groups & self._with_wake(run.spoofed | run.captured), axis=1)
        confirmed = self._confirmed(by, known, self._misled)
        self.undecided = groups & confirmed[:, None]
        by &= ~self._around(confirmed)[:, None]
        for start, stop in stretches(np.any(by, axis=1), SETTLED):
            witnesses = _witnesses({"one-of": by}, slice(start, stop))
            yield Accusation(False, numbers(groups[start]), start, stop, witnesses)

    def _confirmed(self, by: Array, known: Array, doubted: Array | bool = False) -> Array:
        """Return the ticks at which a charge is confirmed, from T x p Booleans of who made it."""
        count = np.count_nonzero(by, axis=1)
        return np.asarray(((count >= self._quorum) & ~np.asarray(doubted)) | (known & (count > 0)))

    def _around(self, confirmed: Array) -> Array:
        """Also mark the ticks nearby, since nodes make and drop a charge at different ticks."""
        return self._with_wake(self._with_wake(confirmed)[::-1])[::-1]

    def _with_wake(self, marked: Array) -> Array:
        """Also mark the ticks after each marked one, for which the nodes may remember it."""
        ticks = np.arange(len(marked))
        last = np.maximum.accumulate(np.where(marked.T, ticks, -np.inf), axis=-1)
        return np.asarray(ticks - last <= self._memory).T


def _while_seen(by: Array) -> Array:
    """Take from T x p Booleans the ticks by which a lapsed name outlasted its last evidence."""
    seen = by.copy()
    for node in np.flatnonzero(by.any(axis=0)).tolist():
        for start, stop in stretches(by[:, node]):
            if stop < len(by):
                seen[max(start + 1, stop + 1 - EVIDENCE_TICKS) : stop, node] = False
    return seen


def _witnesses(charges: dict[Charge, Array], ticks: slice) -> Witnesses:
    found = {charge: numbers(np.asarray(by[ticks].any(axis=0))) for charge, by in charges.items()}
    return {charge: nodes for charge, nodes in found.items() if nodes}
