"""A node's estimates as lines of JSON, on standard output, in a file or at an MQTT broker."""

import json
import math
import os
import queue
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from dsst_agents.core.graphs import members
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.reports import REASON_TEXT, Report
from dsst_agents.protocol.sensing import OutputSettings
from dsst_agents.recording.measures import finite
from dsst_agents.runtime.sensing.problems import Problems

_WAITING = 1024  # lines that may wait for a slow reader or disk; further ones are dropped
_LAST_WORDS = 1.0  # seconds for those to be written at the end


def open_outputs(
    settings: OutputSettings, node: int, problems: Problems, stack: ExitStack
) -> list[Callable[[str], None]]:
    """Return a function for each place that takes a line. None of them ever waits."""
    writers = [LineWriter(1, "standard output", problems)] if settings.get("stdout") else []
    if path := settings.get("file"):
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}; see output.file") from None
        writers.append(LineWriter(fd, path, problems))
    for writer in writers:
        stack.callback(writer.close)
    outputs: list[Callable[[str], None]] = [writer.write for writer in writers]
    if "mqtt" in settings:
        from dsst_agents.runtime.sensing.mqtt import Broker

        down = json.dumps({"node": node, "label": settings["label"], "status": "down"})
        broker = Broker(settings["mqtt"], problems, will=(settings["topic"], down))
        stack.callback(broker.close)
        outputs.append(partial(broker.publish, settings["topic"]))
    return outputs


def described(report: Report, time: float) -> JsonObject:
    """Return a report as strict JSON can hold it. `time` is that of its tick."""
    known = all(map(math.isfinite, report.estimate))
    entries = [report.bound] * len(report.estimate)
    fields = {
        "time": datetime.fromtimestamp(time, UTC).isoformat(timespec="microseconds"),
        "tick": report.tick,
        "status": report.status.name.lower(),
        "reason": REASON_TEXT[report.reason],
        "estimate": _finite(report.estimate) if known else None,
        "bound": finite(report.bound),
        "state_bound": (
            _finite(entries if report.state_bound is None else report.state_bound)
            if known
            else None
        ),
        "suspects": [k + 1 for k in members(report.suspects)],
        "one_of": [k + 1 for k in members(report.one_of)],
        "premise": report.premise.name.lower(),
    }
    if report.input_estimate is not None and len(report.input_estimate):
        fields["input_estimate"] = _finite(report.input_estimate) if known else None
    return fields


def _finite(values: Iterable[float]) -> list[float | None]:
    return list(map(finite, values))


class LineWriter:
    """Writes lines in a thread of its own, each in one call, so that nodes can share a file."""

    def __init__(self, fd: int, name: str, problems: Problems) -> None:
        self._fd, self._name, self._problems = fd, name, problems
        self._lines: queue.Queue[bytes] = queue.Queue(_WAITING)
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def write(self, line: str) -> None:
        try:
            self._lines.put_nowait(line.encode() + b"\n")
        except queue.Full:
            self._problems.mention(self._name, f"{self._name} is too slow, so lines are dropped")

    def _follow(self) -> None:
        while data := self._lines.get():
            try:
                while data:
                    data = data[os.write(self._fd, data) :]
                self._problems.end(self._name, f"{self._name} is written again")
            except OSError as error:
                self._problems.begin(self._name, f"cannot write {self._name}: {error.strerror}")

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(b"")
            self._thread.join(_LAST_WORDS)
