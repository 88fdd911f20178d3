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
# A line with a case starts a run. An empty one takes it on by 32 ticks. The answer is the CPU time
# of that in µs for each node and tick of the whole run, or nothing once the run has ended.
_WORKER = """
import json, sys, time
import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.scenario import as_scenario
from dsst_agents.simulation import Simulation
for line in sys.stdin:
    if line.strip():
        source, links, ticks = json.loads(line)
        plan = make_plan(as_scenario(dsst.load_scenario(source, {"network.links": links}), ticks))
        batches = (chunk for chunk in Simulation(plan).chunks() if chunk["kind"] == "truth")
    began = time.process_time()
    goes_on = next(batches, None)
    spent = (time.process_time() - began) * 1e6 / plan.scenario.nodes / ticks
    print(spent if goes_on else "", flush=True)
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


def _ask(worker: "subprocess.Popen[str]", line: str) -> float:
    assert worker.stdin and worker.stdout
    print(line, file=worker.stdin, flush=True)
    return float(worker.stdout.readline().strip() or 0)


def _costs(workers: "list[subprocess.Popen[str]]", case: object) -> list[float]:
    """The versions take turns every 32 ticks, so that a change in the machine's speed hits both."""
    turns = [[_ask(worker, json.dumps(case)) for worker in workers]]
    while any(turns[-1]):
        turns.append([_ask(worker, "") for worker in workers])
    return list(map(sum, zip(*turns, strict=True)))


def simulation() -> None:
    cases: list[tuple[str, object, int, int]] = [
        (f"{tracker}, p = 100", with_tracker(field(100, 10, 2, DEGREE_4, 600), tracker), 600, 130)
        for tracker in ("consensus", "kalman")
    ]
    cases += [(name, name, 1500, 1500) for name in ("ieee14", "ieee14-loads", "pendulum")]
    rows = []
    with tempfile.TemporaryDirectory() as released, ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        workers = [stack.enter_context(_worker(tree)) for tree in (released, str(_ROOT))]
        for name, source, *lengths in cases:
            row: list[object] = [name]
            for links, ticks in zip(("perfect", "wifi"), lengths, strict=True):
                then, now = _costs(workers, (source, links, ticks))
                row += [now, now / then]
            rows.append(row)
    header = ["scenario", "perfect links", f"over {RELEASE}", "wifi", f"over {RELEASE}"]
    table("µs per node-tick in `simulate`", header, rows)
