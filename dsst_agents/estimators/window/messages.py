"""What one node sends to a neighbour. In a set of nodes, bit k stands for node k, from 0.

On the wire a body is two fields: the partial sum or nil, and the payload or nil. A partial sum is
its four sets of nodes as one bit string, its age, `since`, inflation, and its rows.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import finite_floats


class Partial(NamedTuple):
    """A partial sum of phi over the nodes on the sender's side of a link.

    It says exactly what it holds, so it can be decoded and certified whatever the network does.
    """

    heard: int  # the nodes that it speaks for
    pooled: int  # those whose sensor is summed into its row of D
    alone: int  # those whose sensor has a row to itself
    accused: int  # those that report their own sensor as spoofed
    oldest: int  # the tick of its oldest contribution
    since: int  # every sensor in it has been passing its sanity check since this tick
    inflation: float  # the most that gaps in a window have amplified its noise
    rows: Array  # z for each row, carried forward to the message's tick, then the row's size


class Body(NamedTuple):
    partial: Partial | None  # only on links of the spanning tree
    payload: Array | None  # of an averaging tracker


class BodyCodec:
    def __init__(
        self,
        p: int,
        sensors: int,
        width: int,
        payload: tuple[int, int],
        row_ids: Callable[[int, int], tuple[int, ...]],
    ) -> None:
        """`sensors` are the nodes that have one. `width` is a row's, and `payload` a shape."""
        self._p, self._sensors, self._width = p, sensors, width
        self._payload, self._row_ids = payload, row_ids
        self._sets = lru_cache(32)(self._parse_sets)

    def encode(self, tick: int, body: Body) -> Sequence[object]:
        partial, payload = body
        fields = None
        if partial is not None:
            heard, pooled, alone, accused, oldest, since, inflation, rows = partial
            p = self._p
            bits = heard | (pooled | (alone | accused << p) << p) << p
            sets = bits.to_bytes((bits.bit_length() + 7) // 8, "little")
            fields = sets, tick - oldest, since, inflation, rows.astype("<f8", copy=False).tobytes()
        return fields, None if payload is None else payload.astype("<f8", copy=False).tobytes()

    def decode(self, tick: int, fields: Sequence[Any]) -> Body:
        partial, payload = fields
        if partial is not None:
            sets, age, since, inflation, raw = partial
            if not (
                type(sets) is bytes
                and type(age) is type(since) is int
                and 0 <= since <= tick
                and 0 <= age <= tick
                and type(inflation) is float
                and 1 <= inflation <= 1e3
            ):
                raise ValueError("a partial sum with a field of the wrong type or range")
            heard, pooled, alone, accused, count = self._sets(sets)
            rows = finite_floats(raw, count, self._width)
            partial = Partial(heard, pooled, alone, accused, tick - age, since, inflation, rows)
        return Body(partial, None if payload is None else finite_floats(payload, *self._payload))

    def _parse_sets(self, sets: bytes) -> tuple[int, int, int, int, int]:
        p, bits = self._p, int.from_bytes(sets, "little")
        heard, pooled, alone, accused = (bits >> k * p & (1 << p) - 1 for k in range(4))
        sensors = heard & self._sensors
        if bits >> 4 * p or pooled & alone or (pooled | alone | accused) & ~sensors:
            raise ValueError("sets of nodes that contradict each other")
        return heard, pooled, alone, accused, len(self._row_ids(pooled, alone))
