"""The events that the plant has applied, kept on disk so that a restarted plant finds its place."""

import json
import logging
from pathlib import Path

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
