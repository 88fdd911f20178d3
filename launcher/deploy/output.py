"""Writing a deployment into the user's folder without losing anything that is there."""

import hashlib
import json
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from dsst_agents.errors import InputError
from launcher.deploy.folders import Files, write_private

MANIFEST = ".dsst-files.json"  # what was written, with digests to tell edited files by


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _written_before(folder: Path) -> dict[str, str]:
    try:
        listed = dict(json.loads((folder / MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
    home = folder.resolve()
    return {
        name: digest
        for name, digest in listed.items()
        if (folder / name).is_file() and (folder / name).resolve().is_relative_to(home)
    }


def _check(folder: Path, names: list[str], before: dict[str, str], replace: bool) -> None:
    for name in names:
        if name not in before and os.path.lexists(folder / name):
            raise InputError(f"{folder / name} is in the way; choose another folder with -o")
    for name, digest in {} if replace else before.items():
        if digest != _digest((folder / name).read_bytes()):
            what = (
                f"{folder / name} was edited" if digest else f"{folder} holds a deployment's keys"
            )
            raise InputError(f"{what}; choose another folder with -o, or add --replace")


def write_folder(folder: Path, public: Files, private: Files, replace: bool) -> None:
    """Earlier output is replaced, but keys and edited files only if `replace` is set.

    `private` files lie in subfolders, which only their owner can read and which git ignores.
    """
    private = private | {f"{name.partition('/')[0]}/.gitignore": b"*\n" for name in private}
    digests = {name: _digest(data) for name, data in public.items()} | dict.fromkeys(private, "")
    try:
        before = _written_before(folder)
        _check(folder, list(digests), before, replace)
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
        try:  # a full disk shows here, before anything is replaced
            write_private(draft, public | private | {MANIFEST: json.dumps(digests).encode()})
            for name in [*digests, MANIFEST]:
                _move(draft, folder, name, name in private)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        for name in before.keys() - digests.keys():
            (folder / name).unlink()
            with suppress(OSError):
                os.removedirs((folder / name).parent)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}; choose another folder with -o"
        ) from error


def _move(draft: Path, folder: Path, name: str, private: bool) -> None:
    """The modes ignore the umask, since the user in a container has to read the scenario."""
    for parent in reversed(Path(name).parents[:-1]):
        if not (folder / parent).is_dir():
            (folder / parent).mkdir()
            (folder / parent).chmod(0o700 if private else 0o755)
    (draft / name).chmod(0o600 if private else 0o644)
    (draft / name).replace(folder / name)
