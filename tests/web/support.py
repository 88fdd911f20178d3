"""Real runs and monitors in their own processes, and plain HTTP to them."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
import zmq
from prometheus_client.parser import text_string_to_metric_families

from dsst_agents.core.packing import pack

ROOT = Path(__file__).parents[2]
PATIENCE = 120  # seconds; only a failure waits this long
NAME = '<img src=x onerror="document.title=1"> & <b>co</b>'
LABELS = ["<b>one</b>", '</script>"two"\\', "$\\frac{$", "", "", ""]
ANGLES = np.radians(30 * np.arange(6))
SCENARIO = {
    "name": NAME,
    "plant": {
        "dt": 0.05,
        "continuous": True,
        "A": [[0, 1], [-1, 0]],
        "C": np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]).tolist(),
        "x0": [1, 0],
    },
    "network": {"graph": {"kind": "ring", "degree": 4}, "labels": LABELS},
    "security": {"max_attacked": 1},
}


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Site:
    def __init__(self, url, process, folder):
        self.url, self.process, self.folder = url, process, folder
        self.base, _, self.token = url.partition("#token=")
        self.port = urlsplit(url).port

    def request(self, path, body=None, method=None, **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as link:
            link.request(method or ("GET" if body is None else "POST"), path, body, headers)
            response = link.getresponse()
            return Reply(response.status, response.headers, response.read())

    def get(self, path):
        reply = self.request(path)
        assert reply.status == 200, reply.body
        return reply.json

    def post(self, body, **headers):
        return self.request("/api/actions", body, Authorization=f"Bearer {self.token}", **headers)

    def act(self, **event):
        reply = self.post(json.dumps(event))
        assert reply.status == 200, reply.body
        return reply.json["tick"]

    def status(self):
        return self.get("/api/status")

    def node(self, number):
        return self.status()["nodes"][number - 1]

    def all_tracking(self):
        return all(node["status"] == "tracking" for node in self.status()["nodes"])


def gauges(site):
    """Each sample of /metrics, by its name without `dsst_` and then its labels' values."""
    return {
        (sample.name.removeprefix("dsst_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(site.request("/metrics").body.decode())
        for sample in family.samples
    }


def start(folder, *words):
    """`dsst`, with its registry of live runs in `folder`."""
    return subprocess.Popen(
        [sys.executable, "-m", "launcher.main", *map(str, words)],
        cwd=folder,
        env={**os.environ, "DSST_STATE_DIR": str(folder / "state")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def dsst(folder, *words):
    """The exit status and all that was printed."""
    with start(folder, *words) as process:
        output = process.stdout.read()
    return process.returncode, output


def write_scenario(folder, scenario=SCENARIO):
    (path := folder / "scenario.json").write_text(json.dumps(scenario))
    return path


@contextmanager
def ending(process):
    with process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.communicate(timeout=PATIENCE)
            finally:
                process.kill()


@contextmanager
def live_run(folder, *options, scenario=None):
    scenario = scenario or write_scenario(folder)
    with ending(start(folder, "run", scenario, "--out", "recording", *options)) as process:
        said = ""
        while not (found := re.search(r"Dashboard: (\S+)\n", said)):
            said += (line := process.stdout.readline())
            assert line, said
        yield Site(found[1], process, folder)


def write_monitor(folder, meta, **settings):
    """The folder of a monitor whose plant never comes."""
    public, secret = zmq.curve_keypair()
    role = {
        "format": 1,
        "name": "monitor",
        "keys": {"monitor": public.decode()},
        "addresses": {},
        "listen": "127.0.0.1:*",
        "admits": [],
        "settings": {"record": "runs", "web": {"listen": "127.0.0.1:0", "token": "t0ken"}},
    }
    role["settings"].update(settings)
    (folder / "role.json").write_text(json.dumps(role))
    (folder / "secret.key").touch(0o600)
    (folder / "secret.key").write_bytes(secret)
    (folder / "meta.json").write_text(json.dumps(meta))


@contextmanager
def replayed(folder, meta, chunks, **settings):
    """A monitor that has been sent `chunks`, and hears nothing more."""
    write_monitor(folder, meta, **settings)
    (folder / "chunks").write_bytes(pack(list(chunks)))
    command = [sys.executable, "-m", "tests.web.replay", folder]
    with ending(subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)) as process:
        url = process.stdout.readline().strip()
        assert url
        yield Site(url, process, folder)
