"""One node, without I/O. `node.Agent` puts the parts together."""
