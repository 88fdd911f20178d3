"""The data of one recording that the report's figures and tables share."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.summary import Incident, Summary
from dsst_agents.recording.analysis import SETTLED
from dsst_agents.recording.conditions import attacked
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.loop import limits
from dsst_agents.recording.measures import numbers, stretches
from dsst_agents.recording.names import Names, shared_unit
from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from launcher.display.plots import Curves, network_curves

MOST_INPUTS = 4  # rows of inputs that fit in a figure
MOST_READINGS = 3  # faulty readings that fit in a figure, at two rows each
_STATES = 3  # plotted unless the user chooses


class Episode(NamedTuple):
    """A stretch of ticks in which some node suspected `suspect`, which counts from 1."""

    suspect: int
    start: int
    stop: int


@dataclass(frozen=True)
class Subject:
    """One recording in a report: what the user chose to plot, and values derived for it once."""

    recorded: Run
    title: str
    shown: range  # the ticks that the plots over time cover
    chosen_states: list[int]  # to plot, from 1; empty if the user chose none
    chosen: int | None  # the node whose measurement to plot, from 1

    @property
    def run(self) -> Run:
        """The run as every figure and table shows it: without what captured nodes reported."""
        return self.recorded.honest

    def part(self, array: Array) -> Array:
        return array[self.shown.start : self.shown.stop]

    @property
    def measure(self) -> str:
        return "error" if self.run.meta["truth"] else "disagreement"

    @cached_property
    def summary(self) -> Summary:
        return summarize(self.recorded)

    @cached_property
    def names(self) -> Names:
        return Names(self.run.meta)

    @cached_property
    def unit(self) -> str:
        """The unit of an error or a bound. A norm has one only if all the states share it."""
        return shared_unit(self.names.states)

    def sensor_unit(self, node: int) -> str:
        rows = self.run.meta["sensors"][node - 1]
        return shared_unit([self.names.readings[row] for row in rows])

    def node_name(self, node: int) -> str:
        """Return a text such as "3 roof". A label such as "bus 3" has the number already."""
        label = self.names.label(node)
        return label if label.endswith(f" {node}") else f"{node} {label}".strip()

    @cached_property
    def incidents(self) -> list[Incident]:
        """All of the run's incidents, the most urgent first."""
        return by_urgency(self.summary["incidents"])

    @cached_property
    def in_view(self) -> list[Incident]:
        """The incidents that reach into the plotted ticks, the most urgent first."""
        first, stop = self.shown.start, self.shown.stop
        return [each for each in self.incidents if each["from"] < stop and each["to"] >= first]

    @cached_property
    def states(self) -> list[int]:
        """The states to plot, from 1: the chosen, or else those at fault or with a limit."""
        faulty = [each["state"] for each in self.in_view if each["state"]]
        limited = numbers(np.isfinite(limits(self.run)))
        ranked = dict.fromkeys([*faulty, *limited, *range(1, self.run.meta["n"] + 1)])
        return self.chosen_states or list(ranked)[:_STATES]

    @cached_property
    def readings(self) -> list[int]:
        """The readings at fault, from 1, with those of the chosen node first."""
        faulty = dict.fromkeys(each["reading"] for each in self.in_view if each["reading"])
        own = self.run.meta["sensors"][self.chosen - 1] if self.chosen else []
        return sorted(faulty, key=lambda reading: reading - 1 not in own)

    @cached_property
    def node(self) -> int:
        """The node to plot: the chosen one, or else the one at fault, or one that was spoofed."""
        sensors = self.run.meta["sensors"]
        owners = [j + 1 for k in self.readings for j, rows in enumerate(sensors) if k - 1 in rows]
        named = [each["nodes"][0] for each in self.in_view if 0 < len(each["nodes"]) < len(sensors)]
        sensing = [j + 1 for j, rows in enumerate(sensors) if rows]
        ranked, captured = [*owners, *named, *ever(self.run.spoofed), *sensing, 1], self.captured
        # A captured node has no estimate to plot.
        return self.chosen or [*owners, *(j for j in ranked if j not in captured), *ranked][0]

    @cached_property
    def captured(self) -> list[int]:
        """The nodes that were captured at some tick."""
        return ever(self.run.captured)

    @property
    def attacked(self) -> str:
        """The run's kinds of attack, as in "spoofed or captured"."""
        return attacked(ever(self.run.spoofed), self.captured)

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
            for start, stop in stretches(self.suspected[:, suspect - 1], SETTLED - 1):
                found.append(Episode(suspect, start, stop))
        return sorted(found, key=lambda episode: (episode.start, episode.suspect))


def ever(flags: Array) -> list[int]:
    """Return the nodes, from 1, that the T x p `flags` mark at some tick."""
    return numbers(np.asarray(flags.any(axis=0)))
