"""Who is reachable in a directed graph, where a node may never hear from those that it sends to.

The table of counters is that of `membership.py`, and travels along the links. So a node knows the
state of every link on a working path to it, and `alive` holds the nodes at the start of such paths.
Each direction is up or down by itself, and there is no spanning tree.
"""

from collections.abc import Set

from dsst_agents.core.graphs import as_set, spanning_tree
from dsst_agents.node.membership import Membership
from dsst_agents.protocol.estimator import Design

# A receiver that cannot answer gets the table for this many ticks after a change, to outlast a
# burst of losses, and then once in as many, in case it has been restarted.
_REPEAT = 12


class DirectedMembership(Membership):
    """One node's `View` of a directed graph."""

    def __init__(self, design: Design, node: int, now: int) -> None:
        super().__init__(design, node, now)
        # What an earlier process of this node said of these links may still stand at other nodes.
        self._unannounced = set(design.senders[node]) if now else set()

    def update(self, now: int) -> None:
        for other in [j for j in self._unannounced if self._silence[j].ever]:
            self._unannounced.remove(other)
            self._count(self._node * self._p + other, False, now)
        super().update(now)

    def table_for(self, other: int) -> list[int]:
        if other in self._digests and other not in self._deaf_to:
            return [] if self._digests[other] == self.digest else self._table
        is_due = self._now < self._changed + _REPEAT or self._now % _REPEAT == 0
        return self._table if is_due else []

    def _count(self, key: int, deaf: bool, now: int) -> None:
        """A restarted node may never learn its old counters, so new ones go by the tick."""
        self._counters[key] = max(now + (now % 2 != deaf), self._counters.get(key, 0))
        self._stale = True

    def _compare_digests(self) -> None:
        self.agreed = not self._counters

    def _find_paths(self, deaf: Set[tuple[int, int]]) -> None:
        design, node = self._design, self._node
        self._changed = self._now
        self.alive = as_set(spanning_tree(design.senders, node, deaf))
        self.up = tuple(
            j for j in design.neighbours[node] if (node, j) not in deaf and (j, node) not in deaf
        )
        self.tree = ()
