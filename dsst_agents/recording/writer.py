"""Creating a recording and appending to it."""

import json
import os
import re
import time
from contextlib import suppress
from io import FileIO
from itertools import count
from pathlib import Path
from typing import Self

from dsst_agents.core.packing import pack
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Chunk, Meta, end_chunk
from dsst_agents.recording.format import (
    META,
    frame,
    read_meta,
    read_segment,
    segment_path,
    segments,
    version_for,
    version_for_chunk,
)
from dsst_agents.recording.space import free_bytes, reserve

_FLUSH_BYTES = 1 << 20
_SEAL_BYTES = 64  # a segment with nothing but an end is smaller
_STOPPED = "recording stopped before the run did, since the disk was nearly full"


def dated_name(scenario: str, run: str) -> str:
    """Return a name for the folder of a recording that begins now."""
    stem = re.sub(r"[^\w-]+", "-", scenario, flags=re.ASCII).strip("-")[:40] or "run"
    return f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{run}"


def create_recording(folder: str | os.PathLike[str], meta: Meta) -> None:
    """Start a recording in `folder`. Of several runs that race for a folder, one gets it."""
    folder = Path(folder)
    path = folder / META
    text = json.dumps({**meta, "format": version_for(meta)}) + "\n"
    cure = "choose another folder with --out"
    taken = InputError(f"{folder} already holds a recording; {cure}, or remove this one")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if segments(folder):
            raise taken
        try:
            file = path.open("x", encoding="utf-8")
        except FileExistsError:
            raise taken from None
        try:
            with file:
                file.write(text)
        except OSError:
            path.unlink()
            raise
    except FileExistsError:
        raise InputError(f"cannot record in {folder}: it is a file; {cure}") from None
    except OSError as error:
        raise InputError(f"cannot record in {folder}: {error.strerror}; {cure}") from error


def seal(folder: Path, ticks: int) -> str | None:
    """End a recording whose run may go on. Returns the error, if that fails.

    The end gets a segment of its own, so that `unseal` can take it back and touch no data.
    """
    try:
        with Writer(folder) as writer:
            writer.write(end_chunk(ticks))
    except InputError as error:
        return str(error)
    return writer.error


def unseal(folder: Path) -> int | None:
    """Remove the end that `seal` wrote, and return its tick."""
    with suppress(OSError, ValueError, KeyError):
        for path in segments(folder)[-1:]:
            if path.stat().st_size < _SEAL_BYTES:
                (chunk,) = read_segment(path)
                if chunk["kind"] == "end":
                    path.unlink()
                    return chunk["tick"]
    return None


class Writer:
    """Appends chunks to a recording, in a new segment of its own.

    A failing disk must not stop a run. The first I/O error sets `error`, and later chunks are
    discarded; what was flushed stays readable. It also stops, as `full`, before the disk fills.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.error: str | None = None
        self._folder = Path(folder)
        self._pending: list[bytes] = []
        self._pending_bytes = 0
        self._file: FileIO | None = None
        self._format = read_meta(self._folder)["format"]
        free = free_bytes(self._folder)
        self._reserve = reserve(free or 0)
        self.room = None if free is None else free - self._reserve  # bytes, as of the last flush
        self.full = False
        try:
            self._file = self._new_segment()
        except OSError as error:
            self._stop(error.strerror)

    def _new_segment(self) -> FileIO:
        existing = segments(self._folder)
        numbers = count(int(existing[-1].stem.partition("-")[2]) + 1 if existing else 1)
        while True:
            with suppress(FileExistsError):
                return FileIO(segment_path(self._folder, next(numbers)), "x")

    def write(self, chunk: Chunk) -> None:
        if self._file is None:
            return
        if (needed := version_for_chunk(chunk)) > self._format:
            try:
                self._raise_format(needed)
            except OSError as error:
                self.flush()
                return self._stop(error.strerror)
        packed = pack(chunk)
        self._pending.append(packed)
        self._pending_bytes += len(packed)
        if self._pending_bytes >= _FLUSH_BYTES:
            self.flush()

    def _raise_format(self, version: int) -> None:
        """Replace the description in one step, so that no reader or crash finds half of it."""
        path, draft = self._folder / META, self._folder / f".{META}.{os.getpid()}"
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(json.loads(path.read_bytes()) | {"format": version}) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        self._format = version

    def flush(self) -> None:
        """Hand what was written to the operating system, where it outlives this process."""
        if self._file is None or not self._pending:
            return
        if (free := free_bytes(self._folder)) is not None:
            self.room = free - self._reserve - self._pending_bytes
        if full := self.room is not None and self.room < 0:
            self._pending.append(pack({"kind": "note", "text": _STOPPED}))
        data = memoryview(frame(self._pending))
        self._pending, self._pending_bytes = [], 0
        try:
            while data:
                data = data[self._file.write(data) :]
            if full:
                os.fsync(self._file.fileno())
                self.full = True
                self._stop(f"its disk is nearly full, with {(free or 0) / 1e6:.0f} MB left")
        except OSError as error:
            self._stop(error.strerror)

    def close(self) -> None:
        self.flush()
        if self._file is None:
            return
        try:
            os.fsync(self._file.fileno())  # some file systems report a full disk only now
            self._file.close()
        except OSError as error:
            self._stop(error.strerror)
        self._file = None

    def _stop(self, cause: str | None) -> None:
        self.error = (
            f"cannot write the recording in {self._folder}: {cause}; "
            "it keeps what came before, and the rest of the run is not recorded"
        )
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
