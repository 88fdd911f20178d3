"""The layout of a recording's reports, at the import path that the docs name."""

from dsst_agents.protocol.reports import (
    REASON_TEXT,
    Premise,
    Reason,
    Report,
    Status,
    record_dtype,
    remark_dtype,
    to_record,
)

__all__ = [
    "REASON_TEXT",
    "Premise",
    "Reason",
    "Report",
    "Status",
    "record_dtype",
    "remark_dtype",
    "to_record",
]
