"""What one node sends to a neighbour under `security.signed`: samples that their nodes signed.

Each node signs an *entry* for each tick. It is the signature, the node (uint16), the tick (uint64)
and the node's readings (float64), all little-endian. An entry without readings is a signed gap:
the node had no sample at that tick, or has no sensor. NaN stands for one missing reading.

On the wire a body is two fields: the last round in which the sender heard the receiver, and a list
of entries.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import FLOAT, build
from dsst_agents.estimators.kalman.messages import BACKLOG
from dsst_agents.protocol.signing import SIGNATURE_BYTES, Signer

_HEAD = struct.Struct("<HQ")
GAP_BYTES = SIGNATURE_BYTES + _HEAD.size  # the size of a gap, and where the readings begin
_FRAMING = 5  # bytes that msgpack puts before an entry, at most


class SignedSamples(NamedTuple):
    """The body of a message."""

    acknowledged: int  # -1 before the first
    entries: Sequence[bytes]


def signed_entry(signer: Signer, tick: int, readings: bytes) -> bytes:
    return signer.sign(_HEAD.pack(signer.node, tick) + readings)


def node_and_tick(entry: bytes) -> tuple[int, int]:
    """Return what an entry claims, before its signature is checked."""
    return _HEAD.unpack_from(entry, SIGNATURE_BYTES)


class EntryCodec:
    """Checks the form of a body. Its entries are checked by the relay, and only if they are new."""

    def __init__(self, channels: Array) -> None:
        """`channels` counts each node's readings."""
        self._most = BACKLOG * len(channels)
        self.sizes: list[int] = (GAP_BYTES + FLOAT.itemsize * channels).tolist()  # with readings
        self.largest_body = BACKLOG * sum(self.sizes) + self._most * _FRAMING

    def fits(self, entries: Sequence[bytes]) -> bool:
        """Say whether one message can hold these. It can hold BACKLOG entries of each node."""
        size = sum(map(len, entries)) + _FRAMING * len(entries)
        return len(entries) <= self._most and size <= self.largest_body

    def encode(self, tick: int, body: SignedSamples) -> Sequence[object]:
        return body

    def decode(self, tick: int, fields: Sequence[Any]) -> SignedSamples:
        acknowledged, entries = fields
        if not (
            type(acknowledged) is int
            and type(entries) is list
            and len(entries) <= self._most
            and set(map(type, entries)) <= {bytes}
        ):
            raise ValueError("signed samples with a field of the wrong type or length")
        return build(SignedSamples, (acknowledged, entries))
