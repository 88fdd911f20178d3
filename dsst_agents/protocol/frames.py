"""What reaches a node: its own samples, the applied input, and its neighbours' frames."""

from collections.abc import Sequence
from typing import NamedTuple

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import ForcedResponse

WIRE_VERSION = 1
MAGIC = b"DS"

Readings = Sequence[float | None]  # a value for each of the node's sensors; None if it is missing
Sample = tuple[int, Readings]  # with the tick at which it was taken


class Inputs(NamedTuple):
    """Inputs that were applied to the plant, where they are not known ahead."""

    start: int
    rows: Array  # u[start], u[start + 1] and so on
    responses: Sequence[ForcedResponse]  # those from `start` on


class Packet(NamedTuple):
    """A frame on its way to a node. The node believes only `sender`, which a key has proved."""

    sender: int
    round: int  # in which it was sent
    frame: bytes
    latency: float | None  # seconds; None if it was not timed


def identity(fingerprint: bytes) -> bytes:
    """What two peers must share."""
    return MAGIC + bytes([WIRE_VERSION]) + fingerprint


def mismatch(ours: bytes, theirs: bytes) -> str | None:
    """Why a peer with the identity `theirs` is refused, or None if it is not."""
    if len(theirs) != len(ours) or not theirs.startswith(MAGIC):
        return "it does not speak this protocol"
    if theirs[2] != ours[2]:
        return (
            f"it speaks wire version {theirs[2]} and this process version {ours[2]}; "
            "install the same release everywhere"
        )
    if theirs != ours:
        return (
            f"its design has the fingerprint {theirs[3:].hex()} and this one {ours[3:].hex()}; "
            "give every role its folder from the same deployment"
        )
    return None
