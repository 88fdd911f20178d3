"""The supervisor, through which `dsst run` controls the processes of a run."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol import life, requests
from dsst_agents.protocol.events import Event, Origin, at_tick
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR, node_index, role_name
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.protocol.status import Processes
from dsst_agents.runtime.asking import NO_PLANT, Answerer, Asker, NoAnswer
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.plant.journal import Entry, Journal
from dsst_agents.runtime.plant.place import SharedTick
from dsst_agents.runtime.transport import Server, Transport
from dsst_agents.scenario import Scenario, parse_event
from launcher.display.wording import listing
from launcher.local.messages import (
    DONE,
    FORK,
    Command,
    StateChange,
    describe_signal,
    python,
    to_line,
)

_FORKS = sys.platform == "linux"  # the fork server's docstring says why only Linux forks
_FORK_SERVER = "the fork server"


class _TickByClock:
    """The number of ticks that nodes without a plant have worked, counted from `first`."""

    def __init__(self, schedule: Schedule, first: int) -> None:
        self._schedule, self._first = schedule, first
        self._stopped: float | None = None

    def get(self) -> int:
        tick, end = self._schedule.nearest(self._stopped or time.time()), self._schedule.end
        return max(0, min(tick, tick if end is None else end) - self._first)

    @property
    def end(self) -> int | None:
        return ticks if (ticks := self.get()) + self._first == self._schedule.end else None

    def stop(self) -> None:
        self._stopped = time.time()


class Supervisor:
    """Keeps the state of each process, and answers requests to kill, restart or pause it.

    The fork server does the actual starting and signalling. `sockets` has each role's listening
    descriptors. They stay open here, so a role keeps its port across a restart.

    Nodes that read their own sensors have no plant. Their tick `first` is then the recording's 0.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        epoch: int,
        sockets: dict[str, dict[str, int]],
        first: int = 0,
    ) -> None:
        self._scenario = scenario
        self._transport = Transport(role := load_role(folder / SUPERVISOR))
        self._server = Server(self._transport, sockets.pop(SUPERVISOR)["fd"])
        self._asker = Asker(self._transport)
        self.processes: Processes = {name: {"pid": None, "state": "starting"} for name in sockets}
        self.messages: queue.SimpleQueue[str] = queue.SimpleQueue()  # what the processes print
        self.failed: dict[str, tuple[int, str | None]] = {}  # by role: the tick, and the signal
        self.events: list[Entry] = []  # all of the run's, once it is over
        self._end: int | None = None
        self.stop_wanted = False
        self._journal = Journal(folder / (PLANT if PLANT in sockets else SUPERVISOR), epoch)
        self._tick: SharedTick | _TickByClock
        if PLANT in sockets:
            self._tick = SharedTick(folder / PLANT)
        else:
            self._tick = _TickByClock(Schedule(*role.settings["schedule"]), first)
        self._untold: queue.SimpleQueue[Entry] = queue.SimpleQueue()  # for the monitor
        self._errors: dict[str, str] = {}  # the last that each role has printed under its name
        self._done = threading.Semaphore(0)
        self._closing = False
        (folder / "sockets.json").write_text(json.dumps(sockets))
        self._fork_server = subprocess.Popen(
            python("launcher.local.forkserver", str(folder), *[FORK] * _FORKS),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=[fd for own in sockets.values() for fd in own.values()],
            start_new_session=True,  # Ctrl-C reaches only the launcher, which stops them in order
        )
        self._threads = [
            threading.Thread(target=_each_line, args=(self._fork_server.stdout, self._on_line)),
            threading.Thread(target=_each_line, args=(self._fork_server.stderr, self._on_text)),
            threading.Thread(target=self._serve),
        ]
        for thread in self._threads:
            thread.start()

    def running(self, name: str) -> bool:
        return name in self.processes and self.processes[name]["state"] == "running"

    @property
    def alive(self) -> bool:
        return self._fork_server.poll() is None

    @property
    def tick(self) -> int:
        """The plant's next tick, which is the length of the run so far."""
        return self._tick.get()

    @property
    def end(self) -> int | None:
        """The run's length, once the plant or the clock has said that it is over."""
        return self._tick.end if isinstance(self._tick, _TickByClock) else self._end

    def failure(self) -> str | None:
        """Say which processes have failed, when and why."""
        causes = [
            f"{role} at tick {tick}: {crash or self._errors.get(role, 'it exited with an error')}"
            for role, (tick, crash) in self.failed.items()
        ]
        return f"{listing(list(self.failed))} failed ({listing(causes)})" if causes else None

    def _serve(self) -> None:
        answerer = Answerer()
        answerer.on(requests.GetProcesses, lambda _: self.processes)
        answerer.on(requests.Signal, lambda it: self._send(it.action, map(role_name, it.targets)))
        answerer.on(requests.ActWithoutPlant, self._act)
        answerer.on(requests.RunEnded, self._ended)
        with suppress(DsstError):
            self._send("restart", self.processes)
        while not self._closing:
            if received := self._server.receive(0.1):
                answerer.answer(self._server, received)
            while not self._untold.empty():
                self._tell_monitor(*self._untold.get())

    def _send(self, action: life.Action, names: Iterable[str]) -> None:
        assert self._fork_server.stdin is not None
        with suppress(OSError, ValueError):
            self._fork_server.stdin.write(to_line(Command(action, list(names))))
            self._fork_server.stdin.flush()
        while not self._done.acquire(timeout=0.2):
            if not self.alive:
                raise DsstError("the run has ended")

    def _on_line(self, line: str) -> None:
        if line == DONE:
            return self._done.release()
        change = StateChange(**json.loads(line))
        self.processes[change.role] = {"pid": change.pid, "state": change.state}
        if change.crash:
            self.messages.put(f"{change.role} crashed: {change.crash}")
        if change.crash or (change.state == "failed" and not self._closing):
            self.failed.setdefault(change.role, (self.tick, change.crash))
        # The plant records the deaths of nodes, at the tick when it notices them.
        node = node_index(change.role)
        noticed = node is not None and PLANT in self.processes
        if change.unasked and not (noticed or self._closing) and self.end is None:
            self._record({"kill": [change.role if node is None else node + 1]}, "observed")

    def _on_text(self, line: str) -> None:
        role, _, error = line.partition(": ")
        if role in self.processes:
            self._errors[role] = error
        self.messages.put(line)

    def _ended(self, request: requests.RunEnded) -> None:
        # Resuming does no harm to one that runs, and wakes one that was stopped from outside.
        alive = self.processes[MONITOR]["state"] in life.ALIVE
        self._send("resume" if alive else "restart", [MONITOR])
        self._end = request.ticks

    def _act(self, request: requests.ActWithoutPlant) -> requests.Outcome:
        """Carry out an event that the plant cannot, because it is down or is itself the target."""
        if not isinstance(request.event, dict):
            raise InputError("a live action is one event")
        event = parse_event(request.event, self._scenario)
        action = life.process_action(event)
        names = [role_name(who) for who in event[action]] if action else []
        if PLANT not in self.processes and (PLANT in names or not (action or "stop" in event)):
            raise InputError(NO_PLANT)
        states = {name: self.processes[name]["state"] for name in names}
        why_no_change = None
        if action:
            for name, state in states.items():
                life.permitted(name, state, action)
            why_no_change = life.why_no_change(action, states)
        plant = self.processes[PLANT]["state"] if PLANT in self.processes else "exited"
        if plant in ("starting", "running") and PLANT not in names:
            return requests.Outcome(None, False, why_no_change)
        if action == "resume":  # the tick is read while the plant stands still
            tick = self._record(event, "live")
            self._send(action, names)
            return requests.Outcome(tick, True, why_no_change)
        if action:
            self._send(action, names)
            return requests.Outcome(self._record(event, "live"), True, why_no_change)
        if "stop" in event:
            self.stop_wanted = True
            return requests.Outcome(tick=None, done=True)
        raise InputError(f"the plant is {plant}; first `dsst {life.revival(plant)} plant`")

    def _record(self, event: Event, origin: Origin) -> int:
        """Give an event that did not pass through the plant its tick, and return that."""
        event = at_tick(self.tick, event)
        self._journal.add_without_plant(event, origin)
        self._untold.put((event, origin))
        return event["at"]

    def _tell_monitor(self, event: Event, origin: Origin) -> None:
        """A monitor that misses this gets it from the plant, which repeats the journal to it."""
        if self.running(MONITOR):
            with suppress(NoAnswer):
                self._asker.ask(requests.RecordEvent(event, origin), timeout=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        if isinstance(self._tick, _TickByClock):
            self._tick.stop()
        self.events = self._journal.everything()  # the fork server removes the folder
        assert self._fork_server.stdin is not None
        with suppress(OSError):
            self._fork_server.stdin.close()  # it ends its children, and then itself
        if code := self._fork_server.wait():
            crash = describe_signal(-code) if code < 0 else None
            self.failed[_FORK_SERVER] = self.tick, crash
            if crash:
                self.messages.put(f"{_FORK_SERVER} died: {crash}")
            with suppress(OSError):  # only Linux ends its children with it
                os.killpg(self._fork_server.pid, signal.SIGKILL)
        for thread in self._threads:
            thread.join()
        self._transport.close()


def _each_line(stream: IO[bytes], handle: Callable[[str], None]) -> None:
    with stream:
        for line in stream:
            handle(line.decode(errors="replace").rstrip())
