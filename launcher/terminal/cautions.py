"""What a command that acts on a run adds, when the action may not do what was meant."""

from collections.abc import Callable, Iterator

from dsst_agents.core import delays
from dsst_agents.core.jsontypes import JsonObject
from dsst_agents.protocol.status import RunStatus

_LEAST_FRAME = 8 * 15  # bits: a frame's header alone


def after(event: JsonObject, tick: int | None, ask: Callable[[], RunStatus]) -> Iterator[str]:
    """`event` is as the user gave it, and took effect at `tick`. `ask` gives the run's status."""
    settings = event.get("links") or event.get("samples") or {}
    bare = {key: value for key, value in settings.items() if not isinstance(value, str)}
    if bare.keys() & {*delays.KEYS, "bandwidth"} and (dt := ask().get("dt")):
        for key in delays.KEYS:
            if delays.is_unlikely(bare.get(key, 0), dt):
                yield delays.describe_unlikely(key, bare[key], dt)
        if (rate := bare.get("bandwidth")) and rate * dt < _LEAST_FRAME:
            yield (
                f"The bandwidth is {rate:g} bits a second, too few for a message a tick. A bare "
                f"number is in bit/s; for kilobits, write {rate:g}kbit/s."
            )
