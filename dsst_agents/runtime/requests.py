"""Requests between roles: ["ask", id, verb, argument], ["answer", id, error, value]."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import zmq

from dsst_agents.errors import DsstError, InputError
from dsst_agents.runtime.transport import Dialer, Server, Transport

Handlers = Mapping[str, Callable[[Any], Any]]


class NoAnswer(DsstError):
    """A role did not answer in time."""


def answer(server: Server, route: bytes, message: list[Any], handlers: Handlers) -> None:
    if len(message) != 4 or message[0] != "ask":
        return
    _, number, verb, argument = message
    try:
        if not isinstance(verb, str) or verb not in handlers:
            raise InputError(f"unknown request {verb!r}; use the same release everywhere")
        server.tell(route, "answer", number, None, handlers[verb](argument))
    except DsstError as error:
        server.tell(route, "answer", number, str(error), None)


class Asker:
    """Asks other roles, one question at a time. Not for use by two threads at once."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._dialers: dict[str, Dialer] = {}
        self._number = 0

    def ask(self, peer: str, verb: str, argument: Any = None, timeout: float = 10.0) -> Any:
        """Raises InputError if the peer refuses, and NoAnswer if it is silent."""
        if peer not in self._dialers:
            # Without `keep`, ZeroMQ discards an unread answer when its sender exits.
            self._dialers[peer] = Dialer(self._transport, peer, zmq.DEALER, queue=1, keep=True)
            self._dialers[peer].socket.linger = 0
        dialer, deadline = self._dialers[peer], time.monotonic() + timeout
        self._number += 1
        sent = False
        while (left := deadline - time.monotonic()) > 0:
            sent = sent or dialer.tell("ask", self._number, verb, argument)
            reply = dialer.receive(min(left, 0.2 if sent else 0.002))
            if reply and reply[:2] == ["answer", self._number]:
                if reply[2] is not None:
                    raise InputError(reply[2])
                return reply[3]
        self._dialers.pop(peer).socket.close()
        address = self._transport.role.addresses[peer]
        raise NoAnswer(
            f"the {peer} at {address} did not answer within {timeout:g} s; it is not running, "
            "or these keys are of another deployment"
        )
