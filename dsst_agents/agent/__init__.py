"""One node, without I/O: its tick, its view of the network, and what it asks of an estimator."""
