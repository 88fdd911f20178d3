"""The monitor's recording on disk: where it is written, and at which tick it ends."""

import logging
import math
from collections.abc import Collection, Sequence
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import (
    Chunk,
    Meta,
)
from dsst_agents.protocol.roles import RoleSettings
from dsst_agents.recording.format import META
from dsst_agents.recording.space import outlook
from dsst_agents.recording.writer import Writer, create_recording, dated_name, seal, unseal

_SHUTDOWN_SPREAD = 5.0  # seconds; nodes that leave closer together are part of one shutdown

log = logging.getLogger(__name__)


class Recorder:
    """Writes one run to disk, in the folder that a supervisor made or else in a new one.

    A failure to write is logged and kept in `error`. It does not stop the monitor.
    """

    def __init__(self, meta: Meta, settings: RoleSettings, epoch: int) -> None:
        self.folder = Path(settings["record"])
        self.error: str | None = None
        self.sealed_at: int | None = None  # where an earlier monitor of this run ended it
        self._meta, self._batch = meta, settings.get("batch", 1)
        self._writer: Writer | None = None
        try:
            if "epoch" not in settings:
                self._find(f"{epoch:08x}")
                log.info("the monitor records in %s", self.folder)
            self.sealed_at = unseal(self.folder)
            self._writer = Writer(self.folder)
            self._note(self._writer.error)
        except InputError as error:
            self._note(str(error))
        if warning := self.outlook(self.sealed_at or 0):
            log.warning("%s", warning)

    def _find(self, run: str) -> None:
        if begun := sorted(self.folder.glob(f"*-{run}/{META}")):
            self.folder = begun[-1].parent
        else:
            self.folder /= dated_name(self._meta["name"], run)
            create_recording(self.folder, {**self._meta, "run": run})

    @property
    def full(self) -> bool:
        """Whether writing has stopped because the disk is nearly full, and `close` is still due."""
        return self._writer is not None and self._writer.full

    def outlook(self, tick: int) -> str | None:
        """Say how long the disk space will last, if that matters. Any thread may call this."""
        writer = self._writer
        if writer is None or writer.room is None or writer.error:
            return None
        return outlook(self._meta, self._batch, writer.room, tick)

    def write(self, chunk: Chunk) -> None:
        if self._writer:
            self._writer.write(chunk)

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()
            self._note(self._writer.error)

    def close(self, ticks: int | None = None) -> None:
        """Close the files. With `ticks`, the recording ends there unless a monitor resumes it."""
        writer, self._writer = self._writer, None
        if writer is None:
            return
        writer.close()
        self._note(writer.error)
        if ticks is not None and (writer.full or not writer.error):
            self._note(seal(self.folder, ticks))
            log.info("the monitor has closed %s at tick %d", self.folder, ticks)

    def _note(self, error: str | None) -> None:
        if error and not self.error:
            self.error = error
            log.error("%s", error)


def last_ticks(complete: int, reached: Sequence[int], left: Collection[int], dt: float) -> int:
    """Return the run's length without its shutdown, which would otherwise look like a fault.

    Every batch has arrived for the first `complete` ticks. `reached` has the tick of each node's
    newest report, and the nodes in `left` have said that they are leaving.
    """
    newest = max(reached)
    if any(reached[node] == newest for node in left):  # the plant may have gone on alone
        complete = min(complete, newest + 1)
    for last in sorted((reached[node] for node in left if reached[node] >= 0), reverse=True):
        if complete - last - 1 > math.ceil(_SHUTDOWN_SPREAD / dt):
            break
        complete = min(complete, last + 1)
    return complete
