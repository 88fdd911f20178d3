"""Serve HTTP beside the monitor's loop without slowing it down.

Until the first connection, a thread sleeps on the listening socket and no web library is loaded.
After that the server only answers: it pushes nothing and keeps nothing for a client, so a browser
that stops reading holds one bounded response until its connection times out.
"""

import logging
import os
import re
import selectors
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from dsst_agents.errors import InputError
from dsst_agents.runtime.folder import ROLE_FILE
from dsst_agents.runtime.monitor import Monitor

_CONNECTIONS = 64  # enough for several browsers, which open about six each
_THREADS = 4  # readers take turns anyway, but an action that waits must not block them
_IDLE = 30  # seconds after which a connection that makes no progress is closed
_LARGEST_REQUEST = 1 << 20  # bytes; a request holds one event at most
_BUFFER = 1 << 17  # bytes of a response held in memory; the rest waits in a temporary file

_LOOPBACK = "127.0.0.1"

_ADDRESS = re.compile(r"(?:(?P<host>\[[0-9a-fA-F:.]+\]|[\w.-]+)?:)?(?P<port>[0-9]{1,5})", re.ASCII)
_EVERYWHERE = {"0.0.0.0": _LOOPBACK, "[::]": "[::1]"}


@contextmanager
def serving(monitor: Monitor, fd: int | None = None) -> Iterator[None]:
    """Serve the dashboard if the role has ``settings["web"]``. `fd` is a socket that listens."""
    settings = monitor.role.settings.get("web")
    if settings is None:
        yield
        return
    source = monitor.role.folder / ROLE_FILE
    if not _well_formed(settings):
        raise InputError(
            f'{source}: settings.web must be {{"listen": "HOST:PORT", "token": "TEXT"}}, '
            'with a list of names as "hosts" if any'
        )
    cure = f"free the port, or change settings.web.listen in {source}"
    with listen(settings["listen"], cure) if fd is None else socket.socket(fileno=fd) as sock:
        monitor.announce(page_url(bound_address(settings["listen"], sock), settings["token"]))
        closers: list[Callable[[], None]] = []
        threading.Thread(target=_serve, args=(monitor, sock, closers), daemon=True).start()
        yield
        for close in closers:
            close()


def _well_formed(settings: Any) -> bool:
    if not isinstance(settings, Mapping) or not isinstance(settings.get("hosts", []), list):
        return False
    texts = settings.get("listen"), settings.get("token"), *settings.get("hosts", [])
    return all(isinstance(text, str) and text for text in texts)


def _serve(monitor: Monitor, sock: socket.socket, closers: list[Callable[[], None]]) -> None:
    with suppress(OSError, ValueError):  # the run may end, and close the socket, at any moment
        with selectors.DefaultSelector() as selector:
            selector.register(sock, selectors.EVENT_READ)
            selector.select()
        own = sock.dup()

        from waitress.server import create_server

        from launcher.web.app import App

        logging.getLogger("waitress").setLevel(logging.ERROR)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)  # files are read in this size
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # waitress never drops a client that stops reading
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _IDLE)
        app = App(monitor, _reachable_host(monitor.role.settings["web"]["listen"]))
        closers.append(app.finish)
        create_server(
            app,
            sockets=[own],
            ident="dsst",
            threads=_THREADS,
            connection_limit=_CONNECTIONS,
            channel_timeout=_IDLE,
            max_request_header_size=1 << 16,
            max_request_body_size=_LARGEST_REQUEST,
            outbuf_overflow=_BUFFER,
            asyncore_use_poll=True,
            asyncore_loop_timeout=_IDLE,
            log_socket_errors=False,
        ).run()


def _split(address: str) -> tuple[str, int]:
    """Split ``[HOST:]PORT``. The host is loopback unless one is named."""
    found = _ADDRESS.fullmatch(address)
    if not found or int(found["port"]) > 65535:
        raise InputError(
            f"{address!r} is no address for the dashboard; write PORT or HOST:PORT, "
            "as in 8080 or 0.0.0.0:8080"
        )
    return found["host"] or _LOOPBACK, int(found["port"])


def _reachable_host(address: str) -> str:
    """Return the name under which this machine reaches a server that listens on `address`."""
    host, _ = _split(address)
    return _EVERYWHERE.get(host, host)


def listen(address: str, cure: str) -> socket.socket:
    host, port = _split(address)
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, family, socket.SOCK_STREAM)
        return socket.create_server(found[0][4], family=family, backlog=128)
    except (socket.gaierror, UnicodeError):
        reason = "no such host"
    except OSError as error:
        reason = os.strerror(error.errno or 0)
    raise InputError(f"the dashboard cannot listen on {host}:{port}: {reason}; {cure}")


def bound_address(address: str, sock: socket.socket) -> str:
    return f"{_split(address)[0]}:{sock.getsockname()[1]}"


def page_url(address: str, token: str) -> str:
    """Return the dashboard's URL. The token is in the fragment, which a browser never sends."""
    return f"http://{_reachable_host(address)}:{_split(address)[1]}/#token={token}"
