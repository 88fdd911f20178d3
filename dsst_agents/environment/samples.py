"""The way from each sensor to its own node, on which samples are delayed and lost."""

import math
from collections.abc import Sequence

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.frames import Sample


class SamplePaths:
    """Splits each tick's readings among the nodes.

    A node that misses some of its readings gets no sample or, with `partial`, one with None in
    their places. A node that misses all of them gets none.
    """

    def __init__(
        self,
        sensors: Sequence[Sequence[int]],
        dt: float,
        rng: np.random.Generator,
        partial: bool = False,
        least_delay: int = 0,
    ) -> None:
        self._dt, self._rng, self._partial = dt, rng, partial
        counts = [len(rows) for rows in sensors]
        ends = np.cumsum(counts).tolist()
        self._rows = np.array([row for rows in sensors for row in rows], int)
        self._owners = np.repeat(np.arange(len(sensors)), counts)
        self._spans = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        self._relays = [node for node, count in enumerate(counts) if not count]
        self._loss: Array = np.zeros(len(sensors))
        self._lossy = False
        self._least_delay = least_delay
        # In ticks, for the nodes that have one
        self._delays = dict.fromkeys(range(len(sensors)) if least_delay else (), least_delay)
        self._due: dict[int, list[tuple[int, Sample]]] = {}

    def configure(self, event: Event) -> None:
        """Apply a `samples` event. Samples already on their way keep their delay."""
        self._loss, self._delays = self._after(event)
        self._lossy = bool(self._loss.any())

    def changes(self, event: Event) -> bool:
        loss, delays = self._after(event)
        return delays != self._delays or not np.array_equal(loss, self._loss)

    def _after(self, event: Event) -> tuple[Array, dict[int, int]]:
        settings, named = event["samples"], event.get("nodes")
        nodes = list(range(len(self._spans))) if named is None else [node - 1 for node in named]
        loss, delays = self._loss.copy(), self._delays
        if "loss" in settings:
            loss[nodes] = settings["loss"]
        if "delay" in settings:
            ticks = math.ceil(settings["delay"] / self._dt - 1e-9)  # 0.14 / 0.02 is just over 7
            delays = delays | dict.fromkeys(nodes, max(ticks, self._least_delay))
        return loss, {node: delay for node, delay in delays.items() if delay > 0}

    def deliver(self, tick: int, y: Array, missing: Array | None) -> list[list[Sample]]:
        """The samples that reach each node at this tick, oldest first."""
        readings: list[float | None] = y[self._rows].tolist()
        silent = self._relays
        if missing is not None:
            absent = missing[self._rows]
            owners = self._owners[absent]
            if self._partial:
                owners = np.setdiff1d(owners, self._owners[~absent])
                for index in np.flatnonzero(absent):
                    readings[index] = None
            silent = silent + owners.tolist()
        values = tuple(readings)
        deliveries: list[list[Sample]] = [[(tick, values[span])] for span in self._spans]
        if self._lossy:
            lost = self._rng.random(len(self._loss)) < self._loss
            silent = silent + np.flatnonzero(lost).tolist()
        for node in silent:
            deliveries[node].clear()
        for node, delay in self._delays.items():
            if deliveries[node]:
                self._due.setdefault(tick + delay, []).append((node, deliveries[node].pop()))
        for node, sample in reversed(self._due.pop(tick, [])):
            deliveries[node].insert(0, sample)
        return deliveries
