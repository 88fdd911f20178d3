"""Hold what the nodes have sent, in little space, until the length of the run is known."""

from collections import Counter, defaultdict

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta, ReadingsChunk, ReportsChunk, beyond_bounds
from dsst_agents.protocol.reports import read_details, read_remarks, record_dtype, remark_dtype
from dsst_agents.protocol.sensing import Fate


class NodeReports:
    """Collects one node's reports as bytes, since a real-time run has a chunk for each report."""

    def __init__(self, meta: Meta) -> None:
        self._dtype = record_dtype(meta["n"], meta["p"])
        self._more = beyond_bounds(meta)
        self._width = meta["n"] + self._more
        self._data, self._details = bytearray(), bytearray()
        self._detailed = bytearray()  # a flag for each record
        self._layout = meta["p"], meta.get("signed", False)
        self._remark_size = remark_dtype(*self._layout).itemsize
        self._remarks = bytearray()  # it reaches only to the last record that has a remark

    def add(self, chunk: ReportsChunk) -> None:
        count, details = len(chunk["data"]) // self._dtype.itemsize, chunk.get("details")
        if details is not None and len(details) != 8 * self._width * count:
            raise ValueError("reports and their details differ in number")
        if (remarks := chunk.get("remarks")) is not None:
            if len(remarks) != self._remark_size * count:
                remarks = read_remarks(remarks, count, *self._layout).tobytes()
            self._pad_remarks()
            self._remarks += remarks
        self._data += chunk["data"]
        self._details += details or b""
        self._detailed += bytes([details is not None]) * count

    @property
    def records(self) -> Array:
        return np.frombuffer(self._data, self._dtype)

    def details(self) -> Array:
        """Return the state bounds, input estimates and internals, with a row for each record."""
        rows = read_details(self.records, None, self._more)
        given = np.frombuffer(self._details, "<f8").reshape(-1, self._width)
        rows[np.frombuffer(self._detailed, bool)] = given
        return rows

    def remarks(self) -> Array | None:
        """Return the remarks of each record, or None if no chunk had any."""
        if not self._remarks:
            return None
        self._pad_remarks()
        return read_remarks(bytes(self._remarks), len(self._detailed), *self._layout)

    def _pad_remarks(self) -> None:
        self._remarks += bytes(self._remark_size * len(self._detailed) - len(self._remarks))


class SensorReadings:
    """Collects the readings of nodes that read their own sensors, with their counts, by node."""

    def __init__(self, meta: Meta) -> None:
        self.fates: dict[int, Counter[Fate]] = defaultdict(Counter)
        self.largest_skew: dict[int, float] = {}
        self._meta = meta
        self._held: dict[int, tuple[bytearray, bytearray]] = {}  # ticks and values

    def add(self, chunk: ReadingsChunk) -> None:
        node = chunk["node"]
        ticks, values = self._held.setdefault(node, (bytearray(), bytearray()))
        ticks += chunk["ticks"].tobytes()
        values += chunk["y"].tobytes()
        self.fates[node].update(chunk["fates"])
        for offset in chunk["skew"].values():
            self.largest_skew[node] = max(self.largest_skew.get(node, 0.0), abs(offset))

    def move_into(self, y: Array) -> None:
        """Fill in the run's T x m readings, and keep only the counts."""
        while self._held:
            node, (when, values) = self._held.popitem()
            ticks, rows = np.frombuffer(when, "<i8"), np.array(self._meta["sensors"][node], int)
            own, inside = np.frombuffer(values, "<f8"), ticks < len(y)
            y[ticks[inside, None], rows] = own.reshape(len(ticks), len(rows))[inside]
