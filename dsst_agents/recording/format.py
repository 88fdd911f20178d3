"""The files of a recording, and reading them back.

A recording is a folder with `recording.json` and one segment file per writer. A segment is a row
of frames: a marker, the payload's length and CRC-32, and the payload, a msgpack list of chunks.
Files are only appended to, so a crash costs at most the frame that was being written.
"""

import json
import mmap
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

from dsst_agents.core.packing import unpack
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Chunk, Meta, has_source
from dsst_agents.recording.measures import controlling_nodes

VERSION = 3
META = "recording.json"

_MARKER = b"DSST"
_HEAD = struct.Struct("<4sII")
_LIST = struct.Struct(">BI")  # msgpack's "array 32"
_SEGMENT = re.compile(r"segment-([0-9]+)\.bin")


def version_for(meta: Meta) -> int:
    """Return the oldest format that holds this run, so that older readers still open most runs."""
    actual = "actual" in meta.get("scenario", {}).get("plant", {})
    if (
        len(controlling_nodes(meta)) > 1
        or actual
        or "absent_directions" in meta
        or has_source(meta)
    ):
        return 3
    return 1 if meta.get("certifies", True) and "internals" not in meta else 2


def version_for_chunk(chunk: Chunk) -> int:
    """Return the oldest format that holds a chunk.

    Older readers would believe a captured node, and take a cut that flaps for one that lasts.
    """
    event = cast(Any, chunk).get("event", ())
    flaps = "cut" in event and "flap" in event
    return 3 if "captured" in chunk or "capture" in event or flaps else 1


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"segment-{number:04d}.bin"


def segments(folder: Path) -> list[Path]:
    """Return the segment files, oldest first."""
    matches = [(_SEGMENT.fullmatch(path.name), path) for path in folder.iterdir()]
    return [path for _, path in sorted((int(match[1]), path) for match, path in matches if match)]


def frame(packed_chunks: Sequence[bytes]) -> bytes:
    payload = b"".join([_LIST.pack(0xDD, len(packed_chunks)), *packed_chunks])
    return _HEAD.pack(_MARKER, len(payload), zlib.crc32(payload)) + payload


def read_meta(folder: Path) -> Meta:
    path = folder / META
    cure = "give the folder that `dsst run` or `dsst simulate` wrote"
    try:
        meta = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        problem = f"it has no {META}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder} is not a recording: {problem}; {cure}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}); {cure}") from error
    if not isinstance(meta, dict) or not isinstance(meta.get("format"), int):
        raise InputError(f"{path} does not describe a recording; {cure}")
    if meta["format"] > VERSION:
        raise InputError(
            f"{folder} has recording format {meta['format']}, and this dsst-agents reads up to "
            f"{VERSION}; upgrade dsst-agents"
        )
    for key in ("n", "p", "outputs", "dt"):
        if not (isinstance(meta.get(key), (int, float) if key == "dt" else int) and meta[key] > 0):
            raise InputError(f"{path} is damaged: {key!r} is not a positive number; {cure}")
    for key in ("inputs", "unknown_inputs"):
        if not (isinstance(count := meta.get(key, 0), int) and count >= 0):
            raise InputError(f"{path} is damaged: {key!r} is not a count; {cure}")
    for key in ("name", "clock", "tracker", "max_attacked", "labels", "sensors", "truth"):
        if key not in meta:
            raise InputError(f"{path} is damaged: it has no {key!r}; {cure}")
    return cast(Meta, meta)


def read_chunks(folder: Path) -> Iterator[Chunk]:
    """Yield every intact chunk in order, and a `note` chunk for damage before a file's tail."""
    try:
        for path in segments(folder):
            yield from read_segment(path)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or folder}: {error.strerror}") from error


def read_segment(path: Path) -> Iterator[Chunk]:
    if path.stat().st_size:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield from _read_frames(data, path.name)


def _read_frames(data: mmap.mmap, name: str) -> Iterator[Chunk]:
    position = intact_until = 0
    while 0 <= position <= len(data) - _HEAD.size:
        marker, length, checksum = _HEAD.unpack_from(data, position)
        start = position + _HEAD.size
        whole = marker == _MARKER and 0 < length <= len(data) - start
        if not whole or zlib.crc32(payload := data[start : start + length]) != checksum:
            position = data.find(_MARKER, position + 1)
            continue
        if position > intact_until:
            text = f"{name} is damaged from byte {intact_until} to {position}; skipped that part"
            yield {"kind": "note", "text": text}
        yield from unpack(payload)
        position = intact_until = start + length
