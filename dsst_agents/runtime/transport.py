"""ZeroMQ sockets, all encrypted with CURVE. A sender is known by its key, and no send blocks.

No connection has both ZeroMQ's heartbeats and a limit on a receive queue. While a queue is full,
libzmq 4.3.5 reads no heartbeat, so the connection is closed, and then a heartbeat from either end
or a new connection aborts the process (its issues 4364, 3937 and 4767). Only the plant must notice
a frozen peer, so only its connections have heartbeats, and their senders limit what is queued.
"""

import ipaddress
import itertools
import logging
import math
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NamedTuple, Self

import zmq
from zmq.utils import z85

from dsst_agents.errors import InputError
from dsst_agents.protocol.encoding import RoleMessage
from dsst_agents.protocol.roles import PLANT
from dsst_agents.runtime.folder import Role, split_address

_RESOLVE_ABSENT = 0.25  # seconds between look-ups while the peer is absent, and may have moved
_RESOLVE_PRESENT = 2.0  # seconds between look-ups while the peer seems to be there
_SAY_AFTER = 10.0  # seconds before a warning; a container has no name until it has started

NOBLOCK, POLLIN, _MORE = int(zmq.NOBLOCK), int(zmq.POLLIN), int(zmq.SNDMORE | zmq.NOBLOCK)
LARGEST_MESSAGE = 64 << 20  # bytes; a peer cannot make this process allocate more at once
_DEAD_MS = 5000  # a connection is dead if sent data goes unacknowledged for this long
_PLANT_HEARTBEAT_MS = 2000, 4000  # the interval and the timeout by which it notices a frozen node
_KEEPALIVE = 600  # idle seconds before TCP tests a connection; other listeners only clear dead ones
# A stalled proxy acknowledges data that it never passes on, so a dialer checks its peer too.
_PROBE = 60.0  # seconds between those checks, unless the role's settings say otherwise
_STALLED = 10.0  # seconds to wait for a heartbeat's answer, at most
_REDIAL = 3.0  # seconds without a connection before the next address is tried
_HANDSHAKE = 20.0  # seconds allowed to a peer that has accepted a connection, and may be starting
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_SERIALS = itertools.count()

log = logging.getLogger(__name__)


def endpoints(host: str, port: int) -> list[str]:
    """Resolve a host to ZeroMQ endpoints, IPv4 first. This may block, except for an IP address."""
    found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
    return sorted(f"tcp://[{ip}]:{port}" if ":" in ip else f"tcp://{ip}:{port}" for ip in found)


class Resolver:
    """Keeps the addresses of a peer's host name up to date, since a container may move.

    It looks names up in its own thread: in ZeroMQ's, one name that no longer resolves would stall
    every socket of the process. `endpoints` becomes a new list only when the addresses change.
    """

    def __init__(self, role: Role, peer: str) -> None:
        self.endpoints: list[str] = []
        self.error: str | None = None  # why the last look-up failed
        self.urgent = True  # the peer is absent, so it may have moved
        self._closed = threading.Event()
        self._who, self._peer = role.name, peer
        self._host, self._port = split_address(role.addresses[peer])
        try:
            ipaddress.ip_address(self._host)
        except ValueError:
            threading.Thread(target=self._follow, daemon=True).start()
        else:
            self.endpoints = endpoints(self._host, self._port)

    def close(self) -> None:
        self._closed.set()

    def _follow(self) -> None:
        looked, known, said = -math.inf, time.monotonic(), False
        while not self._closed.is_set():
            if self.urgent or self.error or time.monotonic() > looked + _RESOLVE_PRESENT:
                self._look_up()
                looked = time.monotonic()
                if not self.error:
                    if said:
                        log.warning("%s has found the address of %s", self._who, self._peer)
                    known, said = looked, False
                elif not said and looked > known + _SAY_AFTER:
                    said = True
                    log.warning("%s cannot reach %s: %s", self._who, self._peer, self.error)
            self._closed.wait(_RESOLVE_ABSENT)

    def _look_up(self) -> None:
        try:
            found = endpoints(self._host, self._port)
        except OSError as error:
            self.error = f"the name {self._host} does not resolve ({error.strerror})"
        else:
            self.error = None
            if found != self.endpoints:
                self.endpoints = found


