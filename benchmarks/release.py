"""`simulate` side by side with the last release, which is taken from the git history."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import DEGREE_4, field, table, with_tracker

RELEASE = "49f3f21"
_ROOT = Path(__file__).parents[1]
_TURNS = 5  # of each version; the least time counts, since noise can only add to it
# It reads a scenario and its overrides from each line, and prints the CPU of a node-tick in µs.
_WORKER = """
import json, sys, time
import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.scenario import as_scenario
from dsst_agents.simulation import Simulation
for line in sys.stdin:
    source, links, ticks = json.loads(line)
    plan = make_plan(as_scenario(dsst.load_scenario(source, {"network.links": links}), ticks))
    began = time.process_time()
    list(Simulation(plan).chunks())
    print((time.process_time() - began) * 1e6 / plan.scenario.nodes / ticks, flush=True)
"""


def _worker(tree: str) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=tree,
        env=os.environ | {"PYTHONPATH": tree},
    )


def _time(worker: "subprocess.Popen[str]", case: object) -> float:
    assert worker.stdin and worker.stdout
    print(json.dumps(case), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def simulation() -> None:
    """The two versions take turns on each case."""
    cases: list[tuple[str, object, int, int]] = [
        (f"{tracker}, p = 100", with_tracker(field(100, 10, 2, DEGREE_4, 400), tracker), 400, 130)
        for tracker in ("consensus", "kalman")
    ]
    cases += [(name, name, 800, 500) for name in ("ieee14", "ieee14-loads", "pendulum")]
    rows = []
    with tempfile.TemporaryDirectory() as released, ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        workers = [stack.enter_context(_worker(tree)) for tree in (released, str(_ROOT))]
        for name, source, *lengths in cases:
            row: list[object] = [name]
            for links, ticks in zip(("perfect", "wifi"), lengths, strict=True):
                turns = [[_time(w, (source, links, ticks)) for w in workers] for _ in range(_TURNS)]
                then, now = map(min, zip(*turns, strict=True))
                row += [now, now / then]
            rows.append(row)
    header = ["scenario", "perfect links", f"over {RELEASE}", "wifi", f"over {RELEASE}"]
    table("µs per node-tick in `simulate`", header, rows)
