"""Link impairments: which settings hold on each directed link, and what they do to a frame."""

import math
import random
from collections.abc import Collection, Iterable, Sequence

from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.events import Event, LinkSettings

PERFECT: LinkSettings = {
    "latency": 0.0,
    "jitter": 0.0,
    "loss": 0.0,
    "burst": 1.0,
    "duplicate": 0.0,
    "reorder": 0.0,
    "bandwidth": None,
    "cut": False,
}
QUEUE_TICKS = 3  # the longest that a frame waits for a busy link
REORDER_TICKS = 3  # the longest that a reordered frame is held back


def named_links(pairs: Iterable[Sequence[int]], one_way: bool) -> list[tuple[int, int]]:
    """An event's pairs, which count from 1, as (sender, receiver) counting from 0."""
    links = [(i - 1, j - 1) for i, j in pairs]
    return links if one_way else links + [(j, i) for i, j in links]


def is_cut(settings: LinkSettings, tick: int) -> bool:
    """Tell whether the link drops the frames that reach its far end at `tick`."""
    if "flap" in settings:
        return (tick - settings["flap_from"]) // settings["flap"] % 2 == 0
    return settings.get("cut", False)


def _changed(old: LinkSettings, change: LinkSettings) -> LinkSettings:
    """A new cut or a heal ends the flapping of an earlier cut."""
    kept = old.copy()
    if "cut" in change:
        kept.pop("flap", None)
        kept.pop("flap_from", None)
    return kept | change


class LinkTable:
    """The settings of every directed link, as events change them. Nodes count from 0."""

    def __init__(
        self,
        edges: Iterable[Sequence[int]],
        events: Iterable[Event] = (),
        absent_directions: Collection[tuple[int, int]] = (),
    ) -> None:
        """An absent direction has no settings, so no event can bring it into being."""
        self._into: dict[int, dict[int, LinkSettings]] = {}
        self._neighbours: dict[int, set[int]] = {}
        absent = set(absent_directions)
        for i, j in edges:
            for sender, receiver in (i, j), (j, i):
                self._neighbours.setdefault(receiver, set()).add(sender)
                if (sender, receiver) not in absent:
                    self._into.setdefault(receiver, {})[sender] = PERFECT.copy()
        for event in events:
            self.apply(event)

    @classmethod
    def of_run(cls, meta: Meta, events: Iterable[Event]) -> "LinkTable":
        """Make the table of a recorded run, after these events."""
        edges, absent = (
            [(i - 1, j - 1) for i, j in pairs]
            for pairs in (meta["edges"], meta.get("absent_directions", ()))
        )
        return cls(edges, events, absent)

    def neighbours(self, node: int) -> list[int]:
        """Return the nodes that `node` is linked to, in either direction."""
        return sorted(self._neighbours.get(node, ()))

    def apply(self, event: Event) -> set[int]:
        """Apply a `links`, `cut` or `heal` event; return the receivers whose links changed."""
        changes = self.changes(event)
        for (sender, receiver), settings in changes.items():
            self._into[receiver][sender] = settings
        return {receiver for _, receiver in changes}

    def changes(self, event: Event) -> dict[tuple[int, int], LinkSettings]:
        """Return the new settings of each (sender, receiver) that the event would change."""
        change: LinkSettings
        if "links" in event:
            change, pairs = event["links"], event.get("between")
        elif "cut" in event:
            change, pairs = {"cut": True}, event["cut"]
            if "flap" in event:
                change |= {"flap": event["flap"], "flap_from": event["at"]}
        elif "heal" in event:
            change, pairs = {"cut": False}, event["heal"]
        else:
            return {}
        if pairs is None:
            links = [(i, j) for j, senders in self._into.items() for i in senders]
        else:
            links = named_links(pairs, event.get("one_way", False))
        present = {(i, j): self._into.get(j, {}).get(i) for i, j in links}
        new = {link: _changed(old, change) for link, old in present.items() if old}
        return {link: settings for link, settings in new.items() if settings != present[link]}

    def into(self, node: int) -> dict[int, LinkSettings]:
        """A copy of the settings of the links into `node`, by sender."""
        return {sender: settings.copy() for sender, settings in self._into.get(node, {}).items()}


class Channel:
    """The model of one direction of one link. A frame queues, may be lost, and then travels."""

    def __init__(
        self, seed: int, sender: int, receiver: int, dt: float, longest: float = math.inf
    ) -> None:
        """A frame that takes more than `longest` seconds counts as lost."""
        self._longest = longest
        self._random = random.Random(f"link {seed} {sender} {receiver}").random
        self._dt = dt
        self._backlog = 0.0  # seconds of sending left at the time `_last_sent`
        self._last_sent = 0.0
        self._loss = 0.0
        self._next_loss = 0.0  # the probability of losing the next frame
        self.configure(PERFECT)

    def configure(self, settings: LinkSettings) -> None:
        """Replace the settings. Those left out are as on a perfect link."""
        settings = {**PERFECT, **settings}
        self.perfect: bool = not any(value for key, value in settings.items() if key != "burst")
        self.cut: bool = settings["cut"]  # its owner switches this while the cut flaps
        self._latency: float = settings["latency"]
        self._jitter: float = settings["jitter"]
        self._duplicate: float = settings["duplicate"]
        self._reorder: float = settings["reorder"]
        self._byte_time: float = 8 / settings["bandwidth"] if settings["bandwidth"] else 0.0
        if not self._byte_time:
            self._backlog = 0.0

        # Gilbert's two-state chain. Independent losses already come in runs of 1 / (1 - loss),
        # so a shorter burst means independence.
        loss = settings["loss"]
        if loss != self._loss:
            self._loss = self._next_loss = loss
        self._after_loss: float = max(1 - 1 / settings["burst"], loss)
        self._after_success: float = loss * (1 - self._after_loss) / (1 - loss) if loss < 1 else 1

    def transmit(self, sent_at_seconds: float, size_bytes: int) -> tuple[float, ...]:
        """The delay of each copy that arrives, in seconds: none if lost, two if duplicated."""
        if self.cut:
            return ()
        backlog, chance = 0.0, self._random
        if self._byte_time:
            # Only differences of time are kept, so one wild timestamp cannot block the link.
            idle, self._last_sent = sent_at_seconds - self._last_sent, sent_at_seconds
            if idle < self._backlog:
                self._backlog = backlog = self._backlog - max(0.0, idle)
                if backlog > QUEUE_TICKS * self._dt:
                    return ()
            self._backlog = backlog = backlog + size_bytes * self._byte_time
        if self._loss:
            if chance() < self._next_loss:
                self._next_loss = self._after_loss
                return ()
            self._next_loss = self._after_success
        delays: tuple[float, ...] = ()
        for _ in (1, 2) if self._duplicate and chance() < self._duplicate else (1,):
            delay = self._latency
            if self._jitter and (delay := delay + self._jitter * (2 * chance() - 1)) < 0:
                delay = 0.0
            if self._reorder and chance() < self._reorder:
                delay += (1 + int(REORDER_TICKS * chance())) * self._dt
            if backlog + delay <= self._longest:
                delays += (backlog + delay,)
        return delays
