"""A node with its links, and the world with its events. Every mode drives these, without I/O."""
