"""The three roles and what passes between them. `node` imports numpy, pyzmq and msgpack only."""
