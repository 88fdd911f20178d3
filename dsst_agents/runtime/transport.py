"""ZeroMQ sockets, all under CURVE. A sender is known by its key, and a send never blocks."""

import ipaddress
import logging
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple, Self

import zmq
from zmq.utils import z85

from dsst_agents.errors import InputError
from dsst_agents.protocol.encoding import RoleMessage
from dsst_agents.protocol.roles import PLANT
from dsst_agents.runtime.folder import Role, split_address

NOBLOCK, POLLIN, _MORE = int(zmq.NOBLOCK), int(zmq.POLLIN), int(zmq.SNDMORE | zmq.NOBLOCK)
LARGEST_MESSAGE = 64 << 20
_DEAD_MS = 5000  # without an acknowledgement of what was sent
# Heartbeats cost as much as messages. Only the plant must soon notice a peer that has frozen;
# other listeners merely clear away dead connections, and a dialler finds out when it sends.
_WATCHFUL_MS, _RELAXED_MS = (2000, 4000), (60_000, 60_000)  # the interval, and the timeout
_REDIAL = 3.0  # seconds of failing sends
_RESOLVE_EVERY = 0.25  # seconds, while the peer is away
_RESOLVE_AGAIN = 2.0  # while it seems to be there

log = logging.getLogger(__name__)


class Transport:
    """A role's context, and the thread that admits only the keys on its list."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, 2 * len(role.addresses) + 64)
        self.closed = threading.Event()
        self._sockets: set[zmq.Socket[bytes]] = set()

    def socket(self, kind: int, linger_ms: int = 0) -> zmq.Socket[bytes]:
        sock = self.context.socket(kind)
        sock.linger = linger_ms
        sock.curve_secretkey = self.role.secret
        sock.curve_publickey = self.role.keys[self.role.name].encode()
        sock.maxmsgsize = LARGEST_MESSAGE
        self._sockets = {each for each in self._sockets if not each.closed} | {sock}
        return sock

    def listen(self, sock: zmq.Socket[bytes], fd: int | None = None) -> None:
        """Bind to the role's address, or take over `fd`, which is bound to it already."""
        gate = self.context.socket(zmq.REP)
        gate.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._admit, args=(gate,), daemon=True).start()
        sock.curve_server = True
        sock.zap_domain = b"dsst"
        sock.backlog = 4096
        watchful = self.role.name == PLANT
        sock.heartbeat_ivl, sock.heartbeat_timeout = _WATCHFUL_MS if watchful else _RELAXED_MS
        if fd is not None:
            sock.set(zmq.USE_FD, fd)
        try:
            endpoint = _endpoints(*split_address(self.role.listen))[0]
            sock.ipv6 = "[" in endpoint
            sock.bind(endpoint)
        except (zmq.ZMQError, OSError) as error:
            raise InputError(
                f"{self.role.name} cannot listen on {self.role.listen}: {error.strerror}; "
                "free the port, or give another address with --listen HOST:PORT"
            ) from error

    def _admit(self, gate: zmq.Socket[bytes]) -> None:
        names = {z85.decode(self.role.keys[name].encode()): name for name in self.role.admits}
        warned = -60.0
        with gate, suppress(zmq.ContextTerminated):
            gate.linger = 0
            while True:
                version, request, _, address, _, _, *credentials = gate.recv_multipart()
                name = names.get(credentials[0]) if credentials else None
                status = b"200" if name else b"400"
                gate.send_multipart([version, request, status, b"", (name or "").encode(), b""])
                if not name and time.monotonic() > warned + 60:
                    warned = time.monotonic()
                    log.warning("%s refused a key from %s", self.role.name, address.decode())

    def close(self) -> None:
        self.closed.set()
        for sock in self._sockets:
            sock.close()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _endpoints(host: str, port: int) -> list[str]:
    """Where a name leads, IPv4 first. This may block, unless the host is a number."""
    found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
    return sorted(f"tcp://[{ip}]:{port}" if ":" in ip else f"tcp://{ip}:{port}" for ip in found)


def sender_of(frame: zmq.Frame) -> str:
    return str(frame.get("User-Id"))


class Received(NamedTuple):
    sender: str  # its role, known by its key
    route: bytes  # the way back
    data: bytes


