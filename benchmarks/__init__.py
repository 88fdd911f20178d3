"""Each speed and memory target beside its baseline. Run with `make bench`."""
