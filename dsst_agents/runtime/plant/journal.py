"""The events that the plant has applied, kept on disk so that a restarted plant finds its place."""

import json
import logging
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from dsst_agents.engine.stage import Stage
from dsst_agents.protocol.events import Event, Origin

Entry = tuple[Event, Origin]

log = logging.getLogger(__name__)


class Journal:
    def __init__(self, folder: Path, epoch: int) -> None:
        self.epoch = epoch
        self._path = folder / f"journal-{epoch:08x}.jsonl"
        self.entries: list[Entry] = []
        try:
            lines = self._path.read_text().splitlines()
        except OSError:
            lines = []
        for line in lines:
            try:
                event, origin = json.loads(line)
            except ValueError:
                continue  # blank, or torn by a kill
            self.entries.append((event, origin))

    def add(self, event: Event, origin: Origin) -> None:
        self.entries.append((event, origin))
        try:
            with self._path.open("a") as file:
                file.write("\n" + json.dumps([event, origin]))
        except OSError as error:
            log.warning(
                "cannot write %s: %s; a restarted plant will not know this event",
                self._path,
                error.strerror,
            )

    def replay(self, stage: Stage, tick: int, stopping: Callable[[], bool]) -> Iterator[Event]:
        """Step a new stage to `tick` with the events that it had, and yield those."""
        entries = deque(self.entries)
        while not stopping():
            scheduled = 0
            while entries and entries[0][0]["at"] <= stage.tick:
                event, origin = entries.popleft()
                stage.apply(event)
                scheduled += origin == "scenario"
                yield event
            if stage.tick == tick:
                stage.due(scheduled)  # the others are still to come
                return
            for event in stage.due()[scheduled:]:  # the journal has lost these
                stage.apply(event)
            stage.step()
