"""What the deployment tests share."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parents[2]
DSST = [sys.executable, "-P", "-m", "launcher.main"]

# A rotation that each of four sensors sees, on a ring: 1-2, 2-3, 3-4 and 4-1.
RING = {
    "name": "ring",
    "seed": 918273645,
    "plant": {
        "dt": 0.05,
        "A": [[0.8, 0.6], [-0.6, 0.8]],
        "C": [[1, 0], [0, 1], [1, 1], [1, -2]],
        "x0": [1.2345678, -0.87654321],
    },
    "network": {"graph": "ring"},
    "security": {"max_attacked": 1},
}
ROLES = ["plant", "monitor", "node-1", "node-2", "node-3", "node-4"]


def write_scenario(folder, **changes):
    path = folder / "ring.yaml"
    path.write_text(json.dumps(RING | changes))
    return path


def run(*command, code=0, timeout=240, **options):
    """Run a command that must exit with `code`, unless that is None."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options
    )
    assert code in (None, done.returncode), f"{command}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done


def dsst(*arguments, **options):
    return run(*DSST, *arguments, **options)


def until(probe, accept=bool, timeout=60, every=0.05):
    """The first value of `probe` that is accepted."""
    deadline = time.monotonic() + timeout
    while not accept(value := probe()):
        assert time.monotonic() < deadline, f"still, after {timeout} s: {str(value)[:4000]}"
        time.sleep(every)
    return value


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [sock.getsockname()[1] for sock in held]


def tracking(status, down=(), suspects=None, below=1e-3):
    """Whether those nodes are down, and all others track within a bound that is `below` this."""
    return all(
        node["status"] == "down"
        if node["id"] in down
        else node["status"] == "tracking"
        and node["error"] is not None
        and node["error"] <= node["bound"] < below
        and suspects in (None, node["suspects"])
        for node in status["nodes"]
    )


def write_with_plugins(folder, **changes):
    """The ring, with C in a file, and a tracker and an attack of the user's."""
    (folder / "C.csv").write_text("1,0\n0,1\n1,1\n1,-2\n")
    (folder / "mytracker.py").write_text(
        "from dsst_agents.estimators.window.recursion import PaperTracker\n"
        "class Tracker(PaperTracker):\n    pass\n"
    )
    (folder / "myattack.py").write_text(
        "from offsets import OFFSET\n"
        "def shift(target):\n    return lambda k, honest: honest + OFFSET\n"
    )
    (folder / "offsets.py").write_text("OFFSET = 7.0\n")
    (folder / "unrelated.py").write_text("PASSWORD = 1\n")
    return write_scenario(
        folder,
        plant=RING["plant"] | {"C": "C.csv"},
        estimator={"tracker": "mytracker:Tracker"},
        events=[{"at": 20, "spoof": [2], "attack": "myattack:shift"}],
        **changes,
    )
