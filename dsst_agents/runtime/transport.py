"""ZeroMQ sockets, all under CURVE. A sender is known by its key, and a send never blocks."""

import itertools
import logging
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
from dsst_agents.runtime.names import Name, endpoints

NOBLOCK, POLLIN, _MORE = int(zmq.NOBLOCK), int(zmq.POLLIN), int(zmq.SNDMORE | zmq.NOBLOCK)
LARGEST_MESSAGE = 64 << 20
_DEAD_MS = 5000  # without an acknowledgement of what was sent
# Heartbeats cost as much as messages. Only the plant must soon notice a peer that has frozen;
# other listeners merely clear away dead connections.
_WATCHFUL_MS, _RELAXED_MS = (2000, 4000), (600_000, 60_000)  # the interval, and the timeout
# A proxy acknowledges what it never passes on, so a dialler has heartbeats too. In seconds:
_PROBE = 60.0  # between them, where the role's settings do not say
_STALLED = 10.0  # for the answer
_REDIAL = 3.0  # without a connection
_HANDSHAKE = 20.0  # for a peer that has accepted one, and may be starting
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_SERIALS = itertools.count()

log = logging.getLogger(__name__)


class Transport:
    """A role's context, and the thread that admits only the keys on its list."""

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
            endpoint = endpoints(*split_address(self.role.listen))[0]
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
        for dialer in self.dialers:
            dialer.close()
        for sock in self._sockets:
            sock.close()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def sender_of(frame: zmq.Frame) -> str:
    return str(frame.get("User-Id"))


class Received(NamedTuple):
    sender: str  # its role, known by its key
    route: bytes  # the way back
    data: bytes


class Dialer:
    """A connection to another role, which follows that role's name to new addresses."""

    def __init__(
        self, transport: Transport, peer: str, kind: int, queue: int, keep: bool = False
    ) -> None:
        """At most `queue` messages wait; while the peer is away, only if `keep` is set."""
        self.socket = sock = transport.socket(kind, linger_ms=1000 if keep else 0)
        sock.curve_serverkey = transport.role.keys[peer].encode()
        sock.sndhwm, sock.immediate = queue, not keep
        sock.reconnect_ivl, sock.connect_timeout = 100, 2000
        sock.handshake_ivl = int(1000 * _HANDSHAKE)
        sock.tcp_maxrt = _DEAD_MS
        if probe := transport.role.settings.get("probe", _PROBE):
            sock.heartbeat_ivl = int(1000 * probe)
            sock.heartbeat_timeout = int(1000 * min(2 * probe, _STALLED))
        self._send = super(zmq.Socket, sock).send
        self.name = Name(transport.role, peer)
        self._endpoints: list[str] = []
        self._dialled: str | None = None
        self._away: float | None = None  # since when
        transport.dialers = [each for each in transport.dialers if not each.socket.closed] + [self]
        self._start()

    def _start(self) -> None:
        self._follow()

    def _follow(self) -> None:
        """Of a name's several addresses, one is kept for as long as it works."""
        self._endpoints = self.name.endpoints
        if self._endpoints and self._dialled not in self._endpoints:
            self._dial(self._endpoints[0])

    def _dial(self, endpoint: str) -> None:
        sock = self.socket
        if self._dialled:
            linger, sock.linger = sock.linger, 0
            with suppress(zmq.ZMQError):
                sock.disconnect(self._dialled)
            sock.linger = linger
        self._dialled, self._away = endpoint, time.monotonic()
        sock.ipv6 = "[" in endpoint
        sock.connect(endpoint)

    def _miss(self, patience: float) -> None:
        """Try the next address. Even the only one: ZeroMQ gives up when a key is refused."""
        now, self.name.urgent = time.monotonic(), True
        if self._away is None:
            self._away = now
        elif self._dialled and now > self._away + patience:
            after = self._endpoints.index(self._dialled) + 1
            self._dial(self._endpoints[after % len(self._endpoints)])

    def _meet(self) -> None:
        self._away, self.name.urgent = None, False

    def send(self, data: bytes) -> bool:
        if self.name.endpoints is not self._endpoints:
            self._follow()
        try:
            self._send(data, NOBLOCK)
        except zmq.Again:
            self._miss(_REDIAL)
            return False
        if self._away is not None:
            self._meet()
        return True

    def tell(self, message: RoleMessage) -> bool:
        return self.send(message.to_bytes())

    def drop_on_close(self) -> None:
        """Do not let what is unsent hold up the end of the process."""
        self.socket.linger = 0

    def receive(self, timeout: float = 0.0) -> bytes | None:
        if not zmq.zmq_poll([(self.socket, POLLIN)], int(1000 * timeout)):
            return None
        return self.socket.recv()

    def close(self) -> None:
        self.name.forget()
        self.socket.close()


class Caller(Dialer):
    """A connection that carries answers too, and knows whether it stands.

    It must `keep`, or ZeroMQ discards an unread answer when its sender exits. A send then succeeds
    with no peer, so only the socket's events tell, and only `connected` dials.
    """

    def __init__(self, transport: Transport, peer: str, queue: int) -> None:
        self.breaks = 0  # times that what was sent may have been lost
        self._event = zmq.EVENT_DISCONNECTED  # the newest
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
        if self.name.endpoints is not self._endpoints:
            self._follow()
        if self._event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._meet()
            return True
        self._miss(_HANDSHAKE if self._event == zmq.EVENT_CONNECTED else _REDIAL)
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
        if not self.socket.closed:  # first, or ZeroMQ's thread waits for a reader of the events
            self.socket.monitor(None, 0)
        self._events.close(linger=0)
        super().close()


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
