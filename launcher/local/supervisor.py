"""The launcher's hold on a local run's processes, and its answers to those who ask about them."""

import json
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

from dsst_agents.engine.stage import process_action
from dsst_agents.errors import DsstError, InputError
from dsst_agents.runtime.requests import Asker, NoAnswer, answer
from dsst_agents.runtime.roles import MONITOR, PLANT, SUPERVISOR, load_role, role_name
from dsst_agents.runtime.transport import Server, Transport
from dsst_agents.scenario import Event, Scenario, parse_event


class Supervisor:
    """`sockets` are the listening descriptors by role; holding them keeps a role's port its own."""

    def __init__(
        self, folder: Path, scenario: Scenario, sockets: dict[str, dict[str, int]]
    ) -> None:
        self._scenario = scenario
        self._transport = Transport(load_role(folder / SUPERVISOR))
        self._server = Server(self._transport, sockets.pop(SUPERVISOR)["fd"])
        self._asker = Asker(self._transport)
        self.processes: dict[str, dict[str, Any]] = {
            name: {"pid": None, "state": "starting"} for name in sockets
        }
        self.messages: queue.SimpleQueue[str] = queue.SimpleQueue()  # what the processes print
        self.unrecorded: list[tuple[Event, str]] = []  # events that found no monitor
        self.failed: list[str] = []
        self.end: int | None = None  # the run's length, once the plant has said it
        self.stop_wanted = False
        self._deaths: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._obeyed = threading.Semaphore(0)
        self._closing = False
        (folder / "sockets.json").write_text(json.dumps(sockets))
        self._parent = subprocess.Popen(
            [sys.executable, "-P", "-m", "launcher.local.forkserver", str(folder)],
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
        handlers = {
            "processes": lambda _: self.processes,
            "signal": lambda order: self._order(order[0], map(role_name, order[1])),
            "act": self._act,
            "ended": lambda tick: setattr(self, "end", tick),
        }
        with suppress(DsstError):
            self._order("restart", self.processes)
        while not self._closing:
            if received := self._server.receive(0.1):
                answer(self._server, *received[1:], handlers)
            while not self._deaths.empty():
                self._record({"kill": [self._deaths.get()]}, "observed")

    def _order(self, action: str, names: Iterable[str]) -> None:
        assert self._parent.stdin is not None
        with suppress(OSError, ValueError):
            self._parent.stdin.write(json.dumps([action, list(names)]).encode() + b"\n")
            self._parent.stdin.flush()
        while not self._obeyed.acquire(timeout=0.2):
            if not self.alive:
                raise DsstError("the run has ended")

    def _news(self, line: str) -> None:
        news = json.loads(line)
        if "done" in news:
            return self._obeyed.release()
        name, state = news["name"], news["state"]
        self.processes[name] = {"pid": news["pid"], "state": state}
        if state == "failed" and not self._closing:
            self.failed.append(name)
        # The plant records the deaths of nodes, at the tick when it notices them.
        gone = "unasked" in news and name in (PLANT, MONITOR) and state != "failed"
        if gone and not self._closing and self.end is None:
            self._deaths.put(name)

    def _act(self, raw: Any) -> tuple[int | None, bool]:
        """Do what the plant cannot: returns the tick, and False if the plant is to be asked."""
        if not isinstance(raw, dict):
            raise InputError("a live action is one event")
        event = parse_event(raw, self._scenario)
        action = process_action(event)
        names = [role_name(who) for who in event[action]] if action else []
        for name in names:
            if action in ("pause", "resume") and self.processes[name]["pid"] is None:
                raise InputError(f"{name} is dead; bring it back with `dsst restart`")
        if self.processes[PLANT]["state"] in ("starting", "running") and PLANT not in names:
            return None, False
        if action:
            tick = self._record(event, "live")
            self._order(action, names)
            return tick, True
        if "stop" in event:
            self.stop_wanted = True
            return None, True
        state = self.processes[PLANT]["state"]
        cure = "resume" if state == "paused" else "restart"
        raise InputError(f"the plant is {state}; first `dsst {cure} plant`")

    def _record(self, event: Event, origin: str) -> int | None:
        if self.running(MONITOR):
            with suppress(NoAnswer):
                return self._asker.ask(MONITOR, "event", [event, origin], timeout=2)
        self.unrecorded.append((event, origin))
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        assert self._parent.stdin is not None
        with suppress(OSError):
            self._parent.stdin.close()  # it ends its children, and then itself
        self._parent.wait()
        for thread in self._threads:
            thread.join()
        self._transport.close()


def _each_line(stream: IO[bytes], handle: Callable[[str], None]) -> None:
    with stream:
        for line in stream:
            handle(line.decode(errors="replace").rstrip())
