"""A count of the work that a computation has done, so that a search can end in good time.

Work is counted in floating-point operations and not timed, so that a scenario has one design on
every machine. Outside `metered` nothing is counted, and nothing is ever cut short.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SECOND = 2e10  # operations: about what one core does in that time, on large dense matrices
SVD = 30  # times n^3: the operations that take as long as a square matrix's SVD, and its use


class Exhausted(Exception):
    """The work would go beyond an allowance."""


class Meter:
    def __init__(self, allowance: float) -> None:
        self.allowance = allowance
        self.seconds = 0.0


_meters: ContextVar[tuple[Meter, ...]] = ContextVar("meters", default=())


@contextmanager
def metered(seconds: float = math.inf) -> Iterator[Meter]:
    """Within it, `spend` raises Exhausted in place of going beyond that many seconds' work."""
    meter = Meter(seconds)
    token = _meters.set((*_meters.get(), meter))
    try:
        yield meter
    finally:
        _meters.reset(token)


def spend(operations: float) -> None:
    """Call it before doing them."""
    meters, seconds = _meters.get(), operations / SECOND
    if any(meter.seconds + seconds > meter.allowance for meter in meters):
        raise Exhausted
    for meter in meters:
        meter.seconds += seconds


def spent() -> float:
    """The seconds' work on the innermost meter."""
    meters = _meters.get()
    return meters[-1].seconds if meters else 0.0
