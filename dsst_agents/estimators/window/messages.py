"""What one node sends to a neighbour. In a set of nodes, bit k stands for node k, from 0.

On the wire a body is two fields: the partial sum or nil, and the payload or nil. A partial sum is
its four sets of nodes as one bit string, its age, `since`, inflation, and its sums.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import FLOAT, build, finite_floats

_MOST_INFLATION = 1e3  # far above what an honest node sends; it only keeps tolerances finite
_MOST_IN_SUM = 1e145  # far above any honest sum, and well below what `finite_floats` refuses


class Partial(NamedTuple):
    """A partial sum of phi over the nodes on the sender's side of a link.

    It says exactly what it holds, so it can be decoded and certified whatever the network does.
    """

    heard: int  # the nodes that it speaks for
    pooled: int  # those whose sensor is summed into its pool
    alone: int  # those whose sensor has a block to itself
    flagged: int  # those that report their own sensor as spoofed
    oldest: int  # the tick of its oldest contribution
    since: int  # its windows that are not validated have passed the sanity check since this tick
    inflation: float  # the most that gaps in a window have amplified its noise
    sums: Array  # for each block: z, carried forward to the message's tick, then its size

    @classmethod
    def undisturbed(cls, p: int, sensors: int, oldest: int, sums: Array) -> Self:
        """The sum over all p nodes, with no fault and no flag."""
        return cls(
            heard=(1 << p) - 1,
            pooled=sensors,
            alone=0,
            flagged=0,
            oldest=oldest,
            since=0,
            inflation=1.0,
            sums=sums,
        )


class Body(NamedTuple):
    partial: Partial | None  # only on links of the spanning tree
    payload: Array | None  # of an averaging tracker


NOTHING = Body(None, None)  # for a link that is not in the tree


def sendable(sums: Array) -> Array:
    """Limit sums to what a neighbour accepts. A liar's term can be just within that on its own."""
    if np.vdot(sums, sums) <= _MOST_IN_SUM**2:
        return sums
    return np.asarray(np.nan_to_num(sums).clip(-_MOST_IN_SUM, _MOST_IN_SUM))


class BodyCodec:
    """Writes a `Body` as fields for msgpack, and checks those fields when it reads them."""

    def __init__(
        self,
        p: int,
        sensors: int,
        width: int,
        payload: tuple[int, int],
        block_ids: Callable[[int, int], tuple[int, ...]],
    ) -> None:
        """`sensors` are the nodes that have one. `width` is a block's, and `payload` a shape."""
        self._p = p
        self._sensors = sensors
        self._width = width
        self._payload = payload
        self._block_ids = block_ids
        in_use = 4 * p + 64  # a tree has about 2p directed links; twice that spans a change
        self._sets = lru_cache(in_use)(self._parse_sets)
        self._bits = lru_cache(in_use)(self._pack_sets)

    def encode(self, tick: int, body: Body) -> Sequence[object]:
        partial, payload = body
        fields = None
        if partial is not None:
            heard, pooled, alone, flagged, oldest, since, inflation, sums = partial
            sets = self._bits(heard, pooled, alone, flagged)
            fields = sets, tick - oldest, since, inflation, sums.astype(FLOAT, copy=False).tobytes()
        return fields, None if payload is None else payload.astype(FLOAT, copy=False).tobytes()

    def decode(self, tick: int, fields: Sequence[object]) -> Body:
        packed, payload = fields
        if packed is payload is None:
            return NOTHING
        partial = None
        if packed is not None:
            if not isinstance(packed, (list, tuple)):
                raise ValueError("a partial sum that is not a list")
            sets, age, since, inflation, raw = packed
            if not (
                type(sets) is bytes
                and type(age) is type(since) is int
                and 0 <= since <= tick
                and 0 <= age <= tick
                and type(inflation) is float
                and 1 <= inflation <= _MOST_INFLATION
            ):
                raise ValueError("a partial sum with a field of the wrong type or range")
            named, count = self._sets(sets)
            sums = finite_floats(raw, count, self._width)
            partial = build(Partial, (*named, tick - age, since, inflation, sums))
        values = None if payload is None else finite_floats(payload, *self._payload)
        return build(Body, (partial, values))

    def _pack_sets(self, heard: int, pooled: int, alone: int, flagged: int) -> bytes:
        p = self._p
        bits = heard | (pooled | (alone | flagged << p) << p) << p
        return bits.to_bytes((bits.bit_length() + 7) // 8, "little")

    def _parse_sets(self, sets: bytes) -> tuple[tuple[int, ...], int]:
        """The four sets, and the number of blocks that they fill."""
        p = self._p
        bits = int.from_bytes(sets, "little")
        heard, pooled, alone, flagged = (bits >> k * p & (1 << p) - 1 for k in range(4))
        sensors = heard & self._sensors
        if bits >> 4 * p or pooled & alone or (pooled | alone | flagged) & ~sensors:
            raise ValueError("sets of nodes that contradict each other")
        return (heard, pooled, alone, flagged), len(self._block_ids(pooled, alone))
