"""The one place where files are opened, and where bytes become text."""

import json
import os
import re
import stat
from pathlib import Path

from dsst_agents.formats import limits
from dsst_agents.formats.problems import Context, InputProblem, closest, printable, show

_WINDOWS = ("cp1252", "latin-1")  # the second has the five bytes that the first leaves out


def locate(name: str | os.PathLike[str], context: Context) -> Path:
    """The file that a scenario names. A path written on Windows is found elsewhere too."""
    path = context.folder / os.path.expanduser(name)
    slashed = context.folder / os.fspath(name).replace("\\", "/")
    return slashed if not os.path.exists(path) and os.path.exists(slashed) else path


def read_bytes(path: Path) -> bytes:
    name = printable(str(path))[:300]
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            what = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputProblem(f"{name} is {what}; name a file")
        if status.st_size > limits.FILE_BYTES:
            raise InputProblem(
                f"{name} has {status.st_size / 2**20:,.0f} MiB, above the limit of "
                f"{limits.FILE_BYTES // 2**20} MiB; save only the part that is needed"
            )
        return path.read_bytes()
    except FileNotFoundError:
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        match = closest(path.name, siblings[:2000])
        cure = f"did you mean {match!r}?" if match else "paths start at the scenario's folder"
        raise InputProblem(f"there is no file {name}; {cure}") from None
    except InputProblem:
        raise
    except (OSError, ValueError) as error:
        raise InputProblem(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None


def recode(data: bytes, encoding: str | None) -> bytes:
    """UTF-8, from the code page that the user names."""
    try:
        return data.decode(encoding).encode() if encoding else data
    except (LookupError, ValueError):
        cure = "name its own, such as gbk or cp1251"
        raise InputProblem(f"{show(encoding)} is not an encoding of this file; {cure}") from None


def decode(data: bytes, name: str, context: Context) -> str:
    """Text with "\\n" line ends. Only names and labels depend on the guess of a code page."""
    from bs4 import UnicodeDammit

    read = UnicodeDammit(data or b"\n", user_encodings=[json.detect_encoding(data), *_WINDOWS])
    text = read.unicode_markup or ""
    if "\0" in text:
        raise InputProblem(f"{name} is not a text file, or is cut short; save it as UTF-8 text")
    if read.original_encoding in _WINDOWS:
        from ftfy import fix_encoding

        text = fix_encoding(text)  # two programs may have written it, one of them in UTF-8
        cure = "if names look wrong, save it as UTF-8"
        context.note(f"{name} is not UTF-8, and was read as Windows-1252; {cure}")
    return re.sub("\r\r?\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, context: Context) -> str:
    return decode(read_bytes(path), path.name, context)
