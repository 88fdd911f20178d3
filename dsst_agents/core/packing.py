"""Plain data: parsed JSON, and msgpack with numpy arrays. Nothing in it can run code."""

from typing import Any

import msgpack
import numpy as np
from numpy import vdot

from dsst_agents.core.arrays import Array

FLOAT = np.dtype("<f8")  # as numbers travel and are stored
# `build(Kind, fields)` makes a named tuple in half the time of `Kind(*fields)`. It serves for those
# that are made for every frame.
build = tuple.__new__
_ARRAY = 1
_LARGEST = 1e300  # for the sum of squares of an array in a frame
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def _encode(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        dtype = _DTYPES[value.dtype.kind]
        fields = [dtype, value.shape, value.astype(dtype, copy=False).tobytes()]
        return msgpack.ExtType(_ARRAY, msgpack.packb(fields))
    raise TypeError(f"cannot pack a {type(value).__name__}")


def _decode(code: int, data: bytes) -> Array:
    dtype, shape, raw = msgpack.unpackb(data)
    if code != _ARRAY or dtype not in _DTYPES.values():
        raise ValueError("not an array")
    return np.frombuffer(raw, dtype).reshape(shape)


def pack(value: object) -> bytes:
    """Encode dicts, lists, numbers, text, bytes and arrays. Tuples come back as lists."""
    return msgpack.packb(value, default=_encode)


def unpack(data: bytes) -> Any:
    """Decode what `pack` wrote; arrays are read-only. Anything else raises ValueError."""
    try:
        return msgpack.unpackb(data, ext_hook=_decode, strict_map_key=False)
    except (TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError(f"malformed msgpack: {error}") from error


def finite_floats(raw: object, height: int, width: int) -> Array:
    """Little-endian float64 from a peer, as a read-only matrix. Raises ValueError."""
    if type(raw) is not bytes or len(raw) != 8 * height * width:
        raise ValueError("an array of the wrong length")
    values = np.ndarray((height, width), FLOAT, raw)
    if not vdot(values, values) <= _LARGEST:
        raise ValueError("an array that is not finite")
    return values


# Only for the edge: what a user wrote and nothing has checked yet, and what leaves as a file or an
# HTTP answer. What passes between roles and packages has a type in `protocol`.
JsonObject = dict[str, Any]
