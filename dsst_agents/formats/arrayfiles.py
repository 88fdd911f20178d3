"""Reading arrays from .npy, .npz, MATLAB and Matrix Market files. Nothing is unpickled.

numpy and scipy decode the files, but they trust the sizes and types that a file declares, so a
damaged file can exhaust memory or crash the interpreter. The declarations are checked here first.
"""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dsst_agents.core.arrays import Array
from dsst_agents.formats import limits
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, listing, printable, show, suggest

_BANNER = re.compile(r"\s*%%?MatrixMarket\b", re.I)
# The numbers below are fixed by MATLAB's file format, level 5.
_HEADER = 128  # bytes before the first data element
_MATRIX, _COMPRESSED = 14, 15  # the types of element that hold a variable
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types that hold numbers or text
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes
_COMPLEX = 0x800  # the flag of an array with an imaginary part

_DAMAGED = "it is damaged or is not a MATLAB file; write it again with save(file, '-v7')"
TOO_LARGE = (
    f"it unpacks to more than the limit of {limits.FILE_BYTES // 2**20} MiB; "
    "save only the part that is needed"
)
_IS_OBJECT = (
    "is a MATLAB object, such as an ss model, which only MATLAB can read; there, run "
    "[A, B, C, D] = ssdata(sys); save(file, 'A', 'B', 'C', 'D', '-v7')"
)


def read_binary(data: bytes, path: Path, variable: str | None, key: str) -> Any:
    """Read a binary file's array, finding its format from the content. Return None for text."""
    if data.startswith(b"\x93NUMPY"):
        return descend(read_npy(io.BytesIO(data)), variable, key)
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz(data, variable, key)
    if data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"\x89HDF")) or (
        path.suffix.lower() == ".mat" and b"\0" in data[:200]
    ):
        return read_mat(data, variable, key)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputProblem("it is an old Excel workbook; save it as .xlsx or CSV")
    if data.startswith(b"\x1f\x8b"):
        raise InputProblem("it is compressed with gzip; unpack it first")
    if data.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5")):
        raise InputProblem("it is a pickle, and those are never loaded; save it with numpy.save")
    if path.suffix.lower() in (".npy", ".npz"):
        raise InputProblem("numpy did not write it; save it with numpy.save or numpy.savez")
    return None


def choose(names: Iterable[str], wanted: str | None, usual: str) -> str:
    """Pick the variable `wanted`, or else the only variable, or else the one called `usual`."""
    options = list(names)
    if not options:
        raise InputProblem("there is no matrix in it; save one")
    if wanted is None:
        if len(options) == 1:
            return options[0]
        if usual in options:
            return usual
        raise InputProblem(
            f"it holds {listing(options)}; name one after a colon, as in :{options[0]}"
        )
    if wanted not in options:
        raise InputProblem(f"there is no {show(wanted)} in it; {suggest(wanted, options)}")
    return wanted


def descend(value: Any, wanted: str | None, usual: str) -> Any:
    """Follow a dotted name such as plant.A through nested mappings, and return the entry."""
    while isinstance(value, Mapping):
        head, _, rest = (wanted, "", "") if wanted in value else (wanted or "").partition(".")
        value, wanted = value[choose(value, head or None, usual)], rest or None
    if wanted:
        raise InputProblem(f"there is no {show(wanted)} inside this matrix; leave that name out")
    return value


def read_npy(file: IO[bytes]) -> Array:
    try:
        head = io.BytesIO(file.read(2**16))
        old = npy.read_magic(head) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(head)
        if dtype.kind not in "biufc":
            what = "Python objects, which are never unpickled" if dtype.hasobject else "no numbers"
            raise InputProblem(f"it holds {what}; save an array of floats")
        check_size(shape)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
    except InputProblem:
        raise
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError, RecursionError):
        raise InputProblem("it is damaged or cut short; write it again with numpy.save") from None


def read_npz(data: bytes, wanted: str | None, usual: str) -> Array:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {i.filename[:-4]: i for i in archive.infolist() if i.filename[-4:] == ".npy"}
            if not members:
                raise InputProblem("it is a spreadsheet or an archive; save the table as CSV")
            if {"format", "shape", "data"} <= members.keys():
                raise InputProblem(
                    "it holds a scipy sparse matrix; save its toarray(), or use savemat"
                )
            member = members[choose(members, wanted, usual)]
            if member.file_size > limits.FILE_BYTES:
                raise InputProblem(TOO_LARGE)
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputProblem("numpy did not compress it; write it again with numpy.savez")
            with archive.open(member) as file:
                return read_npy(file)
    except InputProblem:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputProblem("it is damaged or cut short; write it again with numpy.savez") from None


def is_matrix_market(text: str) -> bool:
    return bool(_BANNER.match(text))


