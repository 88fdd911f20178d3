"""The plant's file that says what was done to a run.

The supervisor of `dsst run` shares it. So what happens while the plant or the monitor is away
still gets its place among the other events.
"""

import json
import logging
from pathlib import Path

from dsst_agents.protocol.events import Event, Origin

Entry = tuple[Event, Origin]

log = logging.getLogger(__name__)


class Journal:
    """The events of one run, in the order in which they happened, with a line on disk for each."""

    def __init__(self, folder: Path, epoch: int) -> None:
        self.epoch = epoch
        self._path = folder / f"journal-{epoch:08x}.jsonl"
        # Those that the plant has applied
        self.entries = [entry for entry, by_plant in self._read() if by_plant]

    def add(self, event: Event, origin: Origin) -> None:
        self.entries.append((event, origin))
        self._append([event, origin])

    def add_without_plant(self, event: Event, origin: Origin) -> None:
        """Add, from another process, an event that did not pass through the plant."""
        self._append([event, origin, "without the plant"])

    def everything(self) -> list[Entry]:
        """Return the entries of all processes or, if the disk has lost some, this one's."""
        return max([entry for entry, _ in self._read()], self.entries, key=len)

    def _read(self) -> list[tuple[Entry, bool]]:
        try:
            lines = self._path.read_text().splitlines()
        except OSError:
            return []
        found = []
        for line in lines:
            try:
                event, origin, *remark = json.loads(line)
            except ValueError:
                continue  # blank, or torn by a kill
            found.append(((event, origin), not remark))
        return found

    def _append(self, fields: list[object]) -> None:
        try:
            with self._path.open("a") as file:
                file.write("\n" + json.dumps(fields))
        except OSError as error:
            log.warning(
                "cannot write %s: %s; a restarted plant will not know this event",
                self._path,
                error.strerror,
            )
