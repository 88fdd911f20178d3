"""Real processes: the cost of a tick against bare ZeroMQ, deadlines, memory and start-up."""

import itertools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, table, with_tracker
from dsst_agents.planning import make_plan
from dsst_agents.protocol.roles import Speed
from dsst_agents.scenario import scenario_to_dict
from dsst_agents.simulation import Simulation

_CHANGES = 60, 100  # the ticks of an attack and of a kill
_SETTLED = 25  # ticks; the first ones are slow while processes settle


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

    def nodes(self) -> list[Any]:
        return [each for each in self.everyone() if each.name().startswith("dsst-node")]

    def cpu_of_main_threads(self) -> float:
        threads = [(node.pid, thread) for node in self.nodes() for thread in node.threads()]
        return sum(each.user_time + each.system_time for pid, each in threads if each.id == pid)

    def finish(self) -> dict[str, Any]:
        self.connection.act(stop=True)
        self.connection.close()
        return json.loads(self.process.communicate()[0])


@contextmanager
def launched(document: dict[str, Any], clock: str, speed: Speed = 1) -> Iterator[Launched]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "scenario.json").write_text(json.dumps(document))
        command = [sys.executable, "-m", "launcher.main", "run", str(folder / "scenario.json")]
        command += ["--clock", clock, "--speed", str(speed), "--out", str(folder / "run"), "--json"]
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
        last, after = run.reach(first + 1000), run.cpu()
        assert run.finish()["ok"]
    return (after - before) / (last - first) / 32


def tick_cost() -> None:
    """Alternates the two, so that a busy machine slows both alike."""
    command = [sys.executable, "-m", "benchmarks.bare_ring", "32", "2000"]
    pairs = [(float(subprocess.check_output(command)), _secure_tick()) for _ in range(3)]
    bare, secure = (statistics.median(each) * 1e6 for each in zip(*pairs, strict=True))
    header = ["bare ring, µs", "dsst, µs", "ratio", "target"]
    table("CPU per node-tick on a ring of 32", header, [[bare, secure, secure / bare, 5]])


def _floor(p: int, rate: int, ticks: int) -> tuple[float, float]:
    command = [sys.executable, "-m", "benchmarks.floor", str(p), str(rate), str(ticks)]
    seconds, missed = map(float, subprocess.check_output(command).split())
    return seconds, missed


class _RealTick(NamedTuple):
    seconds: float  # of CPU for a node-tick, with every process counted
    main_share: float  # of that, in the nodes' main threads
    missed: float  # the share of deadlines


def _real_tick(document: dict[str, Any]) -> _RealTick:
    with launched(document, "realtime") as run:
        first, before, main_before = run.reach(130), run.cpu(), run.cpu_of_main_threads()
        last, after = run.reach(first + 150, every=1.0), run.cpu()
        main = run.cpu_of_main_threads() - main_before
        run.finish()
        missed = float(dsst.open_recording(run.recording).missed[first:last].mean())
    return _RealTick((after - before) / (last - first) / 20, main / (after - before), missed)


def real_time_cost() -> None:
    """Each is measured between two runs of the floor, since the machine's speed wanders."""
    networks = {
        "wifi, 10% of samples lost": ({"links": "wifi", "samples": {"loss": 0.1}}, 3),
        "perfect": ({}, 2.25),
    }
    cases = [("consensus", 2), ("kalman", 0), ("kalman", 2)]
    floor, rows = _floor(20, 50, 100)[0], []
    for (links, (network, target)), (tracker, spoofed) in itertools.product(
        networks.items(), cases
    ):
        document = with_tracker(field(20, 10, 2, DEGREE_4, 10**6), tracker)
        document["network"] |= network
        document["events"] = document["events"] if spoofed else []
        found = []
        for _ in range(3):
            tick, earlier = _real_tick(document), floor
            floor = _floor(20, 50, 100)[0]
            found.append((2 * tick.seconds / (earlier + floor), tick))
        ratio, (seconds, main_share, _) = sorted(found)[1]
        missed = statistics.mean(tick.missed for _, tick in found)
        times = round(seconds / ratio * 1e6), round(seconds * 1e6), ratio, target
        rows.append([links, tracker, spoofed, *times, f"{main_share:.0%}", f"{missed:.1%}"])
    header = ["links", "tracker", "spoofed", "floor, µs", "dsst, µs", "ratio", "target"]
    title = "CPU per node-tick in real time: 20 nodes of degree 4 at 50 Hz"
    table(title, [*header, "in the nodes' main threads", "missed"], rows)


