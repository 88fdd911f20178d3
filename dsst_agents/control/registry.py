"""The list of this user's live runs, by which a command such as `dsst kill 5` finds its run.

Each run has a private folder with its keys. The launcher holds a lock there for as long as it
lives, which tells a live run from the remains of a killed one.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dsst_agents.control.containers import Containers, find_containers
from dsst_agents.errors import InputError
from dsst_agents.protocol.roles import CONTROL
from dsst_agents.runtime.folder import ROLE_FILE

_ENTRY = "run.json"


def _home() -> Path:
    default = Path(tempfile.gettempdir(), f"dsst-{os.getuid()}")
    home = Path(os.environ.get("DSST_STATE_DIR") or default)
    cure = "set DSST_STATE_DIR to a folder of your own"
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        owner = home.lstat().st_uid
    except OSError as error:
        raise InputError(f"cannot use {home}: {error.strerror}; {cure}") from error
    if owner != os.getuid():
        raise InputError(f"{home} belongs to another user; {cure}")
    return home


@contextmanager
def private_folder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=_home()))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def listed(folder: Path, recording: Path) -> Iterator[None]:
    """List the run whose deployment is in `folder`."""
    import fcntl

    draft = folder / f"{_ENTRY}.new"
    with draft.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        json.dump({"recording": str(recording.resolve())}, file)
        file.flush()
        draft.rename(folder / _ENTRY)
        yield


def live_runs() -> dict[Path, Path]:
    """Return the deployment folder of each live run, keyed by its recording's folder."""
    try:
        import fcntl
    except ImportError:  # Windows, which has no `dsst run` either
        return {}
    runs = {}
    for entry in sorted(_home().glob(f"run-*/{_ENTRY}")):
        with suppress(OSError, ValueError), entry.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                runs[Path(json.load(file)["recording"])] = entry.parent
            else:
                shutil.rmtree(entry.parent, ignore_errors=True)
    return runs


def _deployment(folder: Path) -> Path | Containers | None:
    for role in (folder / CONTROL, folder):
        if os.path.exists(role / ROLE_FILE):
            return role
    return find_containers(folder)


def find_run(run: str | os.PathLike[str] | None) -> Path | Containers:
    """Return the folder of the role that may control `run`, or else its containers.

    `run` is a recording, a deployment or a role's folder. Without it, the one live run of this
    user is meant, or else the deployment in the working directory.
    """
    run = run or os.environ.get("DSST_RUN")
    if run and (found := _deployment(Path(run))):
        return found
    runs = live_runs()
    choices = "".join(f"\n  --run {recording}" for recording in runs)
    if run and Path(run).resolve() in runs:
        return runs[Path(run).resolve()] / CONTROL
    if run:
        raise InputError(f"no live run records in {run}" + (choices and f"; these do:{choices}"))
    if len(runs) > 1:
        raise InputError(f"{len(runs)} runs are live; choose one:{choices}")
    if runs:
        return next(iter(runs.values())) / CONTROL
    advice = "no run is live; start one with `dsst run`, or name one with --run DIR"
    try:
        found = _deployment(Path())
    except InputError as error:
        raise InputError(f"{advice}\n{error}") from None
    if not found:
        raise InputError(advice)
    return found
