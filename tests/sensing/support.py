"""A known signal, a real broker, and nodes that read their own sensors as processes on loopback."""

import itertools
import json
import math
import os
import shutil
import socket
import subprocess
import threading
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pytest

from tests.deploy.hands import command
from tests.deploy.support import DSST, free_ports, until

DT, TURN, NOISE = 0.1, 0.05, 0.01  # seconds and radians a tick, and each sensor's noise
LABELS = ["north", "east", "south", "west", "roof"]
NODES = range(1, 6)
SEEN = np.arange(5) * np.pi / 5
C = np.c_[np.cos(SEEN), np.sin(SEEN)]
SKEW = DT / 8  # the default on a ring of five
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")

# It reads the signal at the true time of its call, whatever the node's clock shows.
PLUGIN = f"""
import math, random, time
def read(node, tick):
    angle = {TURN / DT} * time.time_ns() / 1e9 - (node - 1) * math.pi / 5
    return math.cos(angle) + random.Random(tick * 5 + node).gauss(0, {NOISE})
"""
# A process's clock is ahead by the seconds in a file, which the test can change at any time.
SHIFTED_CLOCK = """
import mmap, os, time
with open(os.environ["CLOCK_FILE"], "rb") as file:
    shift = memoryview(mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)).cast("d")
time.time = lambda: time.time_ns() / 1e9 + shift[0]
"""


def state(moment):
    angle = TURN / DT * moment
    return np.array([np.cos(angle), np.sin(angle)])


def oscillator(source, turn=TURN, **more):
    plant = {
        "dt": DT,
        "A": [[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]],
        "C": C.tolist(),
        "x0": [1, 0],
        "noise": {"measurement": NOISE},
        "source": source,
    }
    document = {
        "name": "site",
        "network": {"graph": "ring", "labels": LABELS},
        "security": {"max_attacked": 1},
    }
    return document | more | {"plant": plant | more.get("plant", {})}


def moment_of(line):
    return datetime.fromisoformat(line["time"]).timestamp()


def assert_right(lines, least=1, shift=0.0):
    """Every line that says `tracking` is within its bounds, which are far below the state."""
    tracking = [line for line in lines if line["status"] == "tracking"]
    assert len(tracking) >= least
    for line in tracking:
        error = abs(line["estimate"] - state(moment_of(line) - shift))
        assert np.linalg.norm(error) <= line["bound"], line
        assert (error <= line["state_bound"]).all(), line
    assert not tracking or np.median([line["bound"] for line in tracking]) < 0.3


def require_mosquitto():
    if not MOSQUITTO:
        missing = "no Mosquitto: run `bash .ci/mosquitto`, or `brew install mosquitto` on macOS"
        (pytest.fail if os.environ.get("DSST_REQUIRE_MOSQUITTO") else pytest.skip)(missing)


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true", scheme="mqtt"):
        require_mosquitto()
        (self.port,), self.process = free_ports(1), None
        self.url = f"{scheme}://localhost:{self.port}"
        self._config = folder / "mosquitto.conf"
        # As root it would change to a user who cannot read the test's files.
        user = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(f"{user}listener {self.port} 127.0.0.1\n{settings}\n")

    def start(self):
        self.process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=subprocess.DEVNULL)
        until(self._listens)

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()


class Client:
    """Another party at the broker. `received` has what comes on `topic`."""

    def __init__(self, broker, topic=None):
        self.received, self._subscribed = [], threading.Event()
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topic or "nothing")
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _, __, message: self.received.append(message)
        client.reconnect_delay_set(0.1, 0.1)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        assert self._subscribed.wait(30)

    def publish(self, topic, payload, qos=1, retain=False):
        self.paho.publish(topic, payload, qos, retain).wait_for_publish(30)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.paho.disconnect()
        self.paho.loop_stop()


class Sensors(threading.Thread):
    """Five sensors of the signal, which are in step neither with the ticks nor with each other."""

    def __init__(self, send):
        super().__init__(daemon=True)
        self.bias, self._send, self._ended = np.zeros(5), send, threading.Event()

    def run(self):
        rng = np.random.default_rng(0)
        for k in itertools.cycle(range(5)):
            if self._ended.wait(0.18 * DT):
                return
            now = time.time()
            value = C[k] @ state(now) + self.bias[k] + NOISE * rng.standard_normal()
            self._send(k + 1, json.dumps({"value": value, "time": now}))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self._ended.set()
        self.join()


class Site:
    """What `dsst deploy` writes for five nodes. Each node's output and log go to files."""

    def __init__(self, home, document, monitor=False):
        self.home, self.folder, self.processes = home, home / "site", {}
        if not (home / "sensors.py").exists():
            (home / "sensors.py").write_text(PLUGIN)
        (home / "clock").mkdir()
        (home / "clock/sitecustomize.py").write_text(SHIFTED_CLOCK)
        (home / "site.yaml").write_text(json.dumps(document))
        roles = [f"node-{k}" for k in NODES] + ["monitor"] * monitor
        *ports, self.web_port = free_ports(len(roles) + 1)
        self._ports = dict(zip([*NODES, "monitor"], ports, strict=False))
        lines = (f"{role} 127.0.0.1:{port}\n" for role, port in zip(roles, ports, strict=True))
        (home / "addresses").write_text("".join(lines))
        arguments = home / "site.yaml", home / "addresses", "-o", self.folder
        self.said = command("deploy", *arguments, "--web-port", self.web_port)
        for who in *NODES, "monitor":
            self._file(who, "clock").write_bytes(bytes(8))

    def _file(self, who, kind):
        return self.home / f"{who}.{kind}"

    def set_clock(self, who, shift):
        with self._file(who, "clock").open("r+b") as file:
            file.write(np.float64(shift).tobytes())

    def start(self, *roles, stdin=subprocess.DEVNULL):
        for who in roles:
            kind, name = ("monitor", who) if who == "monitor" else ("node", f"node-{who}")
            path = os.pathsep.join([str(self.home / "clock"), str(Path(__file__).parents[2])])
            env = os.environ | {"PYTHONPATH": path, "CLOCK_FILE": str(self._file(who, "clock"))}
            with self._file(who, "out").open("a") as out, self._file(who, "log").open("a") as log:
                self.processes[who] = subprocess.Popen(
                    [*DSST, kind, self.folder / name],
                    cwd=self.home,
                    env=env,
                    stdin=stdin,
                    stdout=out,
                    stderr=log,
                )

    def kill(self, *roles):
        for who in roles:
            self.processes[who].kill()
        for who in roles:
            self.processes[who].wait()

    def listens(self, who):
        assert self.processes[who].poll() is None, self.log(who)
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self._ports[who])) == 0

    def lines(self, node):
        return [json.loads(line) for line in self._file(node, "out").read_text().split("\n")[:-1]]

    def log(self, who):
        return self._file(who, "log").read_text()

    def wait(self, accept, nodes=NODES, ticks=1):
        """Wait until these nodes have each written so many new lines in a row that are accepted."""
        before = {node: len(self.lines(node)) for node in nodes}

        def newest():
            for node in nodes:
                assert self.processes[node].poll() is None, self.log(node)
            return [self.lines(node)[before[node] :][-ticks:] for node in nodes]

        def accepted(found):
            return all(len(own) == ticks and all(map(accept, own)) for own in found)

        return [own[-1] for own in until(newest, accepted, every=0.2)]

    def wait_tracking(self, suspects=(), nodes=NODES, ticks=1):
        expected = "tracking", list(suspects)
        return self.wait(lambda line: (line["status"], line["suspects"]) == expected, nodes, ticks)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill(*self.processes)
