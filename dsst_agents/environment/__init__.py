"""What nodes cannot see, without I/O: the plant, the attacks and the links."""
