"""Serving HTTP beside the monitor's loop without getting in its way.

Until the first connection, a thread sleeps on the listening socket and no web library is loaded.
After that the server only answers: it pushes nothing and keeps nothing for a client, so a browser
that stops reading holds one bounded response until its connection times out.
"""

import logging
import selectors
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from dsst_agents.errors import InputError
from dsst_agents.runtime.folder import ROLE_FILE
from dsst_agents.runtime.monitor import Monitor
from launcher.web import address

_CONNECTIONS = 64
_THREADS = 4
_IDLE = 30  # seconds after which a connection that makes no progress is closed
_LARGEST_REQUEST = 1 << 20
_BUFFER = 1 << 17  # bytes of a response held in memory; the rest waits in a temporary file


@contextmanager
def serving(monitor: Monitor, fd: int | None = None) -> Iterator[None]:
    """Serve as the role's ``settings["web"]`` says, if it does. `fd` is listening already."""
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
    with (
        address.listen(settings["listen"], cure) if fd is None else socket.socket(fileno=fd) as sock
    ):
        bound = f"{address.split(settings['listen'])[0]}:{sock.getsockname()[1]}"
        monitor.announce(address.page_url(bound, settings["token"]))
        closers: list[Callable[[], None]] = []
        threading.Thread(target=_serve, args=(monitor, sock, closers), daemon=True).start()
        yield
        for close in closers:
            close()


def _well_formed(settings: Any) -> bool:
    if not isinstance(settings, Mapping) or not isinstance(
        hosts := settings.get("hosts", []), list
    ):
        return False
    texts = settings.get("listen"), settings.get("token"), *hosts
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
        app = App(monitor)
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
