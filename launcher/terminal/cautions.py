"""What a command that acts on a run adds, when the action may not do what was meant."""

import time
from collections.abc import Callable, Iterator

from dsst_agents.core import delays
from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.status import RunStatus
from launcher.display.causes import too_many_spoofed

_HEARD = 2.0  # seconds in which the monitor hears of an event from the plant
_LEAST_FRAME = 8 * 15  # bits: a frame's header alone


def after(event: JsonObject, tick: int | None, ask: Callable[[], RunStatus]) -> Iterator[str]:
    """`event` is as the user gave it, and took effect at `tick`. `ask` gives the run's status."""
    if "spoof" in event:
        status = _status_with_spoof(tick, ask)
        if "max_attacked" in status and (text := too_many_spoofed(status, status["max_attacked"])):
            yield text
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


def _status_with_spoof(tick: int | None, ask: Callable[[], RunStatus]) -> RunStatus:
    deadline = time.monotonic() + _HEARD
    while True:
        status = ask()
        heard = any("spoof" in each and each["at"] == tick for each in status.get("events", ()))
        if heard or "events" not in status or time.monotonic() > deadline:
            return status
        time.sleep(0.02)
