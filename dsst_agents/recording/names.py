"""What a run's states, readings, inputs, nodes and ticks are called, for every view and export."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from dsst_agents.core.text import listed
from dsst_agents.protocol.chunks import Meta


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


class Names:
    """The names, units and clock of a run, from `plant.names`, `plant.units` and `plant.start`.

    A reading without a name takes the label of its node, if it is that node's only one. Anything
    else without a name is x1, y1 or u1, and so on.

    Attributes
    ----------
    states, readings, inputs : list of Quantity
    start : datetime or None
        The clock time of tick 0.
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

    def label(self, node: int) -> str:
        """Return the label of a node, counted from 1, or the name of its only reading, or ""."""
        return self._labels[node - 1]

    def nodes(self, nodes: Sequence[int]) -> str:
        """Return a text such as "nodes 3 (roof), 8"."""
        words = [f"{node} ({label})" if (label := self.label(node)) else node for node in nodes]
        return f"node{'s' * (len(nodes) > 1)} {listed(words)}"

    def clock(self, tick: int) -> datetime | None:
        """Return the clock time of a tick, or None if the run has no `plant.start`."""
        return self.start and self.start + timedelta(seconds=tick * self._dt)

    def when(self, tick: int) -> str:
        """Return a text such as "2017-12-22 13:51", or "tick 357" if the run has no clock."""
        if (time := self.clock(tick)) is None:
            return f"tick {tick}"
        resolution = "minutes" if self._dt >= 60 else "seconds" if self._dt >= 1 else "milliseconds"
        return time.replace(tzinfo=None).isoformat(" ", resolution)

    def period(self, first: int, last: int) -> str:
        """Return a text such as "from 13:51 to 15:10 on 2017-12-22", or "from tick 5 to 9"."""
        begin, end = self.when(first), self.when(last)
        if first == last:
            return f"at {begin}"
        if self.start is None:
            return f"from {begin} to {last}"
        (day, early), (last_day, late) = begin.split(), end.split()
        return f"from {early} to {late} on {day}" if day == last_day else f"from {begin} to {end}"
