"""Where the dashboard listens, and the address at which a browser finds it."""

import os
import re
import socket

from dsst_agents.errors import InputError

LOOPBACK = "127.0.0.1"

_ADDRESS = re.compile(r"(?:(?P<host>\[[0-9a-fA-F:.]+\]|[\w.-]+)?:)?(?P<port>[0-9]{1,5})", re.ASCII)
_EVERYWHERE = {"0.0.0.0": LOOPBACK, "[::]": "[::1]"}


def split(address: str) -> tuple[str, int]:
    """The host and port of ``[HOST:]PORT``. The host is loopback unless one is named."""
    found = _ADDRESS.fullmatch(address)
    if not found or int(found["port"]) > 65535:
        raise InputError(
            f"{address!r} is no address for the dashboard; write PORT or HOST:PORT, "
            "as in 8080 or 0.0.0.0:8080"
        )
    return found["host"] or LOOPBACK, int(found["port"])


def reachable_host(address: str) -> str:
    """The name under which this machine reaches a server that listens on `address`."""
    host, _ = split(address)
    return _EVERYWHERE.get(host, host)


def listen(address: str, cure: str) -> socket.socket:
    host, port = split(address)
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, family, socket.SOCK_STREAM)
        return socket.create_server(found[0][4], family=family, backlog=128)
    except (socket.gaierror, UnicodeError):
        reason = "no such host"
    except OSError as error:
        reason = os.strerror(error.errno or 0)
    raise InputError(f"the dashboard cannot listen on {host}:{port}: {reason}; {cure}")


def page_url(address: str, token: str) -> str:
    """The token is in the fragment, which a browser never sends to anyone."""
    return f"http://{reachable_host(address)}:{split(address)[1]}/#token={token}"
