"""Whether the promise covers an attack. The verdict, the ratings and the warnings all ask here."""

from collections.abc import Collection

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.status import RunStatus


def beyond_promise(meta: Meta, spoofed: Array, captured: Array) -> Array:
    """Return for each tick whether the attack exceeds the promise, from T x p Booleans."""
    too_many = (spoofed | captured).sum(axis=1) > meta["max_attacked"]
    return np.asarray(too_many | uncovered(meta, captured).any(axis=1))


def uncovered(meta: Meta, captured: Array) -> Array:
    """Keep, of T x p captures, those that the promise does not cover however few they are."""
    if not meta.get("signed"):
        return captured
    return captured & np.isin(np.arange(1, meta["p"] + 1), trusted(meta))


def uncovered_now(status: RunStatus, captured: Collection[int]) -> list[int]:
    """The same for a live run, with nodes by number."""
    return [node for node in captured if not status.get("signed") or node in status["trusted"]]


def trusted(meta: Meta) -> list[int]:
    return list(meta.get("scenario", {}).get("security", {}).get("trusted") or ())


def why_uncovered(signed: bool) -> str:
    if signed:
        return "Captures of nodes in security.trusted are not covered."
    return "Captures are not covered, since that needs kalman with security.signed."


def surplus(s: int, spoofed: Collection[int], captured: Collection[int]) -> int:
    """Count the attacked nodes beyond s."""
    return max(0, len({*spoofed, *captured}) - s)


def attacked(spoofed: Collection[int], captured: Collection[int]) -> str:
    """Return "spoofed", "captured" or "spoofed or captured", whichever describes these nodes."""
    words = ["spoofed"] * bool(spoofed or not captured) + ["captured"] * bool(captured)
    return " or ".join(words)
