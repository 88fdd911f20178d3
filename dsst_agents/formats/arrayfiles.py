"""Arrays in .npy, .npz and .json files. Sizes are checked first, and nothing is unpickled."""

import io
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from tokenize import TokenError
from typing import IO, Any

from numpy.lib import format as npy

from dsst_agents.core.arrays import Array
from dsst_agents.formats import limits
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, listing, show, suggest


def choose(names: Iterable[str], wanted: str | None, usual: str) -> str:
    """The variable that was named; if none was, the only one, or the one called like the key."""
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
    """The entry of nested mappings that a dotted name such as plant.A leads to."""
    while isinstance(value, Mapping):
        head, _, rest = (wanted, "", "") if wanted in value else (wanted or "").partition(".")
        value, wanted = value[choose(value, head or None, usual)], rest or None
    if wanted:
        raise InputProblem(f"there is no {show(wanted)} inside this matrix; leave that name out")
    return value


def too_large_unpacked() -> InputProblem:
    return InputProblem(
        f"it unpacks to more than the limit of {limits.FILE_BYTES // 2**20} MiB; "
        "save only the part that is needed"
    )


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
                raise too_large_unpacked()
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputProblem("numpy did not compress it; write it again with numpy.savez")
            with archive.open(member) as file:
                return read_npy(file)
    except InputProblem:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputProblem("it is damaged or cut short; write it again with numpy.savez") from None
