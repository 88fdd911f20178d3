"""Counting the work of a design step, so that a search can stop when its budget is spent.

Work is counted in floating-point operations rather than timed, so that a scenario gets the same
design on every machine. Outside `metered`, nothing is counted and nothing is cut short.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SECOND = 2e10  # the operations that one core does in about a second, on large dense matrices
SVD = 30  # computing and using the SVD of an n x n matrix costs about this many times n^3


class Exhausted(Exception):
    """The work would go beyond an allowance."""


class Meter:
    """A budget of work and the part of it that is spent, both in nominal seconds."""

    def __init__(self, allowance: float) -> None:
        self.allowance = allowance
        self.seconds = 0.0


_meters: ContextVar[tuple[Meter, ...]] = ContextVar("meters", default=())


@contextmanager
def metered(seconds: float = math.inf) -> Iterator[Meter]:
    """Set a budget for the block. `spend` raises Exhausted rather than exceed it."""
    meter = Meter(seconds)
    token = _meters.set((*_meters.get(), meter))
    try:
        yield meter
    finally:
        _meters.reset(token)


def spend(operations: float) -> None:
    """Charge operations that are about to be done to every open budget."""
    meters, seconds = _meters.get(), operations / SECOND
    if any(meter.seconds + seconds > meter.allowance for meter in meters):
        raise Exhausted
    for meter in meters:
        meter.seconds += seconds


def spent() -> float:
    """Return the seconds of work charged to the innermost budget."""
    meters = _meters.get()
    return meters[-1].seconds if meters else 0.0
