"""Export a run as a file for another tool: NumPy, MATLAB, a spreadsheet, or a scenario."""

import csv
import io
import json
import os
import re
import secrets
import struct
import zipfile
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.errors import InputError
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.excess import has_actual
from dsst_agents.recording.measures import STATUS_NAMES, numbers, premise_name, reason_text
from dsst_agents.recording.names import Names

_CORRECTED = "corrected", "corrected_bound"  # `Run` adds these to `RunArrays`
_ARRAYS = (
    *("x", "y", "spoofed", "estimate", "bound", "suspected"),
    *("error", "residual", "status_code", "reason", "missed", "alive"),
    *("state_bound", "input_estimate", "u", "d", "time", "command_age", "one_of", "premise"),
    "captured",
    *_CORRECTED,
)
_SIGNED = "forgers", "two_faced"  # only a signed run has these
_USERS_TEXT = re.compile(r"label|(reading|unit)_\d+")  # the CSV columns that hold it
_DATENUM_1970 = 719_529  # MATLAB's number for 1 January 1970

_CELLS_AT_ONCE = 2**17  # a CSV file is written in blocks of this size, to limit memory
_MAX_BYTES = 2**31 - 2**10  # the largest variable that MATLAB loads
_CELL_BYTES = 64  # for a word of up to eight letters

_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 14, 15, 16  # MAT-file types
_CELL, _CHAR = 1, 4  # array classes

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
_CONVERTED = re.compile(rf"true|false|({_MONTH})[-/. ]*\d[-/., \d]*", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)? ?[a-z%/]*", re.IGNORECASE)  # as in -5 or 40ms
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def export(run: RunArrays, path: str | os.PathLike[str], force: bool = False) -> None:
    """Write `run` in the format that the suffix names. The file appears whole or not at all."""
    path = Path(path)
    writers = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}
    write = (writers | {".yaml": _write_yaml, ".yml": _write_yaml}).get(path.suffix.lower())
    if write is None:
        raise InputError(f"cannot export to {path}: end the name in .npz, .mat, .csv or .yaml")
    write_whole(path, lambda file: write(run, file), force)


