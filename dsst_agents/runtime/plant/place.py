"""Which run the plant is in, and at which tick: by its own record, and by the nodes' word."""

import logging
import mmap
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

LOCKSTEP_BATCH = 32  # ticks that nodes run between two words from the plant
_SIZE = 16  # bytes: the tick, and then the epoch plus one

log = logging.getLogger(__name__)


class SharedTick:
    """The plant's run and next tick, in a mapped file, which outlives the plant's process.

    The supervisor reads it while the plant is paused or dead, and so does a restarted plant.
    """

    def __init__(self, folder: Path) -> None:
        try:
            with open(os.open(folder / "tick", os.O_RDWR | os.O_CREAT, 0o600), "r+b", 0) as file:
                # Zeros are written out, since a store into a hole on a full disk kills the process.
                file.write(bytes(_SIZE - len(file.read(_SIZE))))
                memory = mmap.mmap(file.fileno(), _SIZE)
        except (OSError, ValueError) as error:
            text = "cannot write %s: %s; a restarted plant will take its tick from the nodes"
            log.warning(text, folder / "tick", error)
            memory = mmap.mmap(-1, _SIZE)
        self._cells = memoryview(memory).cast("q")

    def get(self) -> int:
        return self._cells[0]

    def set(self, tick: int) -> None:
        self._cells[0] = tick

    @property
    def epoch(self) -> int | None:
        """None before the first run, and once a run has ended."""
        return self._cells[1] - 1 if self._cells[1] else None

    def begin(self, epoch: int, tick: int) -> None:
        if epoch != self.epoch:
            self.end()  # so that a kill just now leaves no run with another's tick
        self._cells[0], self._cells[1] = tick, epoch + 1

    def end(self) -> None:
        self._cells[1] = 0


def next_tick(heard: Sequence[int], recorded: int | None, liars: int) -> int | None:
    """Return the first tick of a run that no honest node has had, or None if nothing says.

    `heard` has the newest tick that each node claims, and `recorded` is the plant's own record.
    That holds unless more than `liars` nodes are beyond it, as after a power cut. Without it, the
    newest claim holds that so many others bear out, to within one message from the plant.
    """
    heard = sorted(heard, reverse=True)
    if recorded is not None and sum(tick >= recorded for tick in heard) <= liars:
        return recorded
    for newest, witness in zip(heard, heard[liars:], strict=False):
        if newest - witness <= LOCKSTEP_BATCH:
            return newest + 1
    return None


def run_in_progress(
    claims: Mapping[int, Sequence[int]], own: SharedTick, liars: int, signed: bool
) -> tuple[int, int] | None:
    """Return the epoch and next tick of the run to take up. `claims` has ticks by epoch.

    It is the run that most nodes are in, and they must be more than `liars`. One node will do for
    the run of the plant's own record, unless samples are signed: the record may be out of date, and
    a liar that holds the old signatures could then show two for one tick.
    """
    for epoch in sorted(claims, key=lambda epoch: -len(claims[epoch])):
        recorded = own.get() if epoch == own.epoch else None
        if signed and len(claims[epoch]) <= liars:
            break
        if (tick := next_tick(claims[epoch], recorded, liars)) is not None:
            return epoch, tick
    return None
