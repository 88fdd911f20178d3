"""Requests between roles: one side asks and waits, and the other side answers."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol.requests import (
    ANSWERS,
    ASKS,
    UNKNOWN_REQUEST,
    Answer,
    Ask,
    Reply,
    Request,
)
from dsst_agents.protocol.roles import MONITOR, PLANT
from dsst_agents.runtime.transport import Client, Received, Server, Transport

Handled = TypeVar("Handled", bound=Request[Any])

NO_PLANT = (
    "these nodes read their own sensors, so no plant's process can carry that out; act on the real "
    "sensors, links and processes"
)
_ABSENT = {
    PLANT: NO_PLANT,
    MONITOR: "this deployment has no monitor; read the nodes' own output, or deploy it with one",
}


class NoAnswer(DsstError):
    """A role did not answer in time."""


class Answerer:
    """Serves a role's requests, by calling the handler that is registered for each kind."""

    def __init__(self) -> None:
        self._handlers: dict[str, Callable[[object], object]] = {}

    def on(self, request: type[Handled], handler: Callable[[Handled], object]) -> None:
        self._handlers[request.verb] = lambda argument: handler(request.from_argument(argument))

    def answer(self, server: Server, received: Received) -> None:
        ask = ASKS.read(received.data)
        if not isinstance(ask, Ask):
            return
        try:
            if ask.verb not in self._handlers:
                raise InputError(f"{UNKNOWN_REQUEST} {ask.verb!r}; use the same release everywhere")
            answer = Answer(ask.number, error=None, value=self._handlers[ask.verb](ask.argument))
        except DsstError as error:
            answer = Answer(ask.number, error=str(error), value=None)
        server.tell(received.route, answer)


class Question(NamedTuple):
    """A request as plain data, which a relay can pass on without knowing it."""

    peer: str
    verb: str
    argument: object
    timeout: float


class Questioner(ABC):
    """Sends one request at a time and waits for its answer. It is not safe for threads."""

    def ask(self, request: Request[Reply], timeout: float = 10.0) -> Reply:
        """Return the reply. Raise InputError if the peer refuses, and NoAnswer if it is silent."""
        question = Question(request.peer, request.verb, request.to_argument(), timeout)
        return request.read_reply(self.put(question))

    @abstractmethod
    def put(self, question: Question) -> object:
        """Send the question, and return the value in the answer without decoding it."""


class Asker(Questioner):
    """Sends requests over this role's own connections, which it opens when first needed."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._clients: dict[str, Client] = {}
        self._number = 0

    def put(self, question: Question) -> object:
        peer = question.peer
        if peer not in self._transport.role.addresses:
            raise InputError(_ABSENT[peer])
        if peer not in self._clients:
            self._clients[peer] = Client(self._transport, peer, queue=1)
            self._clients[peer].drop_on_close()
        client = self._clients[peer]
        deadline = time.monotonic() + question.timeout
        self._number += 1
        ask, sent = Ask(self._number, question.verb, question.argument), False
        while (left := deadline - time.monotonic()) > 0:
            sent = sent or (client.connected() and client.tell(ask))
            data = client.receive(min(left, 0.2 if sent else 0.002))
            answer = ANSWERS.read(data) if data else None
            if isinstance(answer, Answer) and answer.number == self._number:
                if answer.error is not None:
                    raise InputError(answer.error)
                return answer.value
        self._clients.pop(peer).close()
        address = self._transport.role.addresses[peer]
        cause = "it is not running, or these keys are of another deployment"
        if sent:
            cause = "it is paused, busy or has just died, and may yet carry out the request"
        cause = client.resolver.error or cause
        raise NoAnswer(
            f"the {peer} at {address} did not answer within {question.timeout:g} s; {cause}"
        )
