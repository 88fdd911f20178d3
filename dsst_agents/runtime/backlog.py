"""Reliable delivery of what a node or the plant sends to the monitor for the recording."""

import logging
import secrets
import time
from collections import deque
from collections.abc import Callable

from dsst_agents.protocol.encoding import RoleMessage
from dsst_agents.protocol.messages import FROM_MONITOR, ForRecording, Stored
from dsst_agents.protocol.roles import MONITOR
from dsst_agents.runtime.transport import Client, Transport

_LEAST = 2000  # messages kept however large: 1,000 batches, and the counts between them
_OVERHEAD = 48  # bytes with which Python holds a message
_BURST = 256  # messages sent in one go, so that catching up delays no tick
_POLL_EVERY = 1.0  # seconds between checks of a healthy connection; each costs as much as a send
_SAY_AFTER = 10.0  # seconds before a warning, since roles take a while to start

log = logging.getLogger(__name__)


class Backlog:
    """Sends messages to the monitor, and keeps each until the monitor says that it is on disk.

    A broken connection loses what it held, and so does a monitor that is killed. So messages are
    numbered, some carry their number as `mark`, and after a break all that no `Stored` has
    confirmed are sent again. Beyond `room` bytes the oldest are dropped, so an outage leaves a
    single gap.
    """

    def __init__(self, transport: Transport, room: int) -> None:
        self._client = Client(transport, MONITOR, queue=4 * _BURST)
        self._who, self._address = transport.role.name, transport.role.addresses[MONITOR]
        self._room = room
        self._sent: deque[bytes] = deque()  # sent, but not yet confirmed
        self._unsent: deque[bytes] = deque()
        self._oldest = secrets.randbits(62)  # the oldest message's number; random, so unique
        self._asked = -1  # the number of the newest message that asks to be confirmed
        self._answers: deque[RoleMessage] = deque(maxlen=_BURST)
        self._open = True  # ZeroMQ holds the first messages while it connects
        self._breaks = 0
        self._connection = b""  # the connection over which the last confirmation came
        self._polled = self._seen = time.monotonic()
        self._missed = False  # the monitor's absence has been logged
        self._dropping = False
        self.overflows = 0  # outages in which messages had to be dropped

    @property
    def mark(self) -> int:
        """The number of the next message."""
        return self._oldest + len(self._sent) + len(self._unsent)

    def tell(self, message: ForRecording) -> None:
        if getattr(message, "mark", None) is not None:
            self._asked = self.mark
        data = message.to_bytes()
        self._unsent.append(data)
        self._room -= len(data) + _OVERHEAD
        while self._room < 0 and len(self._sent) + len(self._unsent) > _LEAST:
            self._drop()
        self.tend()

    def mention(self, message: ForRecording) -> None:
        """Send a message without keeping it, because it is true only at this moment."""
        self.tend()
        if self._open and not self._unsent:
            self._client.tell(message)

    def tend(self) -> None:
        """Send some of the waiting messages. Call this regularly."""
        if not self._open or time.monotonic() > self._polled + _POLL_EVERY:
            self._poll()
        unsent, burst = self._unsent, _BURST
        while unsent and burst and self._open and self._client.send(unsent[0]):
            self._sent.append(unsent.popleft())
            burst -= 1

    def receive(self, timeout: float = 0.0) -> RoleMessage | None:
        """Return the monitor's next message that is not a confirmation, or None."""
        self.tend()
        if not self._answers:
            self._read(timeout)
        return self._answers.popleft() if self._answers else None

    def conclude(
        self,
        last: ForRecording,
        answer: type[RoleMessage],
        patience: float,
        stopping: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Send `last`, and return whether `answer` came. Closing at once could lose the message.

        The wait of `patience` seconds restarts whenever the monitor confirms some of the backlog.
        """
        self._poll()
        self.tell(last)
        oldest, since = self._oldest, time.monotonic()
        self._client.drop_on_close()
        while time.monotonic() < since + patience and not stopping():
            if isinstance(self.receive(0.01 if self._open and self._unsent else 0.1), answer):
                return True
            if self._oldest != oldest:
                oldest, since = self._oldest, time.monotonic()
        return False

    def _read(self, timeout: float) -> None:
        while (data := self._client.receive(timeout)) is not None:
            timeout = 0.0
            message = FROM_MONITOR.read(data)
            if isinstance(message, Stored):
                self._client.watch(answered=True)
                if message.connection != self._connection:
                    self._connection = message.connection
                    self._check_connection()  # first resend what the old connection may have lost
                while self._sent and self._oldest <= message.mark:
                    self._release(self._sent)
            elif message:
                self._answers.append(message)

    def _poll(self) -> None:
        self._read(0.0)
        connected, now = self._check_connection(), time.monotonic()
        self._polled = now
        # The first release's monitor confirms nothing, so such a one is dialled again only once.
        confirms = self._connection or not self._breaks
        self._client.watch(answered=not (connected and confirms and self._asked >= self._oldest))
        if connected:
            if self._missed:
                log.warning("%s reaches the monitor again", self._who)
            self._seen, self._missed = now, False
            if self._dropping and len(self._unsent) < _BURST:  # it has caught up
                self._dropping = False
                self.overflows += 1
        elif not self._missed and now > self._seen + _SAY_AFTER:
            self._missed = True
            text = "%s cannot reach the monitor at %s, and keeps what is to be recorded"
            log.warning(text, self._who, self._address)

    def _check_connection(self) -> bool:
        """Return whether the monitor is connected. After a break, queue all unconfirmed again."""
        connected = self._client.connected()
        if self._client.breaks != self._breaks:
            self._breaks, self._open = self._client.breaks, False
            self._unsent.extendleft(reversed(self._sent))
            self._sent.clear()
        self._open |= connected
        return connected

    def _drop(self) -> None:
        """Drop the oldest message. Warn only if it is unsent: older monitors confirm nothing."""
        if not self._sent and not self._dropping:
            self._dropping = True
            text = "%s can keep no more for the monitor, so the recording will have a gap"
            log.warning(text, self._who)
        self._release(self._sent or self._unsent)

    def _release(self, queue: deque[bytes]) -> None:
        self._room += len(queue.popleft()) + _OVERHEAD
        self._oldest += 1
