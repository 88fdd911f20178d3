"""What nodes cannot see: the plant, its actuator, the attacker, and the faults of links."""
