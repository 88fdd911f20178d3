"""The process in which a node's plug-in reads its sensor.

A driver may hang, crash or hold Python's lock, and none of that may reach the node. Each line on
standard input is JSON: first the `Task`, and then a tick to read. Each tick gets an `Answer`.
"""

import json
import os
import queue
import signal
import sys
import threading
import time
from typing import IO, NamedTuple

import numpy as np

from dsst_agents.core.plugins import load_plugin
from dsst_agents.errors import InputError


class Task(NamedTuple):
    plugin: str
    folders: list[str]
    path: list[str]  # the node's `sys.path`
    node: int  # from 1


class Answer(NamedTuple):
    """The first answer says only whether the plug-in has loaded."""

    called: float  # the time
    values: list[float] | None
    error: str | None


def _follow(lines: IO[bytes], ticks: "queue.SimpleQueue[int]") -> None:
    """End the process with the node, even while the plug-in hangs."""
    for line in lines:
        ticks.put(int(line))
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the node, which then ends this
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the plug-in prints goes to the node's log
    task, ticks = Task(*json.loads(requests.readline())), queue.SimpleQueue[int]()
    sys.path[:] = task.path
    threading.Thread(target=_follow, args=(requests, ticks), daemon=True).start()

    def answer(called: float, values: list[float] | None, error: str | None) -> None:
        sys.stdout.flush()
        print(json.dumps(Answer(called, values, error)), file=answers, flush=True)

    try:
        read = load_plugin(task.plugin, task.folders)
    except InputError as error:
        return answer(0.0, None, str(error))
    answer(0.0, None, None)
    while True:
        tick, called = ticks.get(), time.time()
        try:
            result = read(task.node, tick)
            values = None if result is None else np.asarray(result, float).ravel().tolist()
        except Exception as error:
            answer(called, None, f"{type(error).__name__}: {error}")
        else:
            answer(called, values, None)


if __name__ == "__main__":
    main()