class Transport:
    """Owns a role's ZeroMQ context and sockets, and admits only the keys on the role's list."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, 2 * len(role.addresses) + 64)
        self.dialers: list[Dialer] = []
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
        zap = self.context.socket(zmq.REP)
        zap.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._admit, args=(zap,), daemon=True).start()
        sock.curve_server = True
        sock.zap_domain = b"dsst"
        sock.backlog = 4096
        if self.role.name == PLANT:
            _use_heartbeats(sock, *_PLANT_HEARTBEAT_MS)
        else:
            sock.tcp_keepalive, sock.tcp_keepalive_idle = 1, _KEEPALIVE
        if fd is not None:
            sock.set(zmq.USE_FD, fd)
        try:
            endpoint = endpoints(*split_address(self.role.listen))[0]
            sock.ipv6 = "[" in endpoint
            sock.bind(endpoint)
        except (zmq.ZMQError, OSError) as error:
            raise InputError(
                f"{self.role.name} cannot listen on {self.role.listen}: {error.strerror}; "
                "free the port, or give another address with --listen HOST:PORT"
            ) from error

    def _admit(self, zap: zmq.Socket[bytes]) -> None:
        """Answer ZeroMQ's authentication requests, and label each connection with its role."""
        names = {z85.decode(self.role.keys[name].encode()): name for name in self.role.admits}
        warned = -60.0
        with zap, suppress(zmq.ContextTerminated):
            zap.linger = 0
            while True:
                version, request, _, address, _, _, *credentials = zap.recv_multipart()
                name = names.get(credentials[0]) if credentials else None
                status = b"200" if name else b"400"
                zap.send_multipart([version, request, status, b"", (name or "").encode(), b""])
                if not name and time.monotonic() > warned + 60:
                    warned = time.monotonic()
                    log.warning("%s refused a key from %s", self.role.name, address.decode())

    def close(self) -> None:
        for dialer in self.dialers:
            dialer.close()
        for sock in self._sockets:
            sock.close()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _use_heartbeats(sock: zmq.Socket[bytes], every_ms: int, timeout_ms: int) -> None:
    """Prepare a socket for heartbeats. With `every_ms` 0 it only answers the other end's."""
    sock.rcvhwm = 0
    sock.heartbeat_ivl, sock.heartbeat_timeout = every_ms, timeout_ms


def sender_of(frame: zmq.Frame) -> str:
    return str(frame.get("User-Id"))


class Received(NamedTuple):
    sender: str  # the role that the sender's key belongs to
    route: bytes  # pass this to `Server.tell` to reply
    data: bytes


