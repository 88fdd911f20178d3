"""What a run's states, readings, inputs, nodes and ticks are called, for every view and export."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import node_list
from dsst_agents.formats.stamps import UNDATED
from dsst_agents.protocol.chunks import Meta

_LABELLED = 3  # a longer list of nodes has only their numbers, to keep a sentence readable


class Quantity(NamedTuple):
    """A state, a reading or an input. The unit is "" if the scenario gives none."""

    name: str
    unit: str

    @property
    def heading(self) -> str:
        """The text for an axis or a column, as in "angle (rad)"."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def amount(self, value: float) -> str:
        """Write a value with its unit, as in "2.0 °C". Below 100, it has two digits."""
        digits = f"{value:.0f}" if 99.5 <= abs(value) < 1e6 else f"{value:#.2g}".rstrip(".")
        return f"{digits} {self.unit}".rstrip()


def shared_unit(quantities: Sequence[Quantity]) -> str:
    """Return the unit of a norm over `quantities`, or "" unless they all have the same."""
    units = {each.unit for each in quantities}
    return units.pop() if len(units) == 1 else ""


class Names:
    """The names, units and clock of a run, from `plant.names`, `plant.units` and `plant.start`.

    A reading without a name takes the label of its node, if it is that node's only one. Anything
    else without a name is x1, y1 or u1, and so on.

    Attributes
    ----------
    states, readings, inputs : list of Quantity
    start : datetime or None
        The clock time of tick 0. Later ticks need not be evenly spaced, so ask `clock` for theirs.
    dated : bool
        False without a clock, and for one that has only times of day. That starts on 1900-01-01.
    """

    def __init__(self, meta: Meta) -> None:
        plant = meta.get("scenario", {}).get("plant", {})
        names, units = plant.get("names", {}), plant.get("units", {})

        def quantities(key: str, defaults: list[str]) -> list[Quantity]:
            blank = [""] * len(defaults)
            given = zip(names.get(key, blank), defaults, units.get(key, blank), strict=True)
            return [Quantity(name or default, unit) for name, default, unit in given]

        self._dt, self._labels = meta["dt"], list(meta["labels"])
        readings = [f"y{row + 1}" for row in range(meta["outputs"])]
        for node, rows in enumerate(meta["sensors"]):
            if len(rows) == 1:
                readings[rows[0]] = self._labels[node] or readings[rows[0]]
                if not self._labels[node] and "readings" in names:
                    self._labels[node] = names["readings"][rows[0]]
        self.states = quantities("states", [f"x{k + 1}" for k in range(meta["n"])])
        self.readings = quantities("readings", readings)
        self.inputs = quantities("inputs", [f"u{k + 1}" for k in range(meta.get("inputs", 0))])
        self.start = datetime.fromisoformat(plant["start"]) if "start" in plant else None
        self.dated = self.start is not None and self.start.date() != UNDATED
        self._shifts: list[list[Any]] = plant.get("clock_shifts", [])

    def label(self, node: int) -> str:
        """Return the label of a node, counted from 1, or the name of its only reading, or ""."""
        return self._labels[node - 1]

    def nodes(self, nodes: Sequence[int]) -> str:
        """Return a text such as "nodes 3 (roof), 8"."""
        words: list[int | str] = list(nodes)
        if len(nodes) <= _LABELLED:
            words = [f"{node} ({label})" if (label := self.label(node)) else node for node in nodes]
        return node_list(words)

    def clock(self, tick: int) -> datetime | None:
        """Return the clock time of a tick, or None if the run has no `plant.start`."""
        if self.start is None:
            return None
        passed = bisect_right(self._shifts, tick, key=lambda each: each[0])
        shift = self._shifts[passed - 1][1] if passed else 0.0
        try:
            return self.start + timedelta(seconds=tick * self._dt + shift)
        except OverflowError:  # after the year 9999
            return None

    def clocks(self, ticks: int) -> Array:
        """Return the clock times of so many ticks from 0, as datetime64 with no zone, or NaT."""
        each = np.arange(ticks)
        firsts, shifts = np.transpose([[0, 0.0], *self._shifts])
        seconds = each * self._dt + shifts[np.searchsorted(firsts, each, "right") - 1]
        start = np.datetime64(self.start and self.start.replace(tzinfo=None), "us")
        with np.errstate(invalid="ignore"):
            return np.asarray(start + np.rint(seconds * 1e6).astype("m8[us]"))

    def when(self, tick: int) -> str:
        """Return a text such as "2017-12-22 13:51", or "tick 357" if the run has no clock."""
        if (time := self.clock(tick)) is None:
            return f"tick {tick}"
        if self.dated:
            return f"{time.date()} {self._time_of_day(time)}"
        day = (time.date() - UNDATED).days + 1
        return self._time_of_day(time) + f" on day {day}" * (day > 1)

    def period(self, first: int, last: int) -> str:
        """Return a text such as "from 13:51 to 15:10 on 2017-12-22", or "from tick 5 to 9"."""
        begin, end = self.when(first), self.when(last)
        if first == last:
            return f"at {begin}"
        early, late = self.clock(first), self.clock(last)
        if early is None:
            return f"from {begin} to {last}"
        if late is None or early.date() != late.date():
            return f"from {begin} to {end}"
        if self.dated:
            return f"from {self._time_of_day(early)} to {self._time_of_day(late)} on {early.date()}"
        return f"from {self._time_of_day(early)} to {end}"

    def _time_of_day(self, time: datetime) -> str:
        """Write a time finely enough to tell one tick from the next."""
        steps = (60, "minutes"), (1, "seconds"), (1e-3, "milliseconds"), (0, "microseconds")
        return time.time().isoformat(next(name for step, name in steps if self._dt >= step))