class Dialer:
    """A connection to another role, which follows that role's name to new addresses.

    Names are looked up in a thread of their own: in ZeroMQ's, one name that no longer resolves
    would stall every socket of the process.
    """

    def __init__(
        self, transport: Transport, peer: str, kind: int, queue: int, keep: bool = False
    ) -> None:
        """At most `queue` messages wait; while the peer is away, only if `keep` is set."""
        self.socket = sock = transport.socket(kind, linger_ms=1000 if keep else 0)
        sock.curve_serverkey = transport.role.keys[peer].encode()
        sock.sndhwm, sock.immediate = queue, not keep
        sock.reconnect_ivl, sock.connect_timeout, sock.handshake_ivl = 100, 2000, 20_000
        sock.tcp_maxrt = _DEAD_MS
        self._send = super(zmq.Socket, sock).send
        self._wanted: str | None = None
        self._dialled: str | None = None
        self._failing: float | None = None
        self._early: deque[bytes] = deque(maxlen=queue if keep else 0)  # sent before any address
        host, port = split_address(transport.role.addresses[peer])
        try:
            ipaddress.ip_address(host)
        except ValueError:
            threading.Thread(target=self._follow, args=(transport, host, port), daemon=True).start()
        else:
            self._wanted = _endpoints(host, port)[0]
            self._redial()

    def _follow(self, transport: Transport, host: str, port: int) -> None:
        """Of a name's several addresses, keep one while it works and then try the next."""
        resolved = chosen = -_RESOLVE_AGAIN
        while not self.socket.closed:
            now, failing = time.monotonic(), self._failing is not None
            if failing or not self._wanted or now > resolved + _RESOLVE_AGAIN:
                resolved = now
                with suppress(OSError):
                    found = _endpoints(host, port)
                    if self._wanted not in found:
                        self._wanted, chosen = found[0], now
                    elif failing and now > chosen + _REDIAL:
                        self._wanted, chosen = found[found.index(self._wanted) - 1], now
            if transport.closed.wait(_RESOLVE_EVERY):
                return

    def _redial(self) -> None:
        if self._dialled:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self._dialled)
        self._dialled, self._failing = self._wanted, None
        if self._dialled:
            self.socket.ipv6 = "[" in self._dialled
            self.socket.connect(self._dialled)
            while self._early:
                self.send(self._early.popleft())

    def send(self, data: bytes) -> bool:
        if self._wanted != self._dialled:
            self._redial()
        try:
            self._send(data, NOBLOCK)
        except zmq.Again:
            if not self._dialled:
                self._early.append(data)
                return bool(self._early)
            # ZeroMQ does not dial again after a failed handshake, as with a reused address.
            self._failing = self._failing or time.monotonic()
            if time.monotonic() > self._failing + _REDIAL:
                self._redial()
            return False
        self._failing = None
        return True

    def tell(self, message: RoleMessage) -> bool:
        return self.send(message.to_bytes())

    def drop_on_close(self) -> None:
        """Do not let what is unsent hold up the end of the process."""
        self.socket.linger = 0

    def receive(self, timeout: float = 0.0) -> bytes | None:
        if self._wanted != self._dialled:
            self._redial()
        if not self.socket.poll(int(1000 * timeout)):
            return None
        return self.socket.recv()


class Server:
    """One ROUTER socket for all the roles that dial this one."""

    def __init__(self, transport: Transport, fd: int | None = None) -> None:
        self.socket = transport.socket(zmq.ROUTER, linger_ms=500)
        self.socket.router_mandatory = True
        self._send = super(zmq.Socket, self.socket).send
        self._poll = [(self.socket, POLLIN)]
        transport.listen(self.socket, fd)

    def receive(self, timeout: float) -> Received | None:
        if not zmq.zmq_poll(self._poll, max(0, int(1000 * timeout + 0.999))):
            return None
        route, frame = self.socket.recv(), self.socket.recv(copy=False)
        data = frame.bytes
        while frame.more:
            frame, data = self.socket.recv(copy=False), b""
        return Received(sender_of(frame), route, data)

    def tell(self, route: bytes, message: RoleMessage) -> bool | None:
        """True if sent, False if the peer's queue is full, None if the peer is gone."""
        try:
            self._send(route, _MORE)
            self._send(message.to_bytes(), NOBLOCK)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return None
        return True
