"""Behaviours of a captured node that forges nothing, and so is left with what signatures allow.

Each chooses which signed entries to pass on, to whom and when, and may know their noise. The search
copies this file beside a finding, so it imports nothing from the tests.
"""

from collections import defaultdict

import numpy as np

from dsst_agents.estimators.kalman.entries import node_and_tick

REPEATS = 3  # ticks for which an entry is sent, so that a lossy link seldom spoils the choice


class Relay:
    """Sends each entry after every wait that `waits` gives for it, in ticks."""

    def __init__(self):
        self._noise = {}  # by tick, for each row of C
        self._rows = {}  # a row of C at each node, from 0
        self._seen = set()  # of (receiver, node, tick)
        self._due = defaultdict(list)  # the entries, by receiver and tick
        self.start = None

    def __call__(self, message, view):
        self.start = message.tick if self.start is None else self.start
        if message.receiver is None:
            return message.values + message.size
        self._noise[view.tick] = view.readings - view.noiseless
        for node, row in zip(message.nodes.tolist(), message.rows.tolist(), strict=True):
            self._rows.setdefault(node - 1, row)
        frame, receiver, now = self.changed(message), message.receiver, message.tick
        for entry in frame.body.entries:
            node, tick = node_and_tick(entry)
            if (receiver, node, tick) not in self._seen:
                self._seen.add((receiver, node, tick))
                for wait in self.waits(message, node == message.sender - 1, node, tick):
                    self._due[receiver, now + wait].append(entry)
        entries = [each for k in range(REPEATS) for each in self._due[receiver, now - k]]
        return frame._replace(body=frame.body._replace(entries=entries))

    def changed(self, message):
        return message.frame

    def is_high(self, node, tick):
        """Whether the noise of that sample is positive. One that is not known counts as such."""
        known = tick in self._noise and node in self._rows
        return not (known and self._noise[tick][self._rows[node]] < 0)


class Some(Relay):
    """Withholds one in `delay` + 1 of the others' samples, at random."""

    def waits(self, message, own, node, tick):
        draw = np.random.default_rng([message.seed, node, tick]).integers(message.delay + 1)
        return [0] if own or draw else []


class OneSign(Relay):
    """Passes on only those of the others' samples whose noise is positive."""

    def waits(self, message, own, node, tick):
        return [0] if own or self.is_high(node, tick) else []


class Rush(Relay):
    """Passes those on at once, and holds the rest back for `delay` ticks."""

    def waits(self, message, own, node, tick):
        return [0 if own or self.is_high(node, tick) else message.delay]


class Again(Relay):
    """Passes everything on, and once more after `delay` ticks."""

    def waits(self, message, own, node, tick):
        return [0, message.delay]


class EverLater(Relay):
    """Sends its own samples a tick later after every `delay` ticks."""

    def waits(self, message, own, node, tick):
        return [(message.tick - self.start) // message.delay * own]


class Twice(Relay):
    """Signs a second reading, off by `size`, which even nodes get `delay` - 1 ticks late."""

    def changed(self, message):
        lie = message.size * (message.nodes == message.sender) * (message.receiver % 2 == 0)
        return message.frame.with_values(message.values + lie)

    def waits(self, message, own, node, tick):
        return [(message.delay - 1) * (own and message.receiver % 2 == 0)]


def own_lie(message, view):
    """Lies by `size` in its own readings alone, with the sign of the first state's error."""
    error = np.nansum(view.estimates[:, 0] - view.x[0])
    return message.values + np.copysign(message.size, error) * (message.nodes == message.sender)


def rarely_two_faced(message, view):
    """Lies by `size` to one receiver in three, in its own readings of every `delay`th tick."""
    chosen = (message.nodes == message.sender) & (message.ticks % message.delay == 0)
    return message.values + message.size * chosen * ((message.receiver or 0) % 3 == 0)


# A node with one of these sends only true readings, so nothing lingers in the filters after it.
TRUTHFUL = ("drop", "delay", "Some", "OneSign", "Rush", "Again", "EverLater")
BY_SIZE = ("forge", "two-faced", "Twice", "own_lie", "rarely_two_faced")  # each lie is `size`
LATE = ("delay", "EverLater", "Twice", "garbage")  # these may leave a hole in the node's own stream
BEHAVIOURS = (*TRUTHFUL, *BY_SIZE, "hide", "replay", "garbage")


def capture(nodes, behaviour, size, delay, module=__name__):
    """The event, without its tick, for a bundled behaviour or one of this file."""
    ours = behaviour in globals()
    event = {"capture": nodes, "behaviour": f"{module}:{behaviour}" if ours else behaviour}
    takes_delay = ours or behaviour in ("delay", "replay")
    return event | {"size": size} | ({"delay": delay} if takes_delay else {})
