"""Decide how a log is to be read, say so, and keep the choices as `plant.log_format`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.fitting import columns, samples
from dsst_agents.formats.clocks import DAY, as_date, rises_like_a_clock
from dsst_agents.formats.problems import Context, InputProblem, counted, listing, places, show
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.logformat import Formatted, listed, unwrapped
from dsst_agents.scenario.series import read_timed
from dsst_agents.scenario.timing import Timed

# The seconds between rows that people choose: parts of a minute or of an hour, and whole hours.
_PARTS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_CUSTOMARY = np.concatenate([_PARTS, 60 * _PARTS, 3600 * _PARTS])


class Reading:
    """A log that is being prepared for a fit. Each step leaves alone what the user has set.

    `owners` and `names` are the labels and names of a model's readings, if there is a model.
    """

    def __init__(
        self, log: Any, given: Mapping[str, Any], owners: Sequence[str], names: Sequence[str]
    ) -> None:
        self.log, self.given, self.model = log, given, (owners, names)
        self.format: JsonObject = dict(given)
        self.notes: list[str] = []
        self.context = Context(Path())
        self.timed = self._read()
        self._settle_clock()
        self.keys = list(self.timed.origin.columns)  # of the readings, then of the inputs
        self.y = self.timed.values.copy()
        self.sensors = list(range(len(self.keys)))
        self.inputs: list[int] = []

    def _read(self, of_input: bool = False) -> Timed:
        self.context = Context(Path()) if not of_input else self.context
        log = Formatted(self.log, validate(schema.LogFormat, self.format))
        if of_input:
            return read_timed(log, Context(Path()), key="input")
        return read_timed(log, self.context, *self.model)

    def _name(self, column: int) -> str:
        key = self.keys[column]
        return show(key) if isinstance(key, str) else f"column {key}"

    def _settle_clock(self) -> None:
        """Find a clock that has no known heading, and a spreadsheet's dates."""
        origin, first = self.timed.origin, self.timed.values[:, 0]
        unasked = not {"time", "columns"} & set(self.given) and origin.source
        spare = len(origin.columns) != len(self.model[0])
        if not origin.clock and unasked and spare and len(first) > 2 and (np.diff(first) > 0).all():
            key = origin.columns[0]
            if rises_like_a_clock(first) is None:
                raise InputProblem(
                    f"column {show(key)} always rises, and may be the time or a sensor; say which, "
                    f"with --time {show(key)} or --time none"
                )
            self.format["time"] = key
            self.timed = self._read()
            self.notes.append(
                f"Column {show(key)} rises like a clock, and was read as the time; --time none "
                "takes each row as the next tick."
            )
        origin, seconds = self.timed.origin, self.timed.seconds
        if origin.guess == "s" and seconds is not None and as_date(origin.start, DAY):
            step = float(np.median(np.abs(np.diff(seconds)))) if len(seconds) > 1 else 0
            as_seconds = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
            as_days = np.isclose(step * DAY, _CUSTOMARY, rtol=2e-3).any()
            if (as_days and not as_seconds) or "dat" in origin.clock.lower():
                self.format["unit"] = "d"
                self.timed = self._read()
                self.notes.append(
                    f"{origin.clock} was read as a spreadsheet's dates, in days; --unit sets another."
                )

    def decide(self, keep_spikes: bool) -> Timed:
        """Make all other choices, and return the sensors' samples that the fit is to use."""
        if listed(self.given.get("inputs")):
            known = self._read(of_input=True)
            self.inputs = list(range(len(self.keys), len(self.keys) + known.values.shape[1]))
            self.keys += known.origin.columns
            self.y = np.hstack([self.y, known.values])
        seconds = self.timed.seconds
        order = np.arange(len(self.y)) if seconds is None else np.argsort(seconds, kind="stable")
        self.y = self.y[order]
        choosing = "columns" not in self.given and len(self.sensors) != len(self.model[0])
        found = {} if "missing" in self.given else self._blank_sentinels()
        switches = self._leave_out_others() if choosing else []
        if "unwrap" not in self.given:
            self._unwrap()
        if choosing:
            self._leave_out_copies()
        if not keep_spikes:
            self._blank_spikes(order)
        self._choose_inputs(switches)
        self._remember(found)
        return self.timed._replace(values=self.y[np.argsort(order)][:, self.sensors])

    def _blank_sentinels(self) -> dict[int, list[float]]:
        found = {k: samples.sentinels(column) for k, column in enumerate(self.y.T)}
        for k, values in found.items():
            self.y[np.isin(self.y[:, k], values), k] = np.nan
        return found

    def _leave_out(self, reasons: Mapping[int, str]) -> None:
        self.sensors = [k for k in self.sensors if k not in reasons]
        for reason in dict.fromkeys(reasons.values()):
            names = [self._name(k) for k in reasons if reasons[k] == reason]
            cure = ", and --inputs the known inputs" if reason == columns.SWITCH else ""
            self.notes.append(
                f"Left out, as {'each' if len(names) > 1 else 'it'} {reason}: {listing(names, 30)}. "
                f"--columns lists the sensors{cure}."
            )

    def _leave_out_others(self) -> list[int]:
        """Leave out constants, counters, flags and labels. Return the switches among them."""
        reasons = {k: columns.no_sensor(self.y[:, k], str(self.keys[k])) for k in self.sensors}
        sensors = [self.y[:, k] for k, reason in reasons.items() if not reason]
        if not sensors:
            raise InputProblem(
                "its columns are constant, or are counters or flags; give a log of measurements, "
                "or list the sensors with --columns"
            )
        switches = [
            k
            for k, reason in reasons.items()
            if reason == columns.SWITCH
            and "inputs" not in self.given
            and not self.model[0]
            and columns.drives(self.y[:, k], str(self.keys[k]), sensors)
        ]
        self.sensors = [k for k in self.sensors if k not in switches]
        self._leave_out({k: why for k, why in reasons.items() if why and k not in switches})
        return switches

    def _leave_out_copies(self) -> None:
        pairs = columns.copies(self.y[:, self.sensors]).items()
        self._leave_out(
            {self.sensors[k]: f"repeats {self._name(self.sensors[first])}" for k, first in pairs}
        )

    def _unwrap(self) -> None:
        for k in self.sensors:
            if not (found := samples.wrapping(self.y[:, k])):
                continue
            period, plain = found
            if not plain:
                raise InputProblem(
                    f"{self._name(k)} seems to wrap at {period:g}, but moves too fast to tell each "
                    f"wrap from a move; leave it out with --columns, or give --unwrap "
                    f"{show(f'{self.keys[k]}={period:g}')} or --unwrap none"
                )
            self.y[:, k] = values = unwrapped(self.y[:, k], period)
            low, high = np.nanmin(values), np.nanmax(values)
            # An angle that stays on one side must be on the same side in the next log.
            turn = (
                [period, float(f"{(low + high) / 2:.3g}")] if high - low < period * 0.9 else period
            )
            self.format.setdefault("unwrap", {})[self.keys[k]] = turn
            self.notes.append(
                f"{self._name(k)} wraps at {period:g}, and was unwrapped; --unwrap none keeps it."
            )

    def _blank_spikes(self, order: Array) -> None:
        for k, marked in zip(self.sensors, samples.spikes(self.y[:, self.sensors]).T, strict=True):
            if marked.any():
                self.y[marked, k] = np.nan
                where = places(self.timed.origin.lines, np.sort(order[marked]))
                self.notes.append(
                    f"The fit left out {counted(marked.sum(), 'spike')} of {self._name(k)}, "
                    f"{where}; --spikes keep uses them. A run sees every spike."
                )

    def _choose_inputs(self, switches: list[int]) -> None:
        if switches:
            self.inputs = switches
            self.notes.append(
                f"Taken as known inputs, as each {columns.SWITCH} and the readings follow it: "
                f"{listing([self._name(k) for k in switches], 30)}. --inputs names others, or none."
            )
        idle = [k for k in self.inputs if columns.is_constant(self.y[:, k]) and not self.model[0]]
        if idle:
            self.inputs = [k for k in self.inputs if k not in idle]
            names = listing([self._name(k) for k in idle], 30)
            self.notes.append(
                f"Inputs that never change show no effect, and were left out: {names}."
            )

    def _remember(self, found: Mapping[int, list[float]]) -> None:
        used = self.sensors + self.inputs
        if found := {k: found[k] for k in used if found.get(k)}:
            codes = sorted({code for each in found.values() for code in each})
            low, high = np.nanmin(self.y[:, used]), np.nanmax(self.y[:, used])
            elsewhere = any(low - (high - low) <= code <= high + (high - low) for code in codes)
            each = {self.keys[k]: values for k, values in found.items()}
            self.format["missing"] = each if elsewhere else codes
            self.notes.append(
                f"{listing([f'{code:g}' for code in codes])} lies far from the other samples of "
                f"{listing([self._name(k) for k in found])}, and was taken for no sample; --missing "
                "lists other such values, or none."
            )
        if not self.timed.origin.long_values:
            self.format["columns"] = [self.keys[k] for k in self.sensors]
        self.format["inputs"] = [self.keys[k] for k in self.inputs] or None
        self.format = {
            key: value
            for key, value in (self.timed.origin.settled | self.format).items()
            if value is not None
        }