def write_whole(path: Path, write: Callable[[BinaryIO], object], force: bool) -> None:
    """Let `write` fill a temporary file, and then give that file the name `path`."""
    draft = path.with_name(f".dsst-{secrets.token_hex(6)}.part")
    try:
        if not force and os.path.lexists(path):
            raise FileExistsError
        file = draft.open("xb")
        try:
            with file:
                write(file)
            _publish(draft, path, force)
        finally:
            draft.unlink(missing_ok=True)
    except FileExistsError:
        raise InputError(
            f"{path} exists; choose another name, or replace it with --force or force=True"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _publish(draft: Path, path: Path, force: bool) -> None:
    if not force:
        try:
            os.link(draft, path)  # unlike a rename, this fails if the name was taken meanwhile
            return
        except OSError:
            if os.path.lexists(path):  # if not, the file system has no hard links
                raise FileExistsError from None
    draft.replace(path)


def _arrays(run: RunArrays) -> dict[str, Array]:
    names = [*_ARRAYS, *(_SIGNED if run.meta.get("signed") else ())]
    names += ["excess"] * has_actual(run.meta)
    arrays = {name: getattr(run, name) for name in names} | run.recorded
    return arrays | {"dt": np.array(float(run.meta["dt"]))}


def _texts(run: RunArrays, kind: type) -> dict[str, Array]:
    """Return the labels, names and units, as arrays of `kind`."""
    names, texts = Names(run.meta), {"labels": run.meta["labels"]}
    for key, each in (
        ("state", names.states),
        ("reading", names.readings),
        ("input", names.inputs),
    ):
        texts[f"{key}_names"] = [quantity.name for quantity in each]
        texts[f"{key}_units"] = [quantity.unit for quantity in each]
    return {key: np.array(each, kind) for key, each in texts.items()}


def _write_npz(run: RunArrays, file: BinaryIO) -> None:
    arrays = _arrays(run) | _texts(run, str) | {"status": run.status}
    if (names := Names(run.meta)).start:
        arrays["clock"] = names.clocks(run.ticks)
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            # savez_compressed would spend most of its time on floats, which hardly shrink.
            entry = zipfile.ZipInfo(f"{name}.npy")
            if array.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _write_mat(run: RunArrays, file: BinaryIO) -> None:
    from scipy.io import savemat

    ticks, p, n = run.estimate.shape
    largest = ticks * p * max(p, 8 * n, 8 * run.d.shape[1], _CELL_BYTES)
    if max([largest, *(each.nbytes for each in run.recorded.values())]) >= _MAX_BYTES:
        raise InputError("this run is too large for a .mat file (2 GB an array); export to .npz")
    arrays = _arrays(run) | _texts(run, object)
    if (names := Names(run.meta)).start:  # `clock` would hide MATLAB's function of that name
        days = (names.clocks(run.ticks) - np.datetime64(0, "us")) / np.timedelta64(1, "D")
        arrays["clock_datenum"] = _DATENUM_1970 + days
    savemat(file, arrays)
    file.write(_cell_of_words("status", run.status_code, STATUS_NAMES))


def _columns(run: RunArrays, block: slice, names: Names, clock: Array) -> dict[str, Array]:
    """Return the table's columns by heading. Each broadcasts to the block's ticks x nodes."""
    ticks, p, sensors = np.arange(*block.indices(run.ticks)), run.meta["p"], run.meta["sensors"]

    def by_node(values: Array, blank: object = np.nan) -> Array:
        """Turn a last axis of rows of C into nodes x their own readings."""
        own = np.full((*values.shape[:-1], p, max(map(len, sensors))), blank, values.dtype)
        for node, rows in enumerate(sensors):
            own[..., node, : len(rows)] = values[..., rows]
        return own

    def add(name: str, array: Array) -> None:
        for index in np.ndindex(array.shape[2:]):
            columns["_".join([name, *(str(k + 1) for k in index)])] = array[:, :, *index]

    def texts(text_of: Callable[[int], str], codes: Array) -> Array:
        return np.array([text_of(code) for code in range(int(codes.max(initial=0)) + 1)])[codes]

    def node_lists(sets_at: Callable[[int], Array]) -> Array:
        lists = [" ".join(map(str, numbers(row))) for t in ticks.tolist() for row in sets_at(t)]
        return np.array(lists, object).reshape(-1, p)

    columns = {
        "tick": ticks[:, None],
        "time": run.time[block, None],
        "node": np.arange(1, p + 1),
        "label": np.array(run.meta["labels"]),
        "status": np.array(STATUS_NAMES)[run.status_code[block]],
        "reason": texts(reason_text, run.reason[block]),
        "spoofed": run.spoofed[block],
        "suspects": node_lists(run.suspected_at),
        **{name: getattr(run, name)[block] for name in ("missed", "error", "bound", "residual")},
    }
    add("y", by_node(run.y[block]))
    arrays = {"estimate": run.estimate, "x": run.x[:, None], "state_bound": run.state_bound}
    arrays |= {"input_estimate": run.input_estimate, "u": run.u[:, None], "d": run.d[:, None]}
    arrays |= {name: each for name, each in run.recorded.items() if each.ndim == 4}
    for name, array in arrays.items():
        add(name, array[block])
    # New columns go at the end, so that the released ones keep their places.
    columns["one_of"] = node_lists(run.one_of_at)
    columns["premise"] = texts(premise_name, run.premise[block])
    for name in _CORRECTED:
        add(name, by_node(getattr(run, name)[block]))
    if names.start:
        columns["clock"] = clock[block, None]
    plant = run.meta.get("scenario", {}).get("plant", {})
    described = {*plant.get("names", ()), *plant.get("units", ())}
    if "readings" in described:
        for name, words in zip(("reading", "unit"), zip(*names.readings, strict=True), strict=True):
            add(name, by_node(np.array([words], object), ""))
    for name, group in (("estimate", "states"), ("u", "inputs")):
        for k, quantity in enumerate(getattr(names, group) if group in described else (), 1):
            columns[f"{name}: {quantity.heading}"] = columns[f"{name}_{k}"]
    columns["captured"] = run.captured[block]
    for name in _SIGNED if run.meta.get("signed") else ():
        columns[name] = node_lists(partial(run.remarked_at, name))
    return columns


def flat_columns(run: RunArrays) -> dict[str, Array]:
    """Return the columns of the CSV export, each with an entry for every tick and node."""
    names = Names(run.meta)
    columns = _columns(run, slice(None), names, names.clocks(run.ticks))
    return {name: np.broadcast_to(each, run.bound.shape).ravel() for name, each in columns.items()}


def _cells(column: Array) -> Array:
    """Format a column for CSV: NaN is an empty cell, and a Boolean is 0 or 1."""
    if column.dtype.kind != "f":
        return column.astype(int) if column.dtype == bool else column
    cells = ["" if value != value else repr(value) for value in column.ravel().tolist()]
    return np.array(cells, object).reshape(column.shape)


def _write_csv(run: RunArrays, file: BinaryIO) -> None:
    names = Names(run.meta)
    clock = names.clocks(run.ticks)
    digits = next(
        (unit for unit in ("s", "ms") if (clock == clock.astype(f"M8[{unit}]")).all()), "us"
    )
    header = _columns(run, slice(0), names, clock)
    marked = {
        name: np.array([_as_text(str(word)) for word in each.ravel()])
        for name, each in header.items()
        if _USERS_TEXT.fullmatch(name)
    }
    plain = "".join(chain(header, *marked.values())).isascii()
    encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark
    step = max(1, _CELLS_AT_ONCE // (run.meta["p"] * len(header)))
    with io.TextIOWrapper(file, encoding, newline="") as text:
        table = csv.writer(text)
        table.writerow(header)
        for start in range(0, run.ticks, step):
            columns = _columns(run, slice(start, start + step), names, clock) | marked
            columns["time"] = np.char.mod("%.12g", columns["time"])
            if "clock" in columns:  # a spreadsheet takes it for a time only without the T
                stamps = np.datetime_as_string(columns["clock"].astype(f"M8[{digits}]"))
                columns["clock"] = np.char.replace(stamps, "T", " ")
            cells = np.broadcast_arrays(*map(_cells, columns.values()))
            table.writerows(zip(*(each.ravel().tolist() for each in cells), strict=True))


def _write_yaml(run: RunArrays, file: BinaryIO) -> None:
    from dsst_agents.scenario import dump_scenario

    file.write(dump_scenario(run.to_scenario()).encode())


def _cell_of_words(name: str, codes: Array, words: Sequence[str]) -> bytes:
    """Encode the cell array ``words[codes]``, to append to a MAT-file that scipy wrote.

    scipy encodes cells one at a time, which takes minutes for a long run. This encodes a word once.
    """
    cells = [_matrix("", _CHAR, (1, len(word)), _element(_UTF8, word.encode())) for word in words]
    body = b"".join([cells[code] for code in codes.ravel(order="F").tolist()])
    packed = zlib.compress(_matrix(name, _CELL, codes.shape, body))
    return struct.pack("=II", _COMPRESSED, len(packed)) + packed


def _matrix(name: str, kind: int, shape: tuple[int, ...], body: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    dimensions = _element(_INT32, struct.pack("=ii", *shape))
    return _element(_MATRIX, flags + dimensions + _element(_INT8, name.encode()) + body)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _as_text(label: str) -> str:
    """Mark a label that a spreadsheet would take for a formula, a number, a date or a Boolean."""
    word = label.removeprefix("°")
    plain = word in ("", "%") or (word[0].isalpha() and not _CONVERTED.fullmatch(word.strip()))
    return label if plain else f"'{label}"


def csv_cell(value: object) -> object:
    """Format a list or mapping as JSON, and mark text that a spreadsheet would run as a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA):
        return value if _QUANTITY.fullmatch(value) else f"'{value}"
    return value
