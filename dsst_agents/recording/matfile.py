"""A large cell array of a few distinct words, as a variable of a level 5 MAT-file.

scipy encodes cells one at a time, which takes minutes for the statuses of a long run. Here each
word is encoded once.
"""

import struct
import zlib
from collections.abc import Sequence

from dsst_agents.core.arrays import Array

MAX_BYTES = 2**31 - 2**10  # of one variable, for MATLAB to load it
CELL_BYTES = 64  # for a word of up to eight letters

_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 14, 15, 16  # element types
_CELL, _CHAR = 1, 4  # array classes


def cell_of_words(name: str, codes: Array, words: Sequence[str]) -> bytes:
    """The cell array ``words[codes]``, to append to a file that `scipy.io.savemat` wrote."""
    cells = [_matrix("", _CHAR, (1, len(word)), _element(_UTF8, word.encode())) for word in words]
    body = b"".join([cells[code] for code in codes.ravel(order="F").tolist()])
    packed = zlib.compress(_matrix(name, _CELL, codes.shape, body))
    return struct.pack("=II", _COMPRESSED, len(packed)) + packed


def _matrix(name: str, kind: int, shape: tuple[int, ...], body: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    dimensions = _element(_INT32, struct.pack("=ii", *shape))
    return _element(_MATRIX, flags + dimensions + _element(_INT8, name.encode()) + body)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
