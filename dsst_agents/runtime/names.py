"""Where a role's address leads, kept up to date while the role moves.

Names are looked up in a thread of their own: in ZeroMQ's, one name that no longer resolves would
stall every socket of the process.
"""

import ipaddress
import logging
import math
import socket
import threading
import time

from dsst_agents.runtime.folder import Role, split_address

_EVERY = 0.25  # seconds, while the peer is away
_AGAIN = 2.0  # while it seems to be there
_SAY_AFTER = 10.0  # a container has no name until it has started

log = logging.getLogger(__name__)


def endpoints(host: str, port: int) -> list[str]:
    """Where a name leads, IPv4 first. This may block, unless the host is a number."""
    found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
    return sorted(f"tcp://[{ip}]:{port}" if ":" in ip else f"tcp://{ip}:{port}" for ip in found)


class Name:
    """`endpoints` are the last that were found, and a new list only when they change."""

    def __init__(self, role: Role, peer: str) -> None:
        self.endpoints: list[str] = []
        self.error: str | None = None  # why the last look-up failed
        self.urgent = True  # the peer is away, so it may have moved
        self._forgotten = threading.Event()
        self._who, self._peer = role.name, peer
        self._host, self._port = split_address(role.addresses[peer])
        try:
            ipaddress.ip_address(self._host)
        except ValueError:
            threading.Thread(target=self._follow, daemon=True).start()
        else:
            self.endpoints = endpoints(self._host, self._port)

    def forget(self) -> None:
        self._forgotten.set()

    def _follow(self) -> None:
        looked, known, said = -math.inf, time.monotonic(), False
        while not self._forgotten.is_set():
            if self.urgent or self.error or time.monotonic() > looked + _AGAIN:
                self._look_up()
                looked = time.monotonic()
                if not self.error:
                    if said:
                        log.warning("%s has found the address of %s", self._who, self._peer)
                    known, said = looked, False
                elif not said and looked > known + _SAY_AFTER:
                    said = True
                    log.warning("%s cannot reach %s: %s", self._who, self._peer, self.error)
            self._forgotten.wait(_EVERY)

    def _look_up(self) -> None:
        try:
            found = endpoints(self._host, self._port)
        except OSError as error:
            self.error = f"the name {self._host} does not resolve ({error.strerror})"
        else:
            self.error = None
            if found != self.endpoints:
                self.endpoints = found
