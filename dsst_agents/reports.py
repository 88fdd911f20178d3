"""The layout of a recording's reports, at the import path that the docs name."""

from dsst_agents.protocol.reports import (
    REASON_TEXT,
    Reason,
    Report,
    Status,
    record_dtype,
    to_record,
)

__all__ = ["REASON_TEXT", "Reason", "Report", "Status", "record_dtype", "to_record"]
