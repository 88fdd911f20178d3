"""Nodes that read their own sensors: what their timing costs, and their memory over time."""

import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dsst_agents as dsst
from benchmarks.common import table
from benchmarks.mistimed import tracked
from dsst_agents.scenario import scenario_to_dict

_WEEK = 7 * 86_400  # seconds
_DSST = [sys.executable, "-m", "launcher.main"]


def _plant(A: Any, C: Any, x0: Any) -> dict[str, Any]:
    noise = {"measurement": 0.01, "process": 0.001}
    return {
        "plant": {"dt": 0.1, "A": A, "C": C, "x0": x0, "noise": noise},
        "network": {"graph": "ring"},
        "security": {"max_attacked": 1},
    }


def _oscillator(angle: float) -> dict[str, Any]:
    turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    seen = np.arange(5) * np.pi / 5
    return _plant(turn, np.c_[np.cos(seen), np.sin(seen)], [1, 0])


def timing_errors() -> None:
    """Every second sensor is read three quarters of a tick early, and the others as much late."""
    documents = {
        "random walk": _plant([[1]], [[1]] * 5, [1]),
        "oscillator, 0.02 rad a tick": _oscillator(0.02),
        "oscillator, 0.1 rad a tick": _oscillator(0.1),
        "oscillator, 0.3 rad a tick": _oscillator(0.3),
        "double integrator": _plant([[1, 0.1], [0, 1]], [[1, 0]] * 5, [1, 0]),
        "`quadruple-tank`": scenario_to_dict(dsst.load_scenario("quadruple-tank")),
    }
    rows = []
    for name, document in documents.items():

        def run(offset: float, document: dict[str, Any] = document, **timing: float) -> Any:
            source = {"stdin": True, "time": "time", **timing}
            changes = {"plant.source": source, "events": None, "ticks": None}
            scenario = dsst.load_scenario(document, changes)
            offsets = offset * (-1) ** np.arange(len(scenario.C))
            return tracked(scenario, lambda _: offsets, round(_WEEK / scenario.dt), 200)

        exact, ignored, allowed = run(0, skew=0, jitter=0), run(0.75, skew=0, jitter=0), run(0.75)
        rows.append(
            [
                name,
                float(np.median(exact.size)),
                float(np.nanmedian(exact.bound[100:])),
                f"{ignored.tracking[100:].mean():.0%}, {int(ignored.outside.sum())} outside",
                int(allowed.tracking.all(axis=1).argmax()),
                float(np.nanmedian(allowed.error[100:])),
                float(np.nanmedian(allowed.bound[100:])),
                int(allowed.outside.sum()),
            ]
        )
    header = ["plant", "state", "bound if punctual", "tracking if not allowed for"]
    table("Mistimed readings", [*header, "first tick", "error", "bound", "outside"], rows)


def sensing_memory() -> None:
    """Three node processes, a week into their run, with a plug-in and a file of JSON lines."""
    marks, period = (10_000, 35_000, 60_000, 85_000, 110_000), 0.003
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        home = Path(name)
        plugin = "import random\ndef read(node, tick):\n    return random.gauss(0, 0.01)\n"
        (home / "sensors.py").write_text(plugin)
        document = _plant([[0.99]], [[1]] * 3, [0]) | {"output": {"file": "{node}.jsonl"}}
        start = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(time.time() - _WEEK))
        document["plant"] |= {"dt": period, "start": start, "source": {"plugin": "sensors:read"}}
        (home / "site.yaml").write_text(json.dumps(document))
        with ExitStack() as held:
            ports = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
            lines = [
                f"node-{k} 127.0.0.1:{each.getsockname()[1]}" for k, each in enumerate(ports, 1)
            ]
        (home / "addresses").write_text("\n".join(lines))
        deploy = [*_DSST, "deploy", "site.yaml", "addresses", "-o", "site"]
        subprocess.run(deploy, cwd=home, check=True, capture_output=True)
        nodes = []
        for k in 1, 2, 3:
            command = [*_DSST, "node", f"site/node-{k}"]
            nodes.append(
                stack.enter_context(psutil.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
            )
            stack.callback(nodes[-1].kill)
        (home / "1.jsonl").touch()
        output = stack.enter_context((home / "1.jsonl").open("rb"))
        rows, ticks, tracking = [], 0, 0
        for mark in marks:
            while ticks < mark:
                time.sleep(1)
                assert all(node.poll() is None for node in nodes), "a node has exited"
                new = output.read()
                ticks, tracking = ticks + new.count(b"\n"), tracking + new.count(b'"tracking"')
            groups = nodes, [child for node in nodes for child in node.children()]
            sizes = [max(each.memory_info().rss for each in group) / 2**20 for group in groups]
            rows.append([ticks, *(f"{size:.2f}" for size in sizes), f"{tracking / ticks:.1%}"])
    header = ["ticks worked", "largest node", "largest plug-in process", "tracking so far"]
    table("Resident memory in MiB of nodes that read their own sensors", header, rows)
