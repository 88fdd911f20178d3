"""Writing, reading, summarising and exporting what the monitor saw."""
