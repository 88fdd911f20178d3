"""What reaches a node: its own samples, and its neighbours' messages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

Readings = Sequence[float | None]  # a value for each of the node's sensors; None if it is missing
Sample = tuple[int, Readings]  # with the tick at which it was taken


class Message(NamedTuple):
    tick: int
    phase: int  # which of the tick's exchanges
    digest: int  # of the sender's table of links
    table: list[int]  # key, counter, key, ...; empty while the neighbours agree
    body: Any  # the estimator's own; nothing else looks inside
