"""What a role sends for the recording, kept until the monitor says that it is on disk.

A connection that breaks loses what it held, and so does a monitor that is killed. So a role numbers
its messages, names that number now and then in a message's `mark`, and after a break sends again
all that no `Stored` has confirmed.
"""

import logging
import secrets
import time
from collections import deque
from collections.abc import Callable

from dsst_agents.protocol.encoding import RoleMessage
from dsst_agents.protocol.messages import FROM_MONITOR, ForRecording, Stored
from dsst_agents.protocol.roles import MONITOR
from dsst_agents.runtime.transport import Caller, Transport

_LEAST = 2000  # messages kept however large: 1,000 batches, and the counts between them
_OVERHEAD = 48  # bytes with which Python holds a message
_BURST = 256  # messages sent in one go, so that catching up delays no tick
_LOOK_EVERY = 1.0  # seconds, while all is well; looking costs as much as sending
_SAY_AFTER = 10.0  # seconds; roles take a while to start

log = logging.getLogger(__name__)


class Backlog:
    def __init__(self, transport: Transport, room: int) -> None:
        """Beyond `room` bytes the oldest messages go, so that an outage leaves a single gap."""
        self._caller = Caller(transport, MONITOR, queue=4 * _BURST)
        self._who, self._address = transport.role.name, transport.role.addresses[MONITOR]
        self._room = room
        self._sent: deque[bytes] = deque()  # and not confirmed
        self._unsent: deque[bytes] = deque()
        self._oldest = secrets.randbits(62)  # its number; no other process has the same
        self._answers: deque[RoleMessage] = deque(maxlen=_BURST)
        self._open = True  # ZeroMQ holds the first messages while it connects
        self._breaks = 0
        self._connection = b""  # of the last confirmation
        self._looked = self._seen = time.monotonic()
        self._missed = False  # the monitor's absence has been logged
        self._dropping = False
        self.overflows = 0  # outages that the room did not last through

    @property
    def mark(self) -> int:
        """The number of the next message."""
        return self._oldest + len(self._sent) + len(self._unsent)

    def tell(self, message: ForRecording) -> None:
        data = message.to_bytes()
        self._unsent.append(data)
        self._room -= len(data) + _OVERHEAD
        while self._room < 0 and len(self._sent) + len(self._unsent) > _LEAST:
            self._drop()
        self.tend()

    def mention(self, message: ForRecording) -> None:
        """Send what is only true now, and so is not worth keeping."""
        self.tend()
        if self._open and not self._unsent:
            self._caller.tell(message)

    def tend(self) -> None:
        """Send some of what waits."""
        if not self._open or time.monotonic() > self._looked + _LOOK_EVERY:
            self._look()
        unsent, burst = self._unsent, _BURST
        while unsent and burst and self._open and self._caller.send(unsent[0]):
            self._sent.append(unsent.popleft())
            burst -= 1

    def receive(self, timeout: float = 0.0) -> RoleMessage | None:
        """The monitor's next message, other than a confirmation."""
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
        """Send `last`, and say whether its answer came. Closing at once could lose it.

        Patience begins anew whenever the monitor confirms some of the backlog.
        """
        self._look()
        self.tell(last)
        oldest, since = self._oldest, time.monotonic()
        self._caller.drop_on_close()
        while time.monotonic() < since + patience and not stopping():
            if isinstance(self.receive(0.01 if self._open and self._unsent else 0.1), answer):
                return True
            if self._oldest != oldest:
                oldest, since = self._oldest, time.monotonic()
        return False

    def _read(self, timeout: float) -> None:
        while (data := self._caller.receive(timeout)) is not None:
            timeout = 0.0
            message = FROM_MONITOR.read(data)
            if isinstance(message, Stored):
                if message.connection != self._connection:
                    self._connection = message.connection
                    self._check()  # it says nothing of what went into the last one
                while self._sent and self._oldest <= message.mark:
                    self._release(self._sent)
            elif message:
                self._answers.append(message)

    def _look(self) -> None:
        self._read(0.0)
        connected, now = self._check(), time.monotonic()
        self._looked = now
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

    def _check(self) -> bool:
        """Whether the monitor is connected. After a break, all is unsent again."""
        connected = self._caller.connected()
        if self._caller.breaks != self._breaks:
            self._breaks, self._open = self._caller.breaks, False
            self._unsent.extendleft(reversed(self._sent))
            self._sent.clear()
        self._open |= connected
        return connected

    def _drop(self) -> None:
        """What was sent goes without a word: a monitor of an earlier release confirms none."""
        if not self._sent and not self._dropping:
            self._dropping = True
            text = "%s can keep no more for the monitor, so the recording will have a gap"
            log.warning(text, self._who)
        self._release(self._sent or self._unsent)

    def _release(self, queue: deque[bytes]) -> None:
        self._room += len(queue.popleft()) + _OVERHEAD
        self._oldest += 1
