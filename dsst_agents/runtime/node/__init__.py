"""A node's process: the sockets to its neighbours, the plant and the monitor, and its clock."""
