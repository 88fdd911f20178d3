"""One node's reports, gathered from chunks that may or may not have details."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta, ReportsChunk, beyond_bounds
from dsst_agents.protocol.reports import read_details, record_dtype


class Gathered:
    """It keeps bytes until the end, since a real-time run has a chunk for each report."""

    def __init__(self, meta: Meta) -> None:
        self._dtype = record_dtype(meta["n"], meta["p"])
        self._more = beyond_bounds(meta)
        self._width = meta["n"] + self._more
        self._data, self._details = bytearray(), bytearray()
        self._detailed = bytearray()  # a flag for each record

    def add(self, chunk: ReportsChunk) -> None:
        count, details = len(chunk["data"]) // self._dtype.itemsize, chunk.get("details")
        if details is not None and len(details) != 8 * self._width * count:
            raise ValueError("reports and their details differ in number")
        self._data += chunk["data"]
        self._details += details or b""
        self._detailed += bytes([details is not None]) * count

    @property
    def records(self) -> Array:
        return np.frombuffer(self._data, self._dtype)

    def details(self) -> Array:
        """A row for each of `records`."""
        rows = read_details(self.records, None, self._more)
        given = np.frombuffer(self._details, "<f8").reshape(-1, self._width)
        rows[np.frombuffer(self._detailed, bool)] = given
        return rows
