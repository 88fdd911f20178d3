"""Assemble the chunks of a run into arrays that are indexed by tick and node."""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Self, cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.chunks import (
    Chunk,
    Meta,
    TruthChunk,
    recorded_count,
)
from dsst_agents.protocol.events import RecordedEvent, with_origin
from dsst_agents.protocol.linkstats import Stats, accumulate, merge
from dsst_agents.protocol.reports import (
    REMARKED_SETS,
    Status,
)
from dsst_agents.recording.collected import NodeReports, SensorReadings
from dsst_agents.recording.measures import (
    STATUS_NAMES,
    distance,
    has_deadlines,
    outages,
    report_lag,
    unpack_sets,
)
from dsst_agents.recording.replay import repeating_scenario

# The arrays that hold the nodes' reports, apart from remarked sets and the recorded internals.
_REPORTED = (
    *("estimate", "state_bound", "input_estimate", "bound", "residual"),
    *("status_code", "reason", "premise", "missed", "_suspects", "_alive"),
)


class RunArrays:
    """The data of a run, which the analysis and the exports read. `Run` lists the attributes."""

    W: Array
    b: Array
    eta: Array
    compression: Array
    window_basis: Array
    _only_honest = False

    def __init__(self, meta: Meta, chunks: Iterable[Chunk]) -> None:
        self.meta = cast(Meta, dict(meta))
        self.events: list[RecordedEvent] = []
        self.links: dict[tuple[int | None, int], Stats] = {}
        self.plant_missed = 0
        self.plant_stalled = 0.0
        self.notes: list[str] = []
        self.failures: list[str] = []
        self.late_samples = np.zeros(meta["p"], int)
        self.payloads: Array | None = None
        self.payload_bytes: Array | None = None
        self._speeds: dict[int, float] = {}  # by tick, under `--speed auto`
        self.own_readings = SensorReadings(meta)
        truth, reports, end = self._collect(chunks)
        self.ended = end is not None
        self.ticks = self._complete_ticks(truth, reports) if end is None else end
        self._place_truth(truth)
        self.own_readings.move_into(self.y)
        self._place_reports(reports)

    def _collect(
        self, chunks: Iterable[Chunk]
    ) -> tuple[list[TruthChunk], dict[int, NodeReports], int | None]:
        truth, end = [], None
        reports = [NodeReports(self.meta) for _ in range(self.meta["p"])]
        events: dict[str, RecordedEvent] = {}
        for chunk in chunks:
            if "kind" not in chunk:
                continue
            if chunk["kind"] == "reports":
                reports[chunk["node"]].add(chunk)
            elif chunk["kind"] == "truth":
                truth.append(chunk)
            elif chunk["kind"] == "readings":
                self.own_readings.add(chunk)
            elif chunk["kind"] == "event":
                event = with_origin(chunk["event"], chunk["origin"])
                key = repr(sorted(event.items()))
                events.pop(key, None)  # a restarted monitor may record an event again
                events[key] = event
            elif chunk["kind"] == "links":
                self.late_samples[chunk["node"]] += chunk.get("late_samples", 0)
                if "sent" in chunk:
                    if self.payloads is None or self.payload_bytes is None:
                        self.payloads, self.payload_bytes = np.zeros((2, self.meta["p"]), int)
                    self.payloads[chunk["node"]] += chunk["sent"][0]
                    self.payload_bytes[chunk["node"]] += chunk["sent"][1]
                for sender, stats in chunk["links"].items():
                    link = (sender + 1 if sender >= 0 else None, chunk["node"] + 1)
                    if link not in self.links:
                        self.links[link] = merge([])
                    accumulate(self.links[link], stats)
            elif chunk["kind"] == "plant":
                self.plant_missed += chunk["missed"]
                self.plant_stalled += chunk.get("stalled", 0.0)
                self._speeds.update(chunk.get("speeds", {}))
            elif chunk["kind"] == "note":
                (self.failures if chunk.get("failure") else self.notes).append(chunk["text"])
            elif chunk["kind"] == "end":
                end = int(chunk["tick"])
        self.events = sorted(events.values(), key=lambda event: event["at"])
        return truth, {j: own for j, own in enumerate(reports) if len(own.records)}, end

    def _complete_ticks(self, truth: list[TruthChunk], reports: dict[int, NodeReports]) -> int:
        """Return the length of an unfinished run, less the ticks whose reports may still come."""
        last: dict[int | str, int] = {
            j + 1: int(own.records["tick"].max()) for j, own in reports.items()
        }
        if truth:
            last["plant"] = max(chunk["start"] + len(chunk["x"]) for chunk in truth) - 1
        newest = max(last.values(), default=-1)
        oldest = max(0, newest - report_lag(self.meta))
        recent = {who: tick for who, tick in last.items() if tick >= oldest}
        stopped = outages(self.events)
        for tick in range(newest, oldest - 1, -1):
            excused = {outage.who for outage in stopped if outage.covers(tick)}
            if all(seen >= tick or who in excused for who, seen in recent.items()):
                return tick + 1
        return 0

    def _place_truth(self, truth: list[TruthChunk]) -> None:
        self.x = np.full((self.ticks, self.meta["n"]), np.nan)
        self.y = np.full((self.ticks, self.meta["outputs"]), np.nan)
        self.u = np.full((self.ticks, self.meta.get("inputs", 0)), np.nan)
        self.d = np.full((self.ticks, self.meta.get("unknown_inputs", 0)), np.nan)
        self.excess = np.zeros((self.ticks, self.meta["n"] + self.meta["outputs"]))
        self.spoofed = np.zeros((self.ticks, self.meta["p"]), bool)
        self.captured = np.zeros(self.spoofed.shape, bool)
        self.command_age = np.full(self.ticks, -1)
        self.plant_reported = np.zeros(self.ticks, bool)
        for chunk in truth:
            ticks = slice(chunk["start"], chunk["start"] + len(chunk["x"]))
            length = len(self.x[ticks])
            self.plant_reported[ticks] = True
            self.x[ticks], self.y[ticks] = chunk["x"][:length], chunk["y"][:length]
            self.spoofed[ticks] = chunk["spoofed"][:length]
            self.captured[ticks] = chunk["captured"][:length] if "captured" in chunk else False
            if "excess" in chunk:
                self.excess[ticks] = chunk["excess"][:length]
            if "command_age" in chunk:
                self.command_age[ticks] = chunk["command_age"][:length]
            for given, array in ((chunk.get("u"), self.u), (chunk.get("d"), self.d)):
                if given is not None and array.size:  # an older deployment's meta counts no inputs
                    array[ticks] = given[:length]
        # A capture goes on through a gap in the truth.
        last = np.maximum.accumulate(np.where(self.plant_reported, np.arange(self.ticks), 0))
        self.captured = self.captured[last]

    def _place_reports(self, reports: dict[int, NodeReports]) -> None:
        shape, n = (self.ticks, self.meta["p"]), self.meta["n"]
        self.estimate = np.full((*shape, n), np.nan)
        self.state_bound = np.full((*shape, n), np.nan)
        self.input_estimate = np.full((*shape, self.d.shape[1]), np.nan)
        self.bound, self.residual = np.full(shape, np.nan), np.full(shape, np.nan)
        self.status_code, self.reason = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
        self.missed = np.zeros(shape, bool)
        self._suspects = np.zeros((*shape, (shape[1] + 7) // 8), np.uint8)
        self._alive = np.zeros(self._suspects.shape, np.uint8)
        self.premise = np.zeros(shape, np.uint8)
        self._remarked: dict[str, Array] = {}  # as `_suspects`; only the sets that are not empty
        q = self.d.shape[1]
        internals = np.full((*shape, recorded_count(self.meta.get("internals"))), np.nan)
        arrays: dict[str, Array] = {
            "estimate": self.estimate,
            "bound": self.bound,
            "residual": self.residual,
            "status": self.status_code,
            "reason": self.reason,
            "missed": self.missed,
            "suspects": self._suspects,
            "alive": self._alive,
        }
        while reports:
            node, own = reports.popitem()
            records = own.records
            ticks, latest = np.unique(records["tick"][::-1], return_index=True)
            known = records["status"][::-1][latest] <= max(Status)  # any other is made up
            inside = (ticks >= 0) & (ticks < self.ticks) & known
            ticks, kept = ticks[inside], len(records) - 1 - latest[inside]
            records, details = records[kept], own.details()[kept]
            for field, array in arrays.items():
                array[ticks, node] = records[field]
            self.state_bound[ticks, node] = details[:, :n]
            self.input_estimate[ticks, node] = details[:, n : n + q]
            internals[ticks, node] = details[:, n + q :]
            if (remarks := own.remarks()) is not None:
                self._place_remarks(ticks, node, remarks[kept])
        self.recorded = self._split_internals(internals)
        vars(self).update(self.recorded)

    def _place_remarks(self, ticks: Array, node: int, remarks: Array) -> None:
        self.premise[ticks, node] = remarks["premise"]
        for name in REMARKED_SETS:
            if name in (remarks.dtype.names or ()) and remarks[name].any():
                if name not in self._remarked:
                    self._remarked[name] = np.zeros(self._suspects.shape, np.uint8)
                self._remarked[name][ticks, node] = remarks[name]

    def _split_internals(self, internals: Array) -> dict[str, Array]:
        if not (about := self.meta.get("internals")):
            return {}
        apart = internals.reshape(*internals.shape[:2], len(about["names"]), *about["shape"])
        return {
            **{name: apart[:, :, k] for k, name in enumerate(about["names"])},
            "compression": np.array(about["compression"]),
            "window_basis": np.array(about["window_basis"]),
        }

    @property
    def honest(self) -> Self:
        """The same run without the reports of captured nodes, which is what every figure judges."""
        return self._honest if self.captured.any() and not self._only_honest else self

    @cached_property
    def _honest(self) -> Self:
        def without_captured(array: Array) -> Array:
            array = array.copy()
            array[self.captured] = np.nan if array.dtype.kind == "f" else 0
            return array

        run = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(run, name)
        run.recorded = {
            name: without_captured(each) if each.ndim == 4 else each
            for name, each in self.recorded.items()
        }
        run._remarked = {name: without_captured(each) for name, each in self._remarked.items()}
        vars(run).update({name: without_captured(getattr(self, name)) for name in _REPORTED})
        vars(run).update(run.recorded, _only_honest=True)
        return run

    @cached_property
    def time(self) -> Array:
        return np.arange(self.ticks) * float(self.meta["dt"])

    @cached_property
    def speed(self) -> Array:
        if self.meta.get("auto_speed"):
            return np.array([self._speeds.get(tick, np.nan) for tick in range(self.ticks)])
        given = self.meta.get("speed", 1.0) if has_deadlines(self.meta) else np.nan
        return np.full(self.ticks, given)

    @cached_property
    def status(self) -> Array:
        return np.array(STATUS_NAMES)[self.status_code]

    @cached_property
    def suspected(self) -> Array:
        return unpack_sets(self._suspects, self.meta["p"])

    @cached_property
    def one_of(self) -> Array:
        return self.one_of_at(slice(None))

    @cached_property
    def forgers(self) -> Array:
        return self.remarked_at("forgers", slice(None))

    @cached_property
    def two_faced(self) -> Array:
        return self.remarked_at("two_faced", slice(None))

    @cached_property
    def alive(self) -> Array:
        return unpack_sets(self._alive, self.meta["p"])

    @cached_property
    def error(self) -> Array:
        error = np.empty(self.bound.shape)
        for block in self.blocks():
            error[block] = distance(self.estimate[block], self.x[block, None])
        return error

    def within_bounds(self) -> Array:
        """Return T x p Booleans: the error is known, and within `bound` and `state_bound`."""
        within = self.error <= self.bound
        with np.errstate(all="ignore"):
            for block in self.blocks():
                entries = np.abs(self.estimate[block] - self.x[block, None])
                within[block] &= (entries <= self.state_bound[block]).all(axis=2)
        return within

    def blocks(self) -> Iterator[slice]:
        """Split the ticks into blocks, so that no computation copies all of `estimate`."""
        step = max(1, 2**18 // (self.meta["p"] * self.meta["n"]))
        return (slice(start, start + step) for start in range(0, self.ticks, step))

    def suspected_at(self, tick: int) -> Array:
        """Return ``suspected[tick]`` without building all of `suspected`."""
        return unpack_sets(self._suspects[tick], self.meta["p"])

    def one_of_at(self, tick: int | slice) -> Array:
        """Return ``one_of[tick]`` without building all of `one_of`."""
        return self.remarked_at("one_of", tick)

    def remarked_at(self, name: str, tick: int | slice) -> Array:
        """Return `one_of`, `forgers` or `two_faced` at a tick, without building all of it."""
        if name not in self._remarked:
            return np.broadcast_to(False, (*self.bound[tick].shape, self.meta["p"]))
        return unpack_sets(self._remarked[name][tick], self.meta["p"])

    def naming(self, name: str, index: int) -> Array:
        """Return `forgers` or `two_faced` at ``[:, :, index]``, without building all of it."""
        if name not in self._remarked:
            return np.zeros(self.bound.shape, bool)
        return _member(self._remarked[name], index)

    def suspecting(self, index: int) -> Array:
        """Return ``suspected[:, :, index]`` without building all of `suspected`."""
        return _member(self._suspects, index)

    def suspected_by_any(self) -> Array:
        """Return ``suspected.any(axis=1)`` without building all of `suspected`."""
        return unpack_sets(np.bitwise_or.reduce(self._suspects, axis=1), self.meta["p"])

    def smallest_one_of(self) -> Array:
        """Return T x p Booleans: at each tick, the smallest `one_of` that any node reported."""
        if (one_of := self._remarked.get("one_of")) is None:
            return np.zeros(self.bound.shape, bool)
        sizes = np.bitwise_count(one_of).sum(axis=2)
        nodes = np.where(sizes, sizes, self.meta["p"] + 1).argmin(axis=1)
        return unpack_sets(one_of[np.arange(self.ticks), nodes], self.meta["p"])

    def has_one_of(self) -> Array:
        """Return ``one_of.any(axis=2)`` without building all of `one_of`."""
        one_of = self._remarked.get("one_of")
        return np.zeros(self.bound.shape, bool) if one_of is None else np.any(one_of, axis=2)

    def reachable(self) -> Array:
        """Return `alive` as T x p packed sets, of only the nodes that reported at that tick."""
        reported = self.status_code != Status.DOWN
        among = np.packbits(reported, axis=1, bitorder="little")
        return np.asarray((self._alive & among[:, None]) * reported[:, :, None])

    def to_scenario(self) -> JsonObject:
        """Return a scenario mapping that repeats this run, with live actions as its events."""
        return repeating_scenario(self.meta, self.events, self.y, self.u)


def _member(sets: Array, index: int) -> Array:
    """Return whether each of T x p packed sets of nodes holds this one."""
    return sets[:, :, index // 8] & (1 << index % 8) != 0
