"""A scenario that takes no time, and an estimator that misbehaves on request."""

import csv
import json
import subprocess
from contextlib import contextmanager, suppress

import psutil

from tests.plants import document
from tests.processes.conftest import DSST, wait_for

PLANT = {"x0": [1], "noise": {"measurement": 0.01, "process": 0.001}}
TINY = document([[1]], [[1]] * 3, 1, "complete", ticks=30, plant=PLANT)

# Each run leaves a file with its process's id, and does what the option `act` says if the file of
# that name exists.
MOODY = """
import os, signal, sys, time
from pathlib import Path
from dsst_agents.plugin import Estimator

class Moody(Estimator):
    options = {"act": "", "folder": ""}

    def exchange(self, tick, phase, samples, heard):
        self.x = samples[tick]
        act, folder = self.model.options["act"], Path(self.model.options["folder"])
        if (tick, self.node) == (10, 1):
            with (folder / "started").open("a") as file:
                print(act, os.getpid(), file=file)
            while act == "wait" and (folder / act).exists():
                time.sleep(0.01)
            if (folder / act).is_file():
                {"raise": lambda: 1 / 0, "exit": sys.exit, "crash": lambda: os._exit(3)}[act]()

    def estimate(self):
        return self.x
"""


def moody(folder, *acts):
    """Write the scenario, and return its path."""
    (folder / "moody.py").write_text(MOODY)
    for name in (*acts, "started"):
        (folder / name).touch()
    estimator = {"tracker": "moody:Moody", "options": {"folder": str(folder)}}
    (path := folder / "moody.yaml").write_text(json.dumps(TINY | {"estimator": estimator}))
    return path


def started(folder):
    """The act and the process of each run so far."""
    lines = (folder / "started").read_text().splitlines()
    return [(act, int(pid)) for act, pid in map(str.split, lines)]


def waiting_process(folder):
    return psutil.Process(wait_for(lambda: dict(started(folder)).get("wait"), "the slow case"))


def read(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def command(folder, *words):
    """Start `dsst` in a process group of its own, as a terminal does."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = [*DSST, *map(str, words)]
    with subprocess.Popen(words, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()
