"""Start a role from its folder, by hand or in a container, with enough open files allowed."""

import io
import logging
import os
import shutil
import signal
import sys
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.roles import MONITOR, PLANT, node_index
from dsst_agents.runtime.folder import Role, load_role

MOUNTED = Path("/role")  # where Compose mounts the role's folder
SECRETS, UNPACKED = Path("/run/secrets"), Path("/tmp/role")  # under Swarm; both are in memory
ALIVE = Path("/tmp/alive")  # the health check removes it, and fails if it is not there
# Swarm does not restart a task that exits with 0, even if its host only rebooted. A task that Swarm
# itself has stopped stays down with any exit status.
_INTERRUPTED = 128 + signal.SIGTERM

# A neighbour takes a connection each way, and a ZeroMQ mailbox: an eventfd, or else a socket pair.
_PER_NEIGHBOUR = 3 if sys.platform == "linux" else 4
_FIXED = 64  # files for ZeroMQ, the standard streams, a recording, and the plant and monitor
_SPARE = 256  # files asked for in addition: for browsers, and connections that overlap in a restart


@contextmanager
def locked(folder: Path, exclusive: bool = False) -> Iterator[None]:
    """Lock `folder`. Roles wait for a shared lock; an exclusive one may raise BlockingIOError."""
    import fcntl  # only in a container; Windows, which writes deployments too, has none

    fd = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        yield
    finally:
        os.close(fd)


def unpack_secrets(secrets: Path, folder: Path) -> None:
    """Unpack the secrets NAME.0000, NAME.0001, ..., which are the parts of a zip file."""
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


def _with_heartbeat(stopping: Callable[[], bool]) -> Callable[[], bool]:
    """Wrap `stopping`, which every loop of a role calls, to touch ALIVE once a second."""
    due = 0.0

    def beat() -> bool:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + 1
            with suppress(OSError):
                ALIVE.touch()
        return stopping()

    return beat


def enter(stopping: Callable[[], bool]) -> int:
    """Run the role whose folder this container was given, and return the exit status."""
    folder = UNPACKED if SECRETS.is_dir() and any(SECRETS.glob("*.0000")) else MOUNTED
    if folder == UNPACKED:
        unpack_secrets(SECRETS, folder)
    if not folder.is_dir():
        raise InputError("`dsst enter` is for containers; here, use `dsst node|plant|monitor DIR`")
    with locked(folder):
        run_role(load_role(folder), _with_heartbeat(stopping), web_port=os.environ.get("DSST_PORT"))
    return _INTERRUPTED if folder == UNPACKED and stopping() else 0


def run_role(
    role: Role,
    stopping: Callable[[], bool],
    fd: int | None = None,
    web_fd: int | None = None,
    web_port: str | None = None,
) -> None:
    """Run a node, the plant or the monitor, and import only the code that this role needs.

    `fd` and `web_fd` are sockets that listen already. Docker publishes the dashboard on `web_port`.
    """
    _allow_open_files(role)
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    if role.name == PLANT:
        from dsst_agents.runtime.plant.process import run_plant

        run_plant(role, stopping, fd)
    elif role.name == MONITOR:
        from dsst_agents.runtime.monitor import Monitor
        from dsst_agents.runtime.sensing.monitor import SensingMonitor
        from launcher.web.server import page_url, serving

        monitor = (SensingMonitor if "schedule" in role.settings else Monitor)(role)
        with serving(monitor, web_fd):
            if web_port:
                url = page_url(web_port, role.settings["web"]["token"])
                monitor.announce(url)
                logging.info("the dashboard is at %s", url.partition("#")[0])
                logging.info("`dsst status` prints that address with the token for its controls")
            monitor.run(stopping, fd)
    else:
        from dsst_agents.runtime.node.process import run_node

        run_node(role, stopping, fd)


def files_for_node(neighbours: int) -> int:
    return _PER_NEIGHBOUR * neighbours + _FIXED


def files_for_server(nodes: int) -> int:
    """Count the files of the plant, the monitor or the launcher, which hold one per node."""
    return nodes + _FIXED


def raise_open_files(needed: int, who: str) -> None:
    """Let this process and its children open `needed` files, or raise InputError about `who`."""
    try:
        import resource
    except ImportError:  # Windows, where sockets count against no such limit
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    ceiling = sys.maxsize if hard == resource.RLIM_INFINITY else hard
    if soft == resource.RLIM_INFINITY:
        return
    for wanted in (min(2 * needed + _SPARE, ceiling), needed):
        if wanted < needed:
            break
        with suppress(ValueError, OSError):  # macOS has a ceiling below its "unlimited"
            if soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
    allowed, cure = (
        (f"the hard limit is {hard}", "raise it (`ulimit -Hn`, or LimitNOFILE under systemd)")
        if ceiling < needed
        else ("the system refuses so many", "raise its ceiling (kern.maxfilesperproc on macOS)")
    )
    raise InputError(f"{who} needs {needed} open files, and {allowed}; {cure}")


def _allow_open_files(role: Role) -> None:
    nodes = sum(node_index(name) is not None for name in {*role.admits, *role.addresses})
    if node_index(role.name) is None:
        raise_open_files(files_for_server(nodes), f"the {role.name} of {nodes} nodes")
    else:
        who = f"{role.name}, with {nodes} neighbours,"
        raise_open_files(files_for_node(nodes), who)
