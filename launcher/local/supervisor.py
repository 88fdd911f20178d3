"""The launcher's hold on a local run's processes, and its answers to those who ask about them."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol import life, requests
from dsst_agents.protocol.events import Event, Origin
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR, role_name
from dsst_agents.protocol.status import Processes
from dsst_agents.runtime.asking import Answerer, Asker, NoAnswer
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.transport import Server, Transport
from dsst_agents.scenario import Scenario, parse_event
from launcher.local.orders import FORK, OBEYED, News, Order, describe_signal, python, to_line

_FORKS = sys.platform == "linux"  # the fork server says why
_PARENT = "the fork server"


class Supervisor:
    """`sockets` are the listening descriptors by role; holding them keeps a role's port its own."""

    def __init__(
        self, folder: Path, scenario: Scenario, sockets: dict[str, dict[str, int]]
    ) -> None:
        self._scenario = scenario
        self._transport = Transport(load_role(folder / SUPERVISOR))
        self._server = Server(self._transport, sockets.pop(SUPERVISOR)["fd"])
        self._asker = Asker(self._transport)
        self.processes: Processes = {name: {"pid": None, "state": "starting"} for name in sockets}
        self.messages: queue.SimpleQueue[str] = queue.SimpleQueue()  # what the processes print
        self.unrecorded: list[tuple[Event, Origin]] = []  # events that found no monitor
        self.failed: list[str] = []
        self.end: int | None = None  # the run's length, once the plant has said it
        self.stop_wanted = False
        self._deaths: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._obeyed = threading.Semaphore(0)
        self._closing = False
        (folder / "sockets.json").write_text(json.dumps(sockets))
        self._parent = subprocess.Popen(
            python("launcher.local.forkserver", str(folder), *[FORK] * _FORKS),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=[fd for own in sockets.values() for fd in own.values()],
            start_new_session=True,  # Ctrl-C reaches only the launcher, which stops them in order
        )
        self._threads = [
            threading.Thread(target=_each_line, args=(self._parent.stdout, self._news)),
            threading.Thread(target=_each_line, args=(self._parent.stderr, self.messages.put)),
            threading.Thread(target=self._serve),
        ]
        for thread in self._threads:
            thread.start()

    def running(self, name: str) -> bool:
        return self.processes[name]["state"] == "running"

    @property
    def alive(self) -> bool:
        return self._parent.poll() is None

    def _serve(self) -> None:
        answerer = Answerer()
        answerer.on(requests.GetProcesses, lambda _: self.processes)
        answerer.on(requests.Signal, lambda it: self._order(it.action, map(role_name, it.targets)))
        answerer.on(requests.ActWithoutPlant, self._act)
        answerer.on(requests.RunEnded, self._ended)
        with suppress(DsstError):
            self._order("restart", self.processes)
        while not self._closing:
            if received := self._server.receive(0.1):
                answerer.answer(self._server, received)
            while not self._deaths.empty():
                self._record({"kill": [self._deaths.get()]}, "observed")

    def _order(self, action: life.Action, names: Iterable[str]) -> None:
        assert self._parent.stdin is not None
        with suppress(OSError, ValueError):
            self._parent.stdin.write(to_line(Order(action, list(names))))
            self._parent.stdin.flush()
        while not self._obeyed.acquire(timeout=0.2):
            if not self.alive:
                raise DsstError("the run has ended")

    def _news(self, line: str) -> None:
        if line == OBEYED:
            return self._obeyed.release()
        news = News(**json.loads(line))
        self.processes[news.role] = {"pid": news.pid, "state": news.state}
        if news.crash:
            self.messages.put(f"{news.role} crashed: {news.crash}")
        failed = news.crash or (news.state == "failed" and not self._closing)
        if failed and news.role not in self.failed:
            self.failed.append(news.role)
        # The plant records the deaths of nodes, at the tick when it notices them.
        gone = news.unasked and news.role in (PLANT, MONITOR) and news.state != "failed"
        if gone and not self._closing and self.end is None:
            self._deaths.put(news.role)

    def _ended(self, request: requests.RunEnded) -> None:
        self.end = request.ticks

    def _act(self, request: requests.ActWithoutPlant) -> requests.Outcome:
        """Do what the plant cannot."""
        if not isinstance(request.event, dict):
            raise InputError("a live action is one event")
        event = parse_event(request.event, self._scenario)
        action = life.process_action(event)
        names = [role_name(who) for who in event[action]] if action else []
        if action:
            for name in names:
                life.permitted(name, self.processes[name]["state"], action)
        plant = self.processes[PLANT]["state"]
        if plant in ("starting", "running") and PLANT not in names:
            return requests.Outcome(tick=None, done=False)
        if action:
            tick = self._record(event, "live")
            self._order(action, names)
            return requests.Outcome(tick, done=True)
        if "stop" in event:
            self.stop_wanted = True
            return requests.Outcome(tick=None, done=True)
        raise InputError(f"the plant is {plant}; first `dsst {life.revival(plant)} plant`")

    def _record(self, event: Event, origin: Origin) -> int | None:
        if self.running(MONITOR):
            with suppress(NoAnswer):
                return self._asker.ask(requests.RecordEvent(event, origin), timeout=2)
        self.unrecorded.append((event, origin))
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        assert self._parent.stdin is not None
        with suppress(OSError):
            self._parent.stdin.close()  # it ends its children, and then itself
        if code := self._parent.wait():
            self.failed.append(_PARENT)
            if code < 0:
                self.messages.put(f"{_PARENT} died: {describe_signal(-code)}")
            with suppress(OSError):  # only Linux ends its children with it
                os.killpg(self._parent.pid, signal.SIGKILL)
        for thread in self._threads:
            thread.join()
        self._transport.close()


def _each_line(stream: IO[bytes], handle: Callable[[str], None]) -> None:
    with stream:
        for line in stream:
            handle(line.decode(errors="replace").rstrip())
