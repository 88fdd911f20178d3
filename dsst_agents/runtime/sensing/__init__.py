"""Nodes that read their own sensors and keep their own time, with no plant's process."""
