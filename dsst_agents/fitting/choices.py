"""Decide how a log is to be read, say so, and keep the choices as `plant.log_format`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.fitting import columns, samples
from dsst_agents.formats.clocks import as_date, rises_like_a_clock
from dsst_agents.formats.problems import Context, InputProblem, counted, listing, places, show
from dsst_agents.formats.stamps import DAY
from dsst_agents.scenario import Scenario, schema
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.logformat import Formatted, unwrapped
from dsst_agents.scenario.series import read_timed
from dsst_agents.scenario.timing import Timed

# The seconds between rows that people choose: parts of a minute or of an hour, and whole hours.
_PARTS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_CUSTOMARY = np.concatenate([_PARTS, 60 * _PARTS, 3600 * _PARTS, [DAY, 7 * DAY]])
_YEAR_2000 = 36_526  # in a spreadsheet's days


class Reading:
    """A log that is being prepared for a fit. Each step leaves alone the keys that are `given`."""

    def __init__(
        self, log: Any, given: Mapping[str, Any], model: Scenario | None, dt: float | None
    ) -> None:
        self.log, self.given, self.model = log, given, model
        self.format: JsonObject = dict(given)
        self.notes: list[str] = []
        self._read()
        if "time" not in given and self._choosing():
            self._find_clock()
        if not (dt or model):  # or else the unit is the one that fits
            self._find_days()
        self.keys = list(self.timed.origin.columns)  # of the readings, then of the inputs
        self.y = self.timed.values.copy()
        self.sensors = list(range(len(self.keys)))
        self.inputs: list[int] = []

    def _formatted(self) -> Formatted:
        return Formatted(self.log, validate(schema.LogFormat, self.format))

    def _read(self, **keys: Any) -> None:
        self.format |= keys
        self.context, owners, names = Context(Path()), [], []
        if model := self.model:
            nodes = {row: node for node, rows in enumerate(model.sensors) for row in rows}
            owners = [model.labels[nodes[row]] for row in sorted(nodes)]
            names = list(model.names["readings"])
        self.timed = read_timed(self._formatted(), self.context, owners, names)

    def _choosing(self) -> bool:
        """Tell whether neither the user nor the model has settled which columns are sensors."""
        fits = self.model is not None and len(self.model.C) == self.timed.values.shape[1]
        return not (fits or "columns" in self.given)

    def _name(self, column: int) -> str:
        key = self.keys[column]
        return show(key) if isinstance(key, str) else f"column {key}"

    def _find_clock(self) -> None:
        """Take a file's first column for the clock if it rises like one, whatever its heading."""
        origin, first = self.timed.origin, self.timed.values[:, 0]
        rising = np.array([(np.diff(column) > 0).all() for column in self.timed.values.T])
        if origin.clock or not origin.source or not rising[0] or rising.mean() > 0.5:
            return  # where most columns rise, they are positions or totals
        key = show(origin.columns[0])
        if rises_like_a_clock(first) is None:
            raise InputProblem(
                f"column {key} always rises, and may be the time or a sensor; say which, with "
                f"--time {key} or --time none"
            )
        self._read(time=origin.columns[0])
        self.notes.append(
            f"Column {key} rises like a clock, and was read as the time; --time none takes each "
            "row as the next tick."
        )

    def _find_days(self) -> None:
        """Tell a spreadsheet's dates, which count days, from seconds."""
        origin, seconds = self.timed.origin, self.timed.seconds
        if origin.guess != "s" or seconds is None or not as_date(origin.start, DAY):
            return
        step = float(np.median(np.diff(np.unique(seconds)))) if seconds.any() else 0.0
        as_days = np.isclose(step * DAY, _CUSTOMARY, rtol=2e-3).any()
        as_seconds = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
        if (as_days and not as_seconds) or "dat" in origin.clock.lower():
            self._read(unit="d")
            self.notes.append(
                f"{origin.clock} was read as a spreadsheet's dates, in days; --unit sets another."
            )
        elif as_days and origin.start > _YEAR_2000:
            raise InputProblem(
                f"{origin.clock} starts at {origin.start:.15g} and rises by {step:g}, which may be "
                "seconds or a spreadsheet's dates; say which, with --unit s or --unit d"
            )

    def decide(self, keep_spikes: bool) -> Timed:
        """Make all other choices, and return the sensors' samples that the fit is to use."""
        if self.given.get("inputs"):
            known = read_timed(self._formatted(), Context(Path()), key="input")
            self.inputs = list(range(len(self.keys), len(self.keys) + known.values.shape[1]))
            if both := [key for key in known.origin.columns if key in self.keys]:
                raise InputProblem(f"{show(both[0])} is listed as a sensor and as an input; choose")
            self.keys += known.origin.columns
            self.y = np.hstack([self.y, known.values])
        seconds = self.timed.seconds
        order = np.arange(len(self.y)) if seconds is None else np.argsort(seconds, kind="stable")
        self.y = self.y[order]
        choosing = self._choosing()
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
        rests = {k: samples.dropout(self.y[:, k]) for k in self.sensors}
        measuring = [k for k in self.sensors if not columns.no_sensor(self.y[:, k], "")]
        others = [np.where(self.y[:, k] == rests[k], np.nan, self.y[:, k]) for k in measuring]
        for k, value in rests.items():
            at_rest = self.y[:, k] == value
            if value is not None and not columns.followed(at_rest.astype(float), others):
                self.y[at_rest, k] = np.nan
                found[k].append(value)
        return found

    def _leave_out(self, reasons: Mapping[int, str]) -> None:
        self.sensors = [k for k in self.sensors if k not in reasons]
        for reason in dict.fromkeys(reasons.values()):
            names = [self._name(k) for k in reasons if reasons[k] == reason]
            cure = ", and --inputs the known inputs" if reason == columns.SWITCH else ""
            why = f"as {'each' if len(names) > 1 else 'it'} {reason}"
            self.notes.append(
                f"Left out, {why}: {listing(names, 30)}. --columns lists the sensors{cure}."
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
            and not self.model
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
        idle = [k for k in self.inputs if columns.is_constant(self.y[:, k]) and not self.model]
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
            elsewhere = any(
                not code or low - (high - low) <= code <= high + (high - low) for code in codes
            )
            each = {self.keys[k]: values for k, values in found.items()}
            names = listing([self._name(k) for k in found])
            self.format["missing"] = each if elsewhere else codes
            self.notes.append(
                f"Taken for no sample, being far from the other samples of {names}: "
                f"{listing([f'{code:g}' for code in codes])}. --missing lists others, or none."
            )
        if not self.timed.origin.long_values:
            self.format["columns"] = [self.keys[k] for k in self.sensors]
        self.format["inputs"] = [self.keys[k] for k in self.inputs] or None
        self.format = {
            key: value
            for key, value in (self.timed.origin.settled | self.format).items()
            if value is not None
        }
