"""What a role's container runs: find the folder, hold it, and show signs of life."""

import io
import logging
import os
import shutil
import signal
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.roles import MONITOR, PLANT
from dsst_agents.runtime.folder import Role, load_role

MOUNTED = Path("/role")  # by Compose
SECRETS, UNPACKED = Path("/run/secrets"), Path("/tmp/role")  # under Swarm; both are in memory
ALIVE = Path("/tmp/alive")  # the health check removes it, and fails if it is not there
# Swarm takes a task that exits with 0 for finished, though its host only rebooted. One that Swarm
# itself has stopped stays down with any status.
_INTERRUPTED = 128 + signal.SIGTERM


@contextmanager
def locked(folder: Path, exclusive: bool = False) -> Iterator[None]:
    """Roles share the lock, and wait for it. Taking it exclusively raises BlockingIOError."""
    import fcntl  # only in a container; Windows, which writes deployments too, has none

    fd = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        yield
    finally:
        os.close(fd)


def unpack_secrets(secrets: Path, folder: Path) -> None:
    """The files NAME.0000, NAME.0001, ... are the parts of a zip file."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700)
    parts = sorted(secrets.glob("*.[0-9][0-9][0-9][0-9]"))
    for name, group in groupby(parts, lambda part: part.stem):
        try:
            with zipfile.ZipFile(io.BytesIO(b"".join(p.read_bytes() for p in group))) as archive:
                for member in archive.namelist():
                    os.chmod(archive.extract(member, folder), 0o600)
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"cannot unpack the secret {name}: {error}; deploy again") from None


def _beating(stopping: Callable[[], bool]) -> Callable[[], bool]:
    """Every loop of a role asks whether to stop, so that question is its pulse."""
    due = 0.0

    def beat() -> bool:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + 1
            with suppress(OSError):
                ALIVE.touch()
        return stopping()

    return beat


def enter(stopping: Callable[[], bool], prepare: Callable[[Role], None]) -> int:
    """Returns the exit status."""
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    folder = UNPACKED if SECRETS.is_dir() and any(SECRETS.glob("*.0000")) else MOUNTED
    if folder == UNPACKED:
        unpack_secrets(SECRETS, folder)
    if not folder.is_dir():
        raise InputError("`dsst enter` is for containers; here, use `dsst node|plant|monitor DIR`")
    with locked(folder):
        prepare(role := load_role(folder))
        _run(role, _beating(stopping))
    return _INTERRUPTED if folder == UNPACKED and stopping() else 0


def _run(role: Role, stopping: Callable[[], bool]) -> None:
    if role.name == PLANT:
        from dsst_agents.runtime.plant.process import run_plant

        run_plant(role, stopping)
    elif role.name == MONITOR:
        from dsst_agents.runtime.monitor import Monitor
        from launcher.web.address import page_url
        from launcher.web.server import serving

        with serving(monitor := Monitor(role)):
            if port := os.environ.get("DSST_PORT"):  # as published on the host
                url = page_url(port, role.settings["web"]["token"])
                monitor.announce(url)
                logging.info("the dashboard is at %s", url.partition("#")[0])
                logging.info("`dsst status` prints that address with the token for its controls")
            monitor.run(stopping)
    else:
        from dsst_agents.runtime.node.process import run_node

        run_node(role, stopping)