class Dialer:
    """An outgoing connection to another role, which follows that role to new addresses.

    At most `queue` messages wait to be sent. While the peer is absent they wait only with `keep`.
    """

    def __init__(
        self, transport: Transport, peer: str, kind: int, queue: int, keep: bool = False
    ) -> None:
        self.socket = sock = transport.socket(kind, linger_ms=1000 if keep else 0)
        sock.curve_serverkey = transport.role.keys[peer].encode()
        sock.sndhwm, sock.immediate = queue, not keep
        sock.reconnect_ivl, sock.connect_timeout = 100, 2000
        sock.handshake_ivl = int(1000 * _HANDSHAKE)
        sock.tcp_maxrt = _DEAD_MS
        self._probe = probe = transport.role.settings.get("probe", _PROBE)
        if peer == PLANT:
            _use_heartbeats(sock, int(1000 * probe), int(1000 * min(2 * probe, _STALLED)))
        self._unanswered_since: float | None = None
        self._send = super(zmq.Socket, sock).send
        self.resolver = Resolver(transport.role, peer)
        self._endpoints: list[str] = []
        self._dialled: str | None = None
        self._absent_since: float | None = None
        transport.dialers = [each for each in transport.dialers if not each.socket.closed] + [self]
        self._start()

    def _start(self) -> None:
        self._follow()

    def _follow(self) -> None:
        """Dial the first address that was resolved, unless the current one is still among them."""
        self._endpoints = self.resolver.endpoints
        if self._endpoints and self._dialled not in self._endpoints:
            self._dial(self._endpoints[0])

    def _dial(self, endpoint: str) -> None:
        sock = self.socket
        if self._dialled:
            linger, sock.linger = sock.linger, 0
            with suppress(zmq.ZMQError):
                sock.disconnect(self._dialled)
            sock.linger = linger
        self._dialled, self._absent_since = endpoint, time.monotonic()
        sock.ipv6 = "[" in endpoint
        sock.connect(endpoint)

    def _on_absent(self, patience: float) -> None:
        """Try the next address in time, or the same one: ZeroMQ gives up if a key is refused."""
        now, self.resolver.urgent = time.monotonic(), True
        if self._absent_since is None:
            self._absent_since = now
        elif self._dialled and now > self._absent_since + patience:
            after = self._endpoints.index(self._dialled) + 1
            self._dial(self._endpoints[after % len(self._endpoints)])

    def watch(self, answered: bool) -> None:
        """Dial again if the peer stays silent for long. This stands in for heartbeats."""
        now = time.monotonic()
        if answered:
            self._unanswered_since = None
        elif self._unanswered_since is None:
            self._unanswered_since = now
        elif self._probe and self._dialled and now > self._unanswered_since + self._probe:
            self._unanswered_since = None
            self._dial(self._dialled)

    def _on_present(self) -> None:
        self._absent_since, self.resolver.urgent = None, False

    def send(self, data: bytes) -> bool:
        if self.resolver.endpoints is not self._endpoints:
            self._follow()
        try:
            self._send(data, NOBLOCK)
        except zmq.Again:
            self._on_absent(_REDIAL)
            return False
        if self._absent_since is not None:
            self._on_present()
        return True

    def tell(self, message: RoleMessage) -> bool:
        return self.send(message.to_bytes())

    def drop_on_close(self) -> None:
        """Discard unsent messages on close, so that they do not delay the end of the process."""
        self.socket.linger = 0

    def receive(self, timeout: float = 0.0) -> bytes | None:
        if not zmq.zmq_poll([(self.socket, POLLIN)], int(1000 * timeout)):
            return None
        return self.socket.recv()

    def close(self) -> None:
        self.resolver.close()
        self.socket.close()


class Client(Dialer):
    """A dialer that also receives answers, and knows whether it is connected.

    It must `keep` messages, or ZeroMQ discards an unread answer when its sender exits. A send then
    succeeds without a peer, so `connected` reads the socket's events, and only it redials.
    """

    def __init__(self, transport: Transport, peer: str, queue: int) -> None:
        self.breaks = 0  # how often the connection broke, which may have lost messages
        self._event = zmq.EVENT_DISCONNECTED  # the socket's latest event
        super().__init__(transport, peer, zmq.DEALER, queue, keep=True)

    def _start(self) -> None:
        address = f"inproc://events-{next(_SERIALS)}"
        self.socket.monitor(address, _EVENTS)
        self._events = self.socket.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # at a limit, ZeroMQ's thread would wait for this one
        self._events.connect(address)
        super()._start()

    def connected(self) -> bool:
        while int(self._events.get(zmq.EVENTS)) & POLLIN:
            self.breaks += self._event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._event = zmq.Event(int.from_bytes(self._events.recv()[:2], sys.byteorder))
            self._events.recv()  # the address
        if self.resolver.endpoints is not self._endpoints:
            self._follow()
        if self._event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._on_present()
            return True
        self._on_absent(_HANDSHAKE if self._event == zmq.EVENT_CONNECTED else _REDIAL)
        return False

    def _dial(self, endpoint: str) -> None:
        self.breaks += self._dialled is not None
        self._event = zmq.EVENT_DISCONNECTED
        super()._dial(endpoint)

    def send(self, data: bytes) -> bool:
        try:
            self._send(data, NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self) -> None:
        if not self.socket.closed:  # stop the events first, or ZeroMQ's thread waits for a reader
            self.socket.monitor(None, 0)
        self._events.close(linger=0)
        super().close()


class Server:
    """The one ROUTER socket on which a role receives from, and replies to, all that dial it."""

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
        """Return True if sent, False if the peer's queue is full, and None if the peer is gone."""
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
