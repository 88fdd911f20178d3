"""The latest ticks of a run, in ring buffers of a fixed size."""

import struct

import numpy as np

from dsst_agents.packing import Array
from dsst_agents.reports import Status, record_dtype

MAX_TICKS = 2048
MIN_TICKS = 96
BUDGET_BYTES = 32 << 20

_TICK = struct.Struct("<q")  # the first field of a record
_MISSED = struct.calcsize("<qBB")  # where a record has that flag


class History:
    """Recent truth and reports. Tick t is in slot ``t % depth`` if that slot's tick says so.

    Data may arrive in any order; an older tick never replaces a newer one. Not thread-safe.
    """

    def __init__(self, n: int, p: int, outputs: int) -> None:
        dtype = record_dtype(n, p)
        self._size = dtype.itemsize
        self.depth = max(MIN_TICKS, min(MAX_TICKS, BUDGET_BYTES // (p * self._size)))
        self._bytes = bytearray(p * self.depth * self._size)
        self.records = np.frombuffer(self._bytes, dtype).reshape(p, self.depth)
        self.records["tick"] = -1
        self.newest_report = [-1] * p
        self.newest_truth = -1
        self.missed = [0] * p  # deadlines, ever
        self.truth_tick = np.full(self.depth, -1)
        self.x = np.full((self.depth, n), np.nan)
        self.y = np.full((self.depth, outputs), np.nan)
        self.spoofed = np.zeros((self.depth, p), bool)

    def add_reports(self, node: int, data: bytes) -> None:
        size, depth, newest = self._size, self.depth, self.newest_report[node]
        for offset in range(0, len(data) - size + 1, size):
            (tick,) = _TICK.unpack_from(data, offset)
            if tick > newest:
                newest = tick
                self.missed[node] += data[offset + _MISSED]
            elif tick <= newest - depth:
                continue
            place = (node * depth + tick % depth) * size
            self._bytes[place : place + size] = data[offset : offset + size]
        self.newest_report[node] = newest

    def add_truth(self, start: int, x: Array, y: Array, spoofed: Array) -> None:
        stop = start + len(x)
        self.newest_truth = max(self.newest_truth, stop - 1)
        ticks = np.arange(max(start, self.newest_truth + 1 - self.depth), stop)
        slots, rows = ticks % self.depth, ticks - start
        self.truth_tick[slots] = ticks
        self.x[slots], self.y[slots], self.spoofed[slots] = x[rows], y[rows], spoofed[rows]

    def reports_at(self, ticks: Array) -> tuple[Array, Array]:
        """A copy of each node's record at its entry of `ticks`, and whether it has one."""
        records = self.records[np.arange(len(self.records)), ticks % self.depth]
        return records, (records["tick"] == ticks) & (ticks >= 0)

    def window(self, ticks: Array) -> tuple[Array, Array, Array]:
        """Copies of the T x p records, the states and the readings at `ticks`.

        What is not held is NaN, and a node without a report is down.
        """
        slots = ticks % self.depth
        records = self.records.T[slots]
        absent = records["tick"] != ticks[:, None]
        records["status"][absent] = Status.DOWN
        for field in ("bound", "residual", "estimate"):
            records[field][absent] = np.nan
        held = (self.truth_tick[slots] == ticks)[:, None]
        return records, self.truth_at(ticks), np.where(held, self.y[slots], np.nan)

    def truth_at(self, ticks: Array) -> Array:
        """The state at each of `ticks`; NaN where it is not held."""
        slots = ticks % self.depth
        return np.where((self.truth_tick[slots] == ticks)[:, None], self.x[slots], np.nan)
