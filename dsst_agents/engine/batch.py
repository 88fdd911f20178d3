"""A node's reports on their way to the recording."""

from dsst_agents.protocol.chunks import recorded_count
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.reports import Report, to_details, to_record, to_remark


class Batch:
    def __init__(self, design: Design) -> None:
        self._p, self._n, self._unknown_inputs = design.p, design.n, design.unknown_inputs
        self._recorded = recorded_count(design.internals)
        self._records: list[bytes] = []
        self._details: list[bytes] = []
        self._remarks: list[bytes] = []

    def __bool__(self) -> bool:
        return bool(self._records)

    def add(self, report: Report, missed: bool = False) -> None:
        self._records.append(to_record(report, self._p, missed))
        self._details.append(to_details(report, self._n, self._unknown_inputs, self._recorded))
        self._remarks.append(to_remark(report, self._p))

    def take(self) -> tuple[bytes, bytes, bytes | None]:
        """The records, their details and their remarks if any has one, since the last call."""
        remarks = b"".join(self._remarks)
        taken = b"".join(self._records), b"".join(self._details), remarks if any(remarks) else None
        self._records, self._details, self._remarks = [], [], []
        return taken
