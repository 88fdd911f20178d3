"""Where a run ends whose roles were stopped one by one, and not by the plant."""

import math
from collections.abc import Collection, Sequence

_APART = 5.0  # seconds; nodes that leave closer together are part of one shutdown


def last_ticks(complete: int, reached: Sequence[int], left: Collection[int], dt: float) -> int:
    """The run's length: up to where the shutdown began, so that it is not taken for a fault.

    Every batch has come for `complete` ticks. `reached` is each node's newest report, and the
    nodes in `left` have said farewell.
    """
    newest = max(reached)
    if any(reached[node] == newest for node in left):  # the plant may have gone on alone
        complete = min(complete, newest + 1)
    for last in sorted((reached[node] for node in left if reached[node] >= 0), reverse=True):
        if complete - last - 1 > math.ceil(_APART / dt):
            break
        complete = min(complete, last + 1)
    return complete
