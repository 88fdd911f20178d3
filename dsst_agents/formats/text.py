"""The one place where files are opened, and where bytes become text."""

import codecs
import os
import re
import stat
from pathlib import Path

from dsst_agents.formats import limits
from dsst_agents.formats.problems import Context, InputProblem, closest, printable, show

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    except LookupError:
        raise InputProblem(
            f"{show(encoding)} is not an encoding; use one such as gbk or cp1251"
        ) from None
    except ValueError:
        raise InputProblem(
            f"it is not text in the encoding {encoding}; name the right one"
        ) from None


def decode(data: bytes, name: str, context: Context) -> str:
    """Text with "\\n" line ends. Only names and labels depend on the guess of a code page."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and 8 * data[:200].count(0) > len(
        data[:200]
    ):  # digits have a zero byte each
        even, odd = data[:200:2].count(0), data[1:200:2].count(0)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode(errors="replace")
        if re.search(r"[^\0-\x7f\ufffd]", text) and text.count("\ufffd") < 3:
            stray = {
                0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(256)
            }
            text = data.decode(errors="surrogateescape").translate(stray)
            context.note(f"{name} has bytes that are not UTF-8; each was read as Windows-1252")
        elif not encoding:
            text = data.decode("cp1252", errors="replace")
            context.note(
                f"{name} is not UTF-8, and was read as Windows-1252; if names look wrong, "
                "save it as UTF-8"
            )
    if "\0" in text:
        raise InputProblem(f"{name} is not a text file, or is cut short; save it as UTF-8 text")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, context: Context) -> str:
    return decode(read_bytes(path), path.name, context)
