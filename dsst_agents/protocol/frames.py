"""What reaches a node: its own samples, and its neighbours' messages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dsst_agents.core.arrays import Array

WIRE_VERSION = 1
MAGIC = b"DS"

Readings = Sequence[float | None]  # a value for each of the node's sensors; None if it is missing
Sample = tuple[int, Readings]  # with the tick at which it was taken
Inputs = tuple[int, Array]  # a tick, and a row of the applied input for each from that one on


class Message(NamedTuple):
    tick: int
    phase: int  # which of the tick's exchanges
    digest: int  # of the sender's table of links
    table: list[int]  # key, counter, key, ...; empty while the neighbours agree
    body: Any  # the estimator's own; nothing else looks inside


class Form(NamedTuple):
    """What the bodies have in common that differ from one in their values alone."""

    size: int  # of those in bytes; they are float64, in the last field that is not nil
    after: int  # the nils that follow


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
