"""The limit on a process's open files, which a node with many neighbours soon reaches."""

import sys
from contextlib import suppress

from dsst_agents.errors import InputError

# A connection each way, and the mailbox of the sending socket: an eventfd, or else a socket pair.
_PER_NEIGHBOUR = 3 if sys.platform == "linux" else 4
_FIXED = 64  # ZeroMQ's own, the standard streams, a recording, and lines to plant and monitor
_SPARE = 256  # taken if it is there: for browsers, and connections that overlap in a restart


def files_for_node(neighbours: int) -> int:
    return _PER_NEIGHBOUR * neighbours + _FIXED


def files_for_server(nodes: int) -> int:
    """For the plant, the monitor or the launcher, which hold one for each node."""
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
