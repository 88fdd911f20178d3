"""One node, and the loop that drives it in every mode. Nothing here has a socket or a clock."""
