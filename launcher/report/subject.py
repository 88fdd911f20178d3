"""The data of one recording that the report's figures and tables share."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.analysis import SETTLED
from dsst_agents.recording.measures import numbers
from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from launcher.display.plots import Curves, network_curves

MOST_INPUTS = 4  # rows of inputs that fit in a figure


class Episode(NamedTuple):
    """A stretch of ticks in which some node suspected `suspect`, which counts from 1."""

    suspect: int
    start: int
    stop: int


@dataclass(frozen=True)
class Subject:
    """One recording in a report: what the user chose to plot, and values derived for it once."""

    run: Run
    title: str
    shown: range  # the ticks that the plots over time cover
    states: list[int]  # to plot, from 1
    chosen: int | None  # the node whose measurement to plot, from 1

    def part(self, array: Array) -> Array:
        return array[self.shown.start : self.shown.stop]

    @property
    def measure(self) -> str:
        return "error" if self.run.meta["truth"] else "disagreement"

    @cached_property
    def summary(self) -> Summary:
        return summarize(self.run)

    @cached_property
    def node(self) -> int:
        """The node to plot: the chosen one, or else one that was spoofed or suspected."""
        marked = ever(self.run.spoofed) or ever(self.suspected)
        sensing = [j + 1 for j, rows in enumerate(self.run.meta["sensors"]) if rows]
        return self.chosen or [*marked, *sensing, 1][0]

    @cached_property
    def inputs(self) -> list[int]:
        """The unknown inputs to plot, from 1: of many, those whose estimates vary most."""
        estimates = self.part(self.run.input_estimate)
        moved = []
        for k in range(estimates.shape[2]):
            known = estimates[:, :, k][np.isfinite(estimates[:, :, k])]
            moved.append(np.ptp(np.percentile(known, [2, 98])) if len(known) else 0.0)
        return sorted(sorted(range(1, len(moved) + 1), key=lambda k: -moved[k - 1])[:MOST_INPUTS])

    @cached_property
    def applied(self) -> list[int]:
        """The known inputs to plot, from 1: of many, those that vary most."""
        u = self.part(self.run.u)
        moved = np.fmax.reduce(u) - np.fmin.reduce(u)
        known = ever(~np.isnan(u))
        return sorted(sorted(known, key=lambda k: -moved[k - 1])[:MOST_INPUTS])

    @cached_property
    def curves(self) -> Curves:
        """The network's curves over `shown`. Blocks avoid a second copy of all the estimates."""
        run, blocks = self.run, []
        step = max(1, 2**18 // (run.meta["p"] * run.meta["n"]))
        for start in self.shown[::step]:
            block = slice(start, min(start + step, self.shown.stop))
            x = run.x[block] if run.meta["truth"] else None
            blocks.append(
                network_curves(run.status_code[block], run.estimate[block], run.bound[block], x)
            )
        return Curves(*map(np.concatenate, zip(*blocks, strict=True)))

    @cached_property
    def suspected(self) -> Array:
        """T x p flags that say whether any node suspects this one."""
        return self.run.suspected_by_any()

    @cached_property
    def episodes(self) -> list[Episode]:
        """The stretches in which a node was suspected. A short pause does not end one."""
        found: list[Episode] = []
        for suspect in ever(self.suspected):
            for start, stop in stretches(self.suspected[:, suspect - 1]):
                if found and found[-1].suspect == suspect and start - found[-1].stop < SETTLED:
                    start = found.pop().start
                found.append(Episode(suspect, start, stop))
        return sorted(found, key=lambda episode: (episode.start, episode.suspect))


def ever(flags: Array) -> list[int]:
    """Return the nodes, from 1, that the T x p `flags` mark at some tick."""
    return numbers(np.asarray(flags.any(axis=0)))


def stretches(flags: Array) -> list[tuple[int, int]]:
    """Return the start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
