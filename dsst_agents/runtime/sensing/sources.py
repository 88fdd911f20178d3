"""The three sources of a node's readings. Each runs beside the node, so none can delay a tick."""

import json
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Protocol

from dsst_agents.protocol.sensing import LATEST, Schedule, SourceSettings
from dsst_agents.runtime.sensing import worker
from dsst_agents.runtime.sensing.payloads import LONGEST, Payloads, numbers
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.runtime.sensing.readings import Readings

_LEAST_PATIENCE = 10.0  # seconds for a call to return, however short the ticks are
_LOADING = 120.0  # seconds for a plug-in's imports, on a small computer
_RETRY = 1.0  # seconds before a plug-in's process is started again
_LONGEST_SLEEP = 0.1  # seconds, so that a step of the clock is soon followed


class Source(Protocol):
    def close(self) -> None: ...


def open_source(
    settings: SourceSettings, node: int, schedule: Schedule, readings: Readings, problems: Problems
) -> Source:
    """Begin to put the readings of `node`, counted from 1, into `readings`."""
    if "plugin" in settings:
        return PluginSource(settings, node, schedule, readings, problems)
    payloads = Payloads(settings, readings, problems)
    if "mqtt" not in settings:
        return StandardInput(payloads, readings, problems)
    from dsst_agents.runtime.sensing.mqtt import Broker

    return Broker(settings["mqtt"], problems, payloads.topics, payloads.take)


class StandardInput:
    """Takes each line as a payload."""

    def __init__(self, payloads: Payloads, readings: Readings, problems: Problems) -> None:
        self._payloads, self._problems = payloads, problems
        readings.doubt(since=0.0)  # lines have piled up while the process started
        threading.Thread(target=self._follow, daemon=True).start()

    def _follow(self) -> None:
        # Python could not exit while this thread waits on `sys.stdin` itself.
        with suppress(OSError), open(0, "rb", closefd=False) as lines:
            whole = True  # the last piece ended its line
            while line := lines.readline(LONGEST + 1):
                if whole and line.strip():
                    self._payloads.take(line)
                else:
                    self._payloads.keep_pace(len(line))
                whole = line.endswith(b"\n")
        self._problems.begin("source", "its standard input has ended, so it only relays")

    def close(self) -> None:
        pass


class PluginSource:
    """Calls `read(node, tick)` at each tick's time, in a process that is replaced if it fails."""

    def __init__(
        self,
        settings: SourceSettings,
        node: int,
        schedule: Schedule,
        readings: Readings,
        problems: Problems,
    ) -> None:
        self._task = worker.Task(settings["plugin"], settings["plugin_path"], sys.path, node)
        self._count, self._jitter = len(settings["channels"]), settings["jitter"]
        self._schedule, self._readings, self._problems = schedule, readings, problems
        self._patience = max(_LEAST_PATIENCE, LATEST * schedule.period)
        self._closed = threading.Event()
        self._deadline: float | None = None  # of the answer that is awaited
        self._process: subprocess.Popen[bytes] | None = None
        for job in (self._keep_running, self._watch):
            threading.Thread(target=job, daemon=True).start()

    def _keep_running(self) -> None:
        command, pipe = [sys.executable, "-P", "-m", worker.__name__], subprocess.PIPE
        while not self._closed.is_set():
            try:
                with subprocess.Popen(command, stdin=pipe, stdout=pipe) as self._process:
                    self._serve()
            except (OSError, EOFError):
                if not self._closed.is_set():
                    self._fail(f"has crashed, or not returned within {self._patience:.3g} s")
            self._closed.wait(_RETRY)

    def _watch(self) -> None:
        while not self._closed.wait(_RETRY):
            if self._process and (deadline := self._deadline) and time.monotonic() > deadline:
                self._process.kill()

    def _serve(self) -> None:
        if error := self._ask(self._task, _LOADING).error:
            return self._fail(f"does not load ({error})")
        schedule, tick = self._schedule, None
        while not self._closed.is_set():
            # A tick whose time passed during a slow call is left out, and never read afterwards.
            now = time.time()
            if tick is not None and schedule.nearest(now) == tick <= schedule.following(now) - 1:
                self._read(tick)
                tick = None
            else:
                tick = schedule.following(now)
                self._closed.wait(min(schedule.time_of(tick) - now, _LONGEST_SLEEP))

    def _read(self, tick: int) -> None:
        called, values, error = self._ask(tick, self._patience)
        if error:
            return self._fail(f"fails at tick {tick} ({error})")
        self._problems.end("source", f"the plug-in {self._task.plugin} works again")
        try:
            found = dict(enumerate(numbers(values, self._count)))
        except ValueError as fault:
            text = f"what {self._task.plugin} returned is unreadable ({fault})"
            return self._readings.skip("unreadable", text)
        if self._jitter and self._schedule.nearest(called) != tick:
            return self._readings.skip("mistimed", "the plug-in was called too late for its tick")
        self._readings.put(found, called if self._jitter else self._schedule.time_of(tick))

    def _ask(self, request: object, patience: float) -> worker.Answer:
        assert self._process and self._process.stdin and self._process.stdout
        self._deadline = time.monotonic() + patience
        try:
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()
            if not (line := self._process.stdout.readline()).endswith(b"\n"):
                raise EOFError
        finally:
            self._deadline = None
        return worker.Answer(*json.loads(line))

    def _fail(self, text: str) -> None:
        self._readings.count("failed")
        self._problems.begin("source", f"the plug-in {self._task.plugin} {text}")

    def close(self) -> None:
        self._closed.set()
        if self._process:
            self._process.kill()
