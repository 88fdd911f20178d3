"""Real processes: the cost of a tick against bare ZeroMQ, deadlines, memory and start-up."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, table
from dsst_agents.scenario import scenario_to_dict


class Launched:
    def __init__(self, folder: Path, process: "subprocess.Popen[bytes]") -> None:
        self.recording, self.process = folder / "run", process
        self.began = time.monotonic()
        while True:
            try:
                self.connection = dsst.connect(self.recording)
                return
            except dsst.InputError:
                if process.poll() is not None:
                    raise
                time.sleep(0.05)

    def reach(self, tick: int, node: int = 1, every: float = 0.25) -> int:
        while (now := self.connection.estimate(node, timeout=120).tick) < tick:
            time.sleep(every)
        return now

    def everyone(self) -> list[Any]:
        launcher = psutil.Process(self.process.pid)
        return [launcher, *launcher.children(recursive=True)]

    def cpu(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.everyone())

    def finish(self) -> dict[str, Any]:
        self.connection.act(stop=True)
        self.connection.close()
        return json.loads(self.process.communicate()[0])


@contextmanager
def launched(document: dict[str, Any], clock: str) -> Iterator[Launched]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "scenario.json").write_text(json.dumps(document))
        command = [sys.executable, "-m", "launcher.main", "run", str(folder / "scenario.json")]
        command += ["--clock", clock, "--out", str(folder / "run"), "--json"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            try:
                yield Launched(folder, process)
            finally:
                process.terminate()


def _secure_tick() -> float:
    with launched(field(32, 10, 2, "ring", 10**6), "lockstep") as run:
        first, before = run.reach(300), run.cpu()
        last, after = run.reach(first + 2000), run.cpu()
        assert run.finish()["ok"]
    return (after - before) / (last - first) / 32


def tick_cost() -> None:
    """Alternates the two, so that a busy machine slows both alike."""
    command = [sys.executable, "-m", "benchmarks.bare_ring", "32", "3000"]
    pairs = [(float(subprocess.check_output(command)), _secure_tick()) for _ in range(3)]
    bare, secure = (statistics.median(each) * 1e6 for each in zip(*pairs, strict=True))
    header = ["bare ring, µs", "dsst, µs", "ratio", "target"]
    table("CPU per node-tick on a ring of 32", header, [[bare, secure, secure / bare, 4]])


def real_time() -> None:
    rows = []
    for p, rate, seconds in (
        (100, 50, 10),
        (250, 10, 15),
        (20, 50, 20),
        (100, 10, 30),
        (250, 4, 40),
    ):
        with launched(field(p, 10, 2, DEGREE_4, 10**6, 1 / rate), "realtime") as run:
            run.connection.estimate(p, timeout=120)
            started, before = time.monotonic() - run.began, run.cpu()
            run.reach(rate * seconds, every=1.0)
            load = (run.cpu() - before) / (time.monotonic() - run.began - started)
            nodes = [each for each in run.everyone() if each.name().startswith("dsst-node")]
            pss = max(node.memory_full_info().pss for node in nodes) / 2**20
            summary = run.finish()
        missed = f"{summary['missed_deadlines']['share']:.2%}"
        rows.append([p, rate, missed, load, pss, started, "yes" if summary["ok"] else "no"])
    header = ["nodes", "Hz", "missed", "cores used", "largest PSS, MiB", "start, s", "tracking"]
    table("Real time, degree 4 (targets: 1%, 15 MiB, 100 nodes in 5 s)", header, rows)


def long_run() -> None:
    grid = dsst.load_scenario("ieee14")
    document = {**scenario_to_dict(grid), "ticks": 10**6}
    marks, sizes = (10_000, 50_000, 100_000), []
    with launched(document, "lockstep") as run:
        for mark in marks:
            run.reach(mark, every=1.0)
            status = run.connection.status()
            groups: list[list[int | None]] = [
                [node["pid"] for node in status["nodes"]],
                [run.process.pid],
            ]
            groups += [[status["plant"]["pid"]], [status["monitor"]["pid"]]]
            sizes.append(
                [max(psutil.Process(k).memory_info().rss for k in g) / 2**20 for g in groups]
            )
        run.finish()
        recorded = dsst.open_recording(run.recording)
    size = (recorded.x**2).sum(axis=1) ** 0.5
    errors = [
        float((recorded.error.max(axis=1) / size)[mark - 1000 : mark].max()) for mark in marks
    ]
    rows = [[mark, *row, error] for mark, row, error in zip(marks, sizes, errors, strict=True)]
    header = ["tick", "largest node", "launcher", "plant", "monitor", "worst relative error"]
    table("Resident memory in MiB over a long run of ieee14", header, rows)
