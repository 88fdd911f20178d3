"""The latest ticks of a run, in ring buffers of a fixed size."""

import struct

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Chunk, TruthChunk, end_chunk, reports_chunk
from dsst_agents.protocol.reports import (
    Reason,
    Status,
    read_details,
    read_remarks,
    record_dtype,
    remark_dtype,
)

MAX_TICKS = 2048
MIN_TICKS = 96
BUDGET_BYTES = 32 << 20

_TICK = struct.Struct("<q")  # the first field of a record
_STATUS, _LAST_STATUS = _TICK.size, int(max(Status))  # where a record has it, and its largest value
_MISSED = struct.calcsize("<qBB")  # where a record has that flag


class History:
    """Recent truth and reports. Tick t is in slot ``t % depth`` if that slot's tick says so.

    Data may arrive in any order; an older tick never replaces a newer one. Not thread-safe.
    """

    def __init__(
        self,
        n: int,
        p: int,
        outputs: int,
        q: int = 0,
        recorded: int = 0,
        inputs: int = 0,
        signed: bool = False,
    ) -> None:
        """Each report has q unknown inputs and `recorded` internals. `inputs` counts known ones."""
        width = n + q + recorded
        self._more = q + recorded
        dtype = record_dtype(n, p)
        self._size, self._row = dtype.itemsize, 8 * width
        self.depth = max(MIN_TICKS, min(MAX_TICKS, BUDGET_BYTES // (p * (self._size + self._row))))
        self._bytes = bytearray(p * self.depth * self._size)
        self.records = np.frombuffer(self._bytes, dtype).reshape(p, self.depth)
        self.records["tick"] = -1
        self._detail_bytes = bytearray(p * self.depth * self._row)
        self._details = np.frombuffer(self._detail_bytes, "<f8").reshape(p, self.depth, width)
        self._layout, remark = (p, signed), remark_dtype(p, signed)
        self._remark_bytes = bytearray(p * self.depth * remark.itemsize)
        self._remarks = np.frombuffer(self._remark_bytes, remark).reshape(p, self.depth)
        self.newest_report = [-1] * p
        self.newest_truth = -1
        self.missed = [0] * p  # deadlines that each node has missed since the start
        self.truth_tick = np.full(self.depth, -1)
        self.x = np.full((self.depth, n), np.nan)
        self.y = np.full((self.depth, outputs), np.nan)
        self.u = np.full((self.depth, inputs), np.nan)
        self.d = np.full((self.depth, q), np.nan)
        self._excess = np.zeros((self.depth, n + outputs))
        self.spoofed = np.zeros((self.depth, p), bool)
        self._captured = np.zeros((self.depth, p), bool)

    def add_reports(
        self, node: int, data: bytes, details: bytes | None = None, remarks: bytes | None = None
    ) -> None:
        """Store a node's packed records. `details` and `remarks` have a row for each record."""
        size, depth, newest = self._size, self.depth, self.newest_report[node]
        count, row, mark = len(data) // size, self._row, self._remarks.itemsize
        remarks = remarks or bytes(count * mark)
        if len(remarks) != count * mark:
            remarks = read_remarks(remarks, count, *self._layout).tobytes()
        if details is None:
            records = np.frombuffer(data, self.records.dtype, count)
            details = read_details(records, None, self._more).tobytes()
        for k in range(count):
            offset = k * size
            (tick,) = _TICK.unpack_from(data, offset)
            if data[offset + _STATUS] > _LAST_STATUS:  # it is made up
                continue
            if tick > newest:
                newest = tick
                self.missed[node] += data[offset + _MISSED]
            elif tick <= newest - depth:
                continue
            slot = node * depth + tick % depth
            self._bytes[slot * size : (slot + 1) * size] = data[offset : offset + size]
            self._detail_bytes[slot * row : (slot + 1) * row] = details[k * row : (k + 1) * row]
            self._remark_bytes[slot * mark : (slot + 1) * mark] = remarks[k * mark : (k + 1) * mark]
        self.newest_report[node] = newest

    def add_truth(self, chunk: TruthChunk) -> None:
        start, x, y, spoofed = chunk["start"], chunk["x"], chunk["y"], chunk["spoofed"]
        stop = start + len(x)
        self.newest_truth = max(self.newest_truth, stop - 1)
        ticks = np.arange(max(start, self.newest_truth + 1 - self.depth), stop)
        slots, rows = ticks % self.depth, ticks - start
        self.truth_tick[slots] = ticks
        self.x[slots], self.y[slots], self.spoofed[slots] = x[rows], y[rows], spoofed[rows]
        self._captured[slots] = chunk["captured"][rows] if "captured" in chunk else False
        self._excess[slots] = chunk["excess"][rows] if "excess" in chunk else 0.0
        for given, held in ((chunk.get("u"), self.u), (chunk.get("d"), self.d)):
            held[slots] = given[rows] if given is not None and held.size else np.nan

    def add_readings(self, ticks: Array, rows: list[int], y: Array) -> None:
        """Fill in one node's `rows` of the readings, at those of its ticks that are held."""
        held = self.truth_tick[ticks % self.depth] == ticks
        self.y[ticks[held, None] % self.depth, np.array(rows, int)] = y[held]

    def captured_at(self, ticks: Array) -> Array:
        """Return T x p Booleans. Where the truth is not held, or not yet, the newest stands in."""
        slots = ticks % self.depth
        held = self.truth_tick[slots] == ticks
        return self._captured[np.where(held, slots, self.newest_truth % self.depth)]

    def reports_at(self, ticks: Array) -> tuple[Array, Array]:
        """Return a copy of each node's record at its entry of `ticks`, and whether it has one."""
        records = self.records[np.arange(len(self.records)), ticks % self.depth]
        return records, (records["tick"] == ticks) & (ticks >= 0)

    def remarks_at(self, ticks: Array) -> Array:
        """Return a copy of the remarks that belong to the records of `reports_at`."""
        return self._remarks[np.arange(len(self.records)), ticks % self.depth]

    def window(self, ticks: Array) -> tuple[Array, Array, Array]:
        """Return copies of the T x p records, the states and the readings at `ticks`.

        Values that are not held are NaN, and a node is down if it has no report or is captured.
        """
        slots = ticks % self.depth
        records = self.records.T[slots]
        absent = (records["tick"] != ticks[:, None]) | self.captured_at(ticks)
        records["status"][absent] = Status.DOWN
        records["reason"][absent] = Reason.NONE
        records["suspects"][absent] = 0
        for field in ("bound", "residual", "estimate"):
            records[field][absent] = np.nan
        return records, self.truth_at(ticks), self._held(self.y, ticks)

    def chunks(self, start: int, stop: int) -> list[Chunk]:
        """Return copies of these ticks as the chunks of a run that begins with tick 0."""
        ticks = np.arange(start, stop)
        slots = ticks % self.depth
        truth: TruthChunk = {
            "kind": "truth",
            "start": 0,
            "x": self._held(self.x, ticks),
            "y": self._held(self.y, ticks),
            "u": self._held(self.u, ticks),
            "d": self._held(self.d, ticks),
            "spoofed": self.spoofed[slots] & (self.truth_tick[slots] == ticks)[:, None],
            "captured": self.captured_at(ticks),
            "excess": np.where((self.truth_tick[slots] == ticks)[:, None], self._excess[slots], 0),
        }
        chunks: list[Chunk] = [truth, end_chunk(len(ticks))]
        for node, ring in enumerate(self.records):
            held = slots[ring["tick"][slots] == ticks]
            records = ring.take(held)
            records["tick"] -= start
            beside = self._details[node].take(held, axis=0), self._remarks[node].take(held)
            chunks.append(reports_chunk(node, *(each.tobytes() for each in (records, *beside))))
        return chunks

    def details_at(self, node: int, ticks: Array) -> tuple[Array, Array, Array]:
        """Return a node's state bounds and input estimates, and the true unknown inputs, or NaN."""
        slots, n = ticks % self.depth, self.x.shape[1]
        believed = self._believed(node, ticks)
        details = np.where(believed, self._details[node, slots, : n + self.d.shape[1]], np.nan)
        return details[:, :n], details[:, n:], self._held(self.d, ticks)

    def input_estimates(self, ticks: Array) -> Array:
        """Return T x p x unknown inputs. They are valid only where `window` has an estimate."""
        n, q = self.x.shape[1], self.d.shape[1]
        return self._details[:, ticks % self.depth, n : n + q].transpose(1, 0, 2)

    def internals_at(self, node: int, ticks: Array) -> Array:
        """Return a node's recorded internals, with NaN where its report is not held."""
        slots, first = ticks % self.depth, self.x.shape[1] + self.d.shape[1]
        return np.where(self._believed(node, ticks), self._details[node, slots, first:], np.nan)

    def _believed(self, node: int, ticks: Array) -> Array:
        """Return a column of Booleans: the node's report is held, and it was not captured."""
        held = self.records["tick"][node, ticks % self.depth] == ticks
        return np.asarray(held & ~self.captured_at(ticks)[:, node])[:, None]

    def truth_at(self, ticks: Array) -> Array:
        """Return the state at each of `ticks`, with NaN where it is not held."""
        return self._held(self.x, ticks)

    def applied_at(self, ticks: Array) -> Array:
        """Return the applied input at each of `ticks`, with NaN where it is not held."""
        return self._held(self.u, ticks)

    def _held(self, ring: Array, ticks: Array) -> Array:
        slots = ticks % self.depth
        return np.where((self.truth_tick[slots] == ticks)[:, None], ring[slots], np.nan)
