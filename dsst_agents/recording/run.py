"""A run as arrays, from chunks in memory or from a recording."""

import copy
import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Chunk, Meta, TruthChunk, recorded_count
from dsst_agents.protocol.events import RecordedEvent, with_origin
from dsst_agents.protocol.life import process_action
from dsst_agents.protocol.linkstats import Stats, accumulate, merge
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.format import read_chunks, read_meta
from dsst_agents.recording.gathering import Gathered
from dsst_agents.recording.measures import STATUS_NAMES, distance, report_lag, unpack_sets
from dsst_agents.recording.outages import outages

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Run:
    """What happened over T ticks on p nodes. In the arrays, index i is node i + 1.

    Attributes
    ----------
    ticks : int
        T.
    time : T
        Each tick's time, in seconds.
    x, y : T x n and T x rows of C
        The true state and what the sensors read; NaN where not known.
    u, d : T x inputs and T x unknown inputs
        The input applied, and the true unknown input; NaN where not known.
    command_age : T
        In a closed loop, the ticks since the estimate that `u` came from; -1 without a command.
    estimate, state_bound : T x p x n
        Each node's estimate, and its bound on each entry of the error; NaN where it has none.
    input_estimate : T x p x unknown inputs
        Each node's estimate of `d`; NaN where it has none.
    W, b, eta : T x p x rows of D x m
        The paper's variables, each only if `estimator.record` lists it. They come with
        `compression`, which is D, and `window_basis`, which is N x m.
    error, bound, residual : T x p
        The 2-norm of a node's error, its bound on that, and its sanity check's residual over the
        tolerance.
    status, status_code, reason : T x p
        A node's status as a string and as a `Status`, and the `Reason` for it.
    premise : T x p
        What the node's bound rests on, as a `Premise`.
    spoofed, missed : T x p, Boolean
        The node's sensors were spoofed; it finished the tick after the next was due.
    suspected, alive : T x p x p, Boolean
        Node i suspects node j; it believes j alive. Built on first use, like `status` and `error`.
    one_of : T x p x p, Boolean
        Node i finds that at least one of the nodes marked lies, and cannot tell which. Also built
        on first use. In a run that never has one it takes no memory, and is read-only.
    events : list of dict
        What was done to the run, by tick, each with its ``origin``.
    links : dict
        Totals of each link by (sender, receiver), from 1. Sender None is no known neighbour.
    plant_missed : int
        Deadlines that the plant missed.
    plant_stalled : float
        Seconds of the plant's time for which it fell too far behind to catch up, or was paused.
    ended : bool
        False if the run is still going, or its recording was cut short.
    notes : list of str
        Damage found while reading.
    meta : dict
        The run's settings, its scenario and its `check`.
    """

    W: Array
    b: Array
    eta: Array
    compression: Array
    window_basis: Array

    def __init__(self, meta: Meta, chunks: Iterable[Chunk]) -> None:
        self.meta = cast(Meta, dict(meta))
        self.events: list[RecordedEvent] = []
        self.links: dict[tuple[int | None, int], Stats] = {}
        self.plant_missed = 0
        self.plant_stalled = 0.0
        self.notes: list[str] = []
        truth, reports, end = self._sort(chunks)
        self.ended = end is not None
        self.ticks = self._complete_ticks(truth, reports) if end is None else end
        self._place_truth(truth)
        self._place_reports(reports)

    def _sort(
        self, chunks: Iterable[Chunk]
    ) -> tuple[list[TruthChunk], dict[int, Gathered], int | None]:
        truth, end = [], None
        reports = [Gathered(self.meta) for _ in range(self.meta["p"])]
        events: dict[str, RecordedEvent] = {}
        for chunk in chunks:
            if "kind" not in chunk:
                continue
            if chunk["kind"] == "reports":
                reports[chunk["node"]].add(chunk)
            elif chunk["kind"] == "truth":
                truth.append(chunk)
            elif chunk["kind"] == "event":
                event = with_origin(chunk["event"], chunk["origin"])
                key = repr(sorted(event.items()))
                events.pop(key, None)  # a restarted monitor may record an event again
                events[key] = event
            elif chunk["kind"] == "links":
                for sender, stats in chunk["links"].items():
                    link = (sender + 1 if sender >= 0 else None, chunk["node"] + 1)
                    if link not in self.links:
                        self.links[link] = merge([])
                    accumulate(self.links[link], stats)
            elif chunk["kind"] == "plant":
                self.plant_missed += chunk["missed"]
                self.plant_stalled += chunk.get("stalled", 0.0)
            elif chunk["kind"] == "note":
                self.notes.append(chunk["text"])
            elif chunk["kind"] == "end":
                end = int(chunk["tick"])
        self.events = sorted(events.values(), key=lambda event: event["at"])
        return truth, {j: own for j, own in enumerate(reports) if len(own.records)}, end

    def _complete_ticks(self, truth: list[TruthChunk], reports: dict[int, Gathered]) -> int:
        """The length of a run without an end: up to where no batch is still on its way."""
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
        self.spoofed = np.zeros((self.ticks, self.meta["p"]), bool)
        self.command_age = np.full(self.ticks, -1)
        for chunk in truth:
            start = chunk["start"]
            length = max(0, min(len(chunk["x"]), self.ticks - start))
            self.x[start : start + length] = chunk["x"][:length]
            self.y[start : start + length] = chunk["y"][:length]
            self.spoofed[start : start + length] = chunk["spoofed"][:length]
            if "command_age" in chunk:
                self.command_age[start : start + length] = chunk["command_age"][:length]
            for given, inputs in ((chunk.get("u"), self.u), (chunk.get("d"), self.d)):
                if given is not None and inputs.size:  # an older deployment's meta counts none
                    inputs[start : start + length] = given[:length]

    def _place_reports(self, reports: dict[int, Gathered]) -> None:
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
        self._one_of: Array | None = None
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
            inside = (ticks >= 0) & (ticks < self.ticks)
            ticks, kept = ticks[inside], len(records) - 1 - latest[inside]
            records, details = records[kept], own.details()[kept]
            for field, array in arrays.items():
                array[ticks, node] = records[field]
            self.state_bound[ticks, node] = details[:, :n]
            self.input_estimate[ticks, node] = details[:, n : n + q]
            internals[ticks, node] = details[:, n + q :]
            if (remarks := own.remarks()) is not None:
                self._place_remarks(ticks, node, remarks[kept])
        self.recorded = self._named(internals)
        vars(self).update(self.recorded)

    def _place_remarks(self, ticks: Array, node: int, remarks: Array) -> None:
        self.premise[ticks, node] = remarks["premise"]
        if remarks["one_of"].any():
            if self._one_of is None:
                self._one_of = np.zeros(self._suspects.shape, np.uint8)
            self._one_of[ticks, node] = remarks["one_of"]

    def _named(self, internals: Array) -> dict[str, Array]:
        if not (about := self.meta.get("internals")):
            return {}
        apart = internals.reshape(*internals.shape[:2], len(about["names"]), *about["shape"])
        return {
            **{name: apart[:, :, k] for k, name in enumerate(about["names"])},
            "compression": np.array(about["compression"]),
            "window_basis": np.array(about["window_basis"]),
        }

    @cached_property
    def time(self) -> Array:
        return np.arange(self.ticks) * float(self.meta["dt"])

    @cached_property
    def status(self) -> Array:
        return np.array(STATUS_NAMES)[self.status_code]

    @cached_property
    def suspected(self) -> Array:
        return unpack_sets(self._suspects, self.meta["p"])

    @cached_property
    def one_of(self) -> Array:
        return self._one_of_in(slice(None))

    @cached_property
    def alive(self) -> Array:
        return unpack_sets(self._alive, self.meta["p"])

    @cached_property
    def error(self) -> Array:
        error = np.empty(self.bound.shape)
        for block in self._blocks():
            error[block] = distance(self.estimate[block], self.x[block, None])
        return error

    def within_bounds(self) -> Array:
        """T x p: the error is known, its norm within `bound` and each entry within its own."""
        within = self.error <= self.bound
        with np.errstate(all="ignore"):
            for block in self._blocks():
                entries = np.abs(self.estimate[block] - self.x[block, None])
                within[block] &= (entries <= self.state_bound[block]).all(axis=2)
        return within

    def _blocks(self) -> Iterator[slice]:
        """Stretches of ticks, so that there is no second copy of `estimate`."""
        step = max(1, 2**18 // (self.meta["p"] * self.meta["n"]))
        return (slice(start, start + step) for start in range(0, self.ticks, step))

    def suspected_at(self, tick: int) -> Array:
        """``suspected[tick]``, without building all of `suspected`."""
        return unpack_sets(self._suspects[tick], self.meta["p"])

    def one_of_at(self, tick: int) -> Array:
        """``one_of[tick]``, likewise."""
        return self._one_of_in(tick)

    def _one_of_in(self, ticks: int | slice) -> Array:
        if self._one_of is None:
            return np.broadcast_to(False, (*self.bound[ticks].shape, self.meta["p"]))
        return unpack_sets(self._one_of[ticks], self.meta["p"])

    def suspecting(self, index: int) -> Array:
        """``suspected[:, :, index]``, likewise."""
        return self._suspects[:, :, index // 8] & (1 << index % 8) != 0

    def suspected_by_any(self) -> Array:
        """``suspected.any(axis=1)``, likewise."""
        return unpack_sets(np.bitwise_or.reduce(self._suspects, axis=1), self.meta["p"])

    def to_scenario(self) -> JsonObject:
        """The scenario that repeats this run, with what was done live as scheduled events."""
        if not self.ticks:
            raise InputError("the recording holds no ticks, so there is no run to repeat")
        events = []
        for recorded in self.events:
            event = recorded.copy()
            del event["origin"]
            action = process_action(event)
            if action and action != "restart":
                # The plant keeps the clock, so the tick that would bring it back never comes.
                event[action] = [who for who in event[action] if who != "plant"]
            if event["at"] < self.ticks and "stop" not in event and (not action or event[action]):
                events.append(event)
        scenario = {**self.meta["scenario"], "ticks": self.ticks, "events": events}
        if "plugin_path" in self.meta and any(":" in event.get("attack", "") for event in events):
            scenario["plugin_path"] = self.meta["plugin_path"]
        return copy.deepcopy(scenario)

    # These five import what they need when called, since that in turn is written in terms of `Run`.

    def summary(self) -> Summary:
        """What ``dsst summary --json`` prints."""
        from dsst_agents.recording.summary import summarize

        return summarize(self)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Export to .npz, .mat, .csv or .yaml. Only with `force` is a file replaced."""
        from dsst_agents.recording.export import export

        export(self, Path(path).expanduser(), force)

    def to_dataframe(self) -> "DataFrame":
        """A row for each tick and node, with the columns of the CSV export. It needs pandas."""
        from dsst_agents.recording.notebook import data_frame

        return data_frame(self)

    def plot(self, node: int | None = None) -> "Figure":
        """A node's estimate, error, bound and suspects, with the input; a matplotlib figure.

        `node` counts from 1. By default it is the controlling node, or else the first.
        """
        from dsst_agents.recording.notebook import figure

        return figure(self, node)

    def _repr_html_(self) -> str:
        from dsst_agents.recording.notebook import html

        return html(self.summary())

    def __repr__(self) -> str:
        text = f"<Run {self.meta.get('name', '')!r}: {self.ticks} ticks, {self.meta['p']} nodes"
        if self.ticks:
            counts = np.bincount(self.status_code[-1])
            parts = [f"{count} {STATUS_NAMES[code]}" for code, count in enumerate(counts) if count]
            text += f"; at the end {', '.join(parts)}"
        return text + ">"


def open_recording(folder: str | os.PathLike[str]) -> Run:
    """Read a recording, which may be still growing or cut short by a crash."""
    folder = Path(folder)
    meta = read_meta(folder)
    try:
        return Run(meta, read_chunks(folder))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"{folder} is damaged: its segments do not fit its description ({error}); "
            "restore the folder's files from one run"
        ) from error
    except MemoryError:
        raise InputError(f"{folder} is too large for this machine's memory") from None