def read_matrix_market(text: str) -> Any:
    """Read a Matrix Market file as a numpy array or a scipy sparse array."""
    from scipy.io import mminfo, mmread

    if not is_matrix_market(text):
        raise InputProblem(
            "it does not begin as Matrix Market files do, with a line such as %%MatrixMarket "
            "matrix coordinate real general; add that, or call a plain table .txt"
        )
    banner, _, body = _BANNER.sub("", text, count=1).partition("\n")
    lines = [words for line in body.split("\n") if (words := line.partition("%")[0].split())]
    # scipy stops at the first character that is not part of a number, and would read 1,5 as 1.
    number = (
        r"[-+]?\d+" if "integer" in banner.lower() else r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
    )
    entries = [" ".join(words).lower().replace("d", "e").replace("+", "") for words in lines]
    for entry, words in zip(entries, lines, strict=True):
        if not re.fullmatch(rf"{number}(?: {number})*", entry):
            raise InputProblem(
                f"{printable(' '.join(words))[:60]!r} is not a line of the numbers that its first "
                "line declares; write them as in 1 2 0.5"
            )
    data = "\n".join([f"%%MatrixMarket{banner.lower()}", *entries, ""]).encode()
    try:
        rows, columns, stored, form, field, _ = mminfo(io.BytesIO(data))
        check_size((rows, columns) if form == "array" else (stored,))
        if max(rows, columns) > limits.NUMBERS or not rows * columns:
            raise ValueError(f"its size is {rows} x {columns}")
        width = 2 * (form != "array") + {"pattern": 0, "complex": 2}.get(field, 1)
        if any(len(words) != width for words in lines[1:]):
            raise ValueError(f"each entry must have {width} numbers")
        return mmread(io.BytesIO(data))
    except InputProblem:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputProblem(
            f"it is not a valid Matrix Market file ({printable(str(error))[:200]}); "
            "write it again with mmwrite"
        ) from None


def read_mat(data: bytes, wanted: str | None, usual: str) -> Any:
    """Read one variable of a MATLAB file as a numpy array or a scipy sparse array."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputProblem(
            "it is a v7.3 (HDF5) file, which is not read; write it with save(file, '-v7')"
        )
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    try:
        if order and 0 not in data[:4]:
            head, _, rest = (wanted or "").partition(".")
            variable = _isolate(memoryview(data), order, head or None, usual)
            (value,) = _load(data[:_HEADER] + variable).values()
            return _matrix(descend(_fields(value), rest or None, usual))
        return _matrix(descend(_load(data), wanted, usual))  # version 4 has plain matrices only
    except InputProblem:
        raise
    except Exception:  # scipy reports damage with errors of many kinds
        raise InputProblem(_DAMAGED) from None


def _load(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}


def _fields(value: Any) -> Any:
    """Convert MATLAB structs to nested dicts."""
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        return {name: _fields(value[name].item()) for name in value.dtype.names}
    return value


def _matrix(value: Any) -> Any:
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray:
        raise InputProblem(f"this {_IS_OBJECT}")
    if value.dtype.kind not in "biufc":
        raise InputProblem("this variable is text, a cell array or a struct array; name a matrix")
    return value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each data element. The last may be cut short."""
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # up to four bytes share their word with the tag
            yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
            position += 8
        else:
            if size > limits.FILE_BYTES and kind != _MATRIX:
                raise InputProblem(TOO_LARGE)
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _isolate(data: memoryview, order: str, wanted: str | None, usual: str) -> bytes:
    """Unpack only the chosen variable, within the size limits, and return it as a data element."""
    found = {}
    for kind, content in _elements(data[_HEADER:], order):
        start = content
        if kind == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(content[:4096], 1024))[8:]
        parts = _elements(start, order)
        form = struct.unpack_from(order + "I", next(parts)[1])[0] & 0xFF
        shape = () if form == _OPAQUE else _shape(next(parts)[1], order)
        if name := bytes(next(parts)[1]).decode("latin-1"):
            found[name] = kind, content, form, shape
    name = choose(found, wanted, usual)
    kind, content, form, shape = found[name]
    if form in (_OBJECT, _OPAQUE):
        raise InputProblem(f"{name} {_IS_OBJECT}")
    if form != _SPARSE:
        check_size(shape)
    if kind == _COMPRESSED:
        unpacker = zlib.decompressobj()
        _, size = struct.unpack(order + "II", unpacker.decompress(content, 8))
        if size > limits.FILE_BYTES:
            raise InputProblem(TOO_LARGE)
        content = memoryview(unpacker.decompress(unpacker.unconsumed_tail, size + 1))
        if not unpacker.eof:
            raise InputProblem(_DAMAGED)
    _check_frame(content, order, 0)
    return struct.pack(order + "II", _MATRIX, len(content)) + content


def _shape(dimensions: memoryview, order: str) -> tuple[int, ...]:
    return struct.unpack(f"{order}{len(dimensions) // 4}I", dimensions)


def _check_frame(matrix: memoryview, order: str, depth: int) -> None:
    """Check that a variable has the parts that its class requires, so that scipy misreads none."""
    if depth > limits.NESTING:
        raise InputProblem(limits.TOO_DEEP)
    if depth and not matrix:
        return
    parts = []
    for part in _elements(matrix, order):
        parts.append(part)
        if len(parts) > 100_000:
            raise InputProblem(
                "this variable is a large cell or struct array; save the matrix alone"
            )
    flags = struct.unpack(order + "II", parts[0][1])[0]
    form = flags & 0xFF
    if form == _OPAQUE:
        plain, nested = 4, 1
    else:
        count = math.prod(_shape(parts[1][1], order))
        if form in (_STRUCT, _OBJECT):
            plain = 5 if form == _STRUCT else 6
            (name_length,) = _shape(parts[plain - 2][1], order)
            nested = count * (len(parts[plain - 1][1]) // max(name_length, 1))
        elif form in (_CELL, _FUNCTION):
            plain, nested = 3, count if form == _CELL else 1
        else:
            imaginary = form != _CHAR and bool(flags & _COMPLEX)
            plain, nested = (6 if form == _SPARSE else 4) + imaginary, 0
        if form != _SPARSE and count > len(matrix):
            raise InputProblem(_DAMAGED)
    kinds = [kind for kind, _ in parts]
    if len(kinds) != plain + nested or not _DATA_TYPES.issuperset(kinds[:plain]):
        raise InputProblem(_DAMAGED)
    for kind, content in parts[plain:]:
        if kind != _MATRIX:
            raise InputProblem(_DAMAGED)
        _check_frame(content, order, depth + 1)
