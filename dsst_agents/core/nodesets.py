"""Sets of nodes, held as the bits of an integer: bit k stands for node k, from 0."""

import numpy as np

from dsst_agents.core.arrays import Array


def members(nodes: int) -> list[int]:
    """The positions of the set bits, which is how sets of nodes are held."""
    found = []
    while nodes:
        found.append(top := nodes.bit_length() - 1)
        nodes ^= 1 << top
    return found[::-1]


def flags(nodes: int, p: int) -> Array:
    """The same as p Booleans."""
    packed = np.frombuffer(nodes.to_bytes((p + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=p, bitorder="little").view(bool)
