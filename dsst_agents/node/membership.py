"""Who is reachable, learnt from neighbours alone, and the spanning tree over them.

Each end of a link keeps a counter: even while it hears the other end, odd while it does not. A
link is up when both are even, so one heard in a single direction is down. Counters only grow and
tables merge by maximum, so all nodes of a component come to hold the same table, and from it they
compute the same tree. A message carries the table's digest, and the table only on a mismatch.

Where samples are signed, no node is believed about the links of others. Two neighbours then
exchange only the two counters of the link between them, and there is no digest.
"""

import hashlib
import math
from collections.abc import Sequence, Set
from functools import lru_cache

from dsst_agents.core.graphs import as_set, spanning_tree
from dsst_agents.protocol.estimator import Design

LONGEST_TIMEOUT = 100  # ticks, so that a death is noticed even on a bad link
_FIRST_TIMEOUT = 50  # ticks, for a neighbour that may still be starting
_SHORTEST_TIMEOUT = 12  # ticks, so that a short burst of losses is no failure
_SURPRISE = 10.0  # a silence is a failure once a run of losses that long has odds of e^-10


class Silence:
    """Decides when a neighbour's silence means failure, from the gaps seen on its link."""

    __slots__ = ("_lossy", "_run", "_shortest", "ever", "last")

    def __init__(self, now: int, dt: float) -> None:
        self.last = now
        self.ever = False
        self._shortest = min(max(_SHORTEST_TIMEOUT, 0.25 / dt), 40.0)
        self._run = 4.0  # the length of the longer runs of losses
        self._lossy = now - 400.0  # when the last one ended; a new link is only half trusted

    def timeout(self) -> float:
        if not self.ever:
            return _FIRST_TIMEOUT
        trust = min(1.0, (self.last - self._lossy) / 600)  # a link that has become clean
        goes_on = max(1 - 1 / (1 + (self._run - 1) * (1 - trust)), 1e-9)
        return min(max(self._shortest, 2 - _SURPRISE / math.log(goes_on)), LONGEST_TIMEOUT)

    def heard(self, now: int) -> None:
        run = now - self.last - 1
        if run > 0 and self.ever and run < 2 * self.timeout():  # longer ones are outages
            # Quick to rise and slow to fall, since jitter hides long runs among many short ones.
            self._run += (run - self._run) / (2 if run > self._run else 64)
            self._lossy = now
        self.last, self.ever = now, True


@lru_cache(8)
def _tree(
    design: Design, node: int, down: frozenset[tuple[int, int]]
) -> tuple[dict[int, int], int]:
    """The tree of `node`'s component, rooted at its most central member, and that component."""
    parents = spanning_tree(design.neighbours, node, down)
    root = next(root for root in design.roots.tolist() if root in parents)
    if root != node:
        return _tree(design, root, down)
    return parents, as_set(parents)


class Membership:
    """One node's `View` of the network: the nodes that it can reach, and its links on the tree."""

    def __init__(self, design: Design, node: int, now: int) -> None:
        self._design, self._node, self._p = design, node, design.p
        self._own_links_only = design.signed
        self._silence = {other: Silence(now, design.dt) for other in design.senders[node]}
        self._digests = dict.fromkeys(self._silence, 0)
        self._counters: dict[int, int] = {}  # listener * p + speaker
        self._deaf_to: set[int] = set()
        self._stale = False
        self._calm_until = now  # no silence can be a failure up to this tick
        self.agreed = True  # `table_for` is empty for every neighbour
        self._now = now
        self._rebuild()

    def receive(self, sender: int, digest: int, table: Sequence[int], now: int) -> None:
        """Note that `sender` was heard, and merge its table: key, counter, key and so on."""
        self._silence[sender].heard(now)
        if digest != self._digests[sender]:
            self._digests[sender] = digest
            self._compare_digests()
        if table:
            believed = self._keys_of_link(sender) if self._own_links_only else None
            for key, counter in zip(table[::2], table[1::2], strict=True):
                if counter > self._counters.get(key, 0) and (believed is None or key in believed):
                    self._counters[key] = counter
                    self._stale = True

    def skip_to(self, now: int) -> None:
        """Move to tick `now`. Ticks that this node left out do not count as others' silence."""
        if now > self._now + 1:
            for silence in self._silence.values():
                silence.last += now - self._now - 1
        self._now = now

    def update(self, now: int) -> None:
        """Take links down that have been silent too long, and up that are heard again."""
        if now <= self._calm_until and not (self._stale or self._deaf_to):
            return
        heard = min((silence.last for silence in self._silence.values()), default=now)
        self._calm_until = heard + _SHORTEST_TIMEOUT
        for other, silence in self._silence.items():
            silent = now - silence.last
            deaf = silent > _SHORTEST_TIMEOUT and silent > silence.timeout()
            if deaf or self._stale or self._deaf_to:
                key = self._node * self._p + other
                counter = self._counters.get(key, 0)
                if (deaf or silence.ever) and counter % 2 != deaf:
                    self._count(key, deaf, now)
        if self._stale:
            self._rebuild()

    def _count(self, key: int, deaf: bool, now: int) -> None:
        """Raise the counter of a link into this node, to say whether it is `deaf` on it."""
        self._counters[key] = self._counters.get(key, 0) + 1
        self._stale = True

    def table_for(self, other: int) -> list[int]:
        """Return the entries to send to `other`: none if its digest shows that it has them."""
        if self._own_links_only:
            keys = [key for key in self._keys_of_link(other) if key in self._counters]
            return [value for key in keys for value in (key, self._counters[key])]
        if other in self._deaf_to:
            key = self._node * self._p + other
            return [key, self._counters[key]]
        return [] if self._digests[other] == self.digest else self._table

    def _keys_of_link(self, other: int) -> tuple[int, int]:
        return self._node * self._p + other, other * self._p + self._node

    def _compare_digests(self) -> None:
        if self._own_links_only:
            self.agreed = not self._counters
            return
        same = all(digest == self.digest for digest in self._digests.values())
        self.agreed = same and not self._deaf_to

    def _rebuild(self) -> None:
        design, node = self._design, self._node
        self._stale = False
        self._table = [value for entry in sorted(self._counters.items()) for value in entry]
        hashed = hashlib.blake2b(repr(self._table).encode(), digest_size=8).digest()
        self.digest = int.from_bytes(hashed, "little") if self._table else 0
        if self._own_links_only:
            self.digest = 0
        deaf = {divmod(key, self._p) for key, count in self._counters.items() if count % 2}
        self._deaf_to = {speaker for listener, speaker in deaf if listener == node}
        self.heard = tuple(j for j in design.senders[node] if j not in self._deaf_to)
        self._compare_digests()
        self._find_paths(deaf)

    def _find_paths(self, deaf: Set[tuple[int, int]]) -> None:
        """Set `alive`, `up` and `tree`, given each (listener, speaker) that is not heard."""
        design, node = self._design, self._node
        down = frozenset(deaf | {(j, i) for i, j in deaf})
        parents, self.alive = _tree(design, int(design.roots[0]), down)
        if node not in parents:
            parents, self.alive = _tree(design, node, down)
        self.up = tuple(j for j in design.neighbours[node] if (node, j) not in down)
        self.tree = tuple(j for j in self.up if parents[node] == j or parents[j] == node)
