"""The plant process: it keeps the clock, sends each node its own samples, and orders all events."""