def _signing(p: int, signed: bool, clock: str, spoofed: bool) -> tuple[float, float]:
    """Return the CPU seconds of a node-tick, and the bytes that a node sends in one."""
    document = with_tracker(field(p, 10, 2, DEGREE_4, 10**6), "kalman")
    document["security"]["signed"] = signed
    document["events"] = [event | {"at": 15} for event in document["events"] if spoofed]
    if clock == "simulate":
        plan = make_plan(dsst.load_scenario(document, {"ticks": 200}))
        began = time.process_time()
        simulated = dsst.Run(plan.meta("simulate"), Simulation(plan).chunks())
        seconds = (time.process_time() - began) / 200
        links: Any = simulated.summary()["links"]
    else:  # slowly enough that the signed network meets its deadlines too
        with launched(document, clock, speed=0.4) as run:
            first, before = run.reach(30), run.cpu()
            last, after = run.reach(first + 60, every=1.0), run.cpu()
            links = run.finish()["links"]
        seconds = (after - before) / (last - first)
    frame = sum(link["bytes"] for link in links) / sum(link["messages"] for link in links)
    return seconds / p, frame * len(links) / p


def signing_cost() -> None:
    """At 20 nodes, a row is the median of three pairs. Signatures weigh most without an attack."""
    rows = []
    cases = itertools.product([20], (True, False), ("realtime", "simulate"))
    for p, spoofed, clock in *cases, (100, False, "simulate"):
        pairs = [
            [_signing(p, signed, clock, spoofed) for signed in (False, True)]
            for _ in range(3 if p == 20 else 1)
        ]
        pairs.sort(key=lambda pair: pair[1][0] / pair[0][0])
        (plain, small), (signed, large) = pairs[len(pairs) // 2]
        times = plain * 1e6, signed * 1e6, signed / plain
        rows.append([p, 2 * spoofed, clock, *times, round(small), round(large)])
    header = ["nodes", "spoofed", "clock", "unsigned, µs", "signed, µs", "ratio"]
    title = "A node-tick of kalman on a graph of degree 4, with and without signatures"
    table(title, [*header, "bytes", "signed bytes"], rows)


def _in_real_time(document: dict[str, Any]) -> list[object]:
    with launched(document, "realtime") as run:
        run.connection.estimate(len(document["plant"]["C"]), timeout=120)
        started = time.monotonic() - run.began
        run.reach(_CHANGES[-1] + 30, every=1.0)
        pss = run.nodes()[0].memory_full_info().pss / 2**20
        run.finish()
        recorded = dsst.open_recording(run.recording)
    changing = max(int(recorded.missed[at : at + 30].sum()) for at in _CHANGES)
    missed = f"{recorded.missed[_SETTLED:].mean():.1%}"
    return [missed, changing, pss, started]


def deadlines() -> None:
    rows = []
    for tracker, p, rate, loss in (
        ("consensus", 50, 50, 0),
        ("consensus", 200, 10, 0),
        ("kalman", 20, 50, 0.1),
    ):
        document = with_tracker(field(p, 10, 2, DEGREE_4, 10**6, 1 / rate), tracker)
        document["events"][0]["at"] = _CHANGES[0]
        document["events"].append({"at": _CHANGES[1], "kill": [p - 1]})
        document["network"] |= {"samples": {"loss": loss}, "links": "wifi" if loss else "perfect"}
        name = f"{tracker}, wifi, {loss:.0%} of samples lost" if loss else tracker
        rows.append([name, p, rate, f"{_floor(p, rate, 100)[1]:.1%}", *_in_real_time(document)])
    header = ["tracker", "nodes", "Hz", "floor misses", "missed", "after a change"]
    table("Deadlines (target: under 1%)", [*header, "PSS, MiB", "start, s"], rows)


def long_run() -> None:
    grid = dsst.load_scenario("ieee14")
    document = {**scenario_to_dict(grid), "ticks": 10**6}
    marks, sizes = (5000, 20_000), []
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
