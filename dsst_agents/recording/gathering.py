"""One node's reports, gathered from chunks that may or may not have details and remarks."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta, ReportsChunk, beyond_bounds
from dsst_agents.protocol.reports import read_details, read_remarks, record_dtype, remark_dtype


class Gathered:
    """It keeps bytes until the end, since a real-time run has a chunk for each report."""

    def __init__(self, meta: Meta) -> None:
        self._dtype = record_dtype(meta["n"], meta["p"])
        self._more = beyond_bounds(meta)
        self._width = meta["n"] + self._more
        self._data, self._details = bytearray(), bytearray()
        self._detailed = bytearray()  # a flag for each record
        self._p, self._remark_size = meta["p"], remark_dtype(meta["p"]).itemsize
        self._remarks = bytearray()  # up to the last record that has one

    def add(self, chunk: ReportsChunk) -> None:
        count, details = len(chunk["data"]) // self._dtype.itemsize, chunk.get("details")
        if details is not None and len(details) != 8 * self._width * count:
            raise ValueError("reports and their details differ in number")
        if (remarks := chunk.get("remarks")) is not None:
            if len(remarks) != self._remark_size * count:
                raise ValueError("reports and their remarks differ in number")
            self._pad_remarks()
            self._remarks += remarks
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

    def remarks(self) -> Array | None:
        """One for each of `records`; None if no chunk had any."""
        if not self._remarks:
            return None
        self._pad_remarks()
        return read_remarks(bytes(self._remarks), len(self._detailed), self._p)

    def _pad_remarks(self) -> None:
        self._remarks += bytes(self._remark_size * len(self._detailed) - len(self._remarks))
