"""`simulate` side by side with the last release, which is taken from the git history."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.common import DEGREE_4, field, table, with_tracker
from dsst_agents.core.arrays import Array

RELEASE = "49f3f21"
_ROOT = Path(__file__).parents[1]
# A line with a case starts a run. An empty one takes it on by 32 ticks. The answer is the CPU time
# of that in µs for each node and tick of the whole run. At the run's end it is 0, followed by the
# root mean square error and the median bound.
_WORKER = """
import json, sys, time
import numpy as np
import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.scenario import as_scenario
from dsst_agents.simulation import Simulation
for line in sys.stdin:
    if line.strip():
        source, links, ticks = json.loads(line)
        plan = make_plan(as_scenario(dsst.load_scenario(source, {"network.links": links}), ticks))
        kept = []
        chunks = Simulation(plan).chunks()
        batches = (chunk for chunk in chunks if kept.append(chunk) or chunk["kind"] == "truth")
    began = time.process_time()
    if next(batches, None):
        answer = [(time.process_time() - began) * 1e6 / plan.scenario.nodes / ticks]
    else:
        run = dsst.Run(plan.meta("simulate"), kept)
        answer = [0, np.sqrt(np.nanmean(run.error**2)), np.nanmedian(run.bound)]
    print(*answer, flush=True)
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


def _ask(worker: "subprocess.Popen[str]", line: str) -> list[float]:
    assert worker.stdin and worker.stdout
    print(line, file=worker.stdin, flush=True)
    return list(map(float, worker.stdout.readline().split()))


def _figures(workers: "list[subprocess.Popen[str]]", case: object) -> Array:
    """Return each version's time, error and bound.

    The versions take turns every 32 ticks, so that a change in the machine's speed hits both.
    """
    seconds, answers = np.zeros(len(workers)), [_ask(each, json.dumps(case)) for each in workers]
    while any(spent := [answer[0] for answer in answers]):
        seconds += spent
        answers = [_ask(worker, "") for worker in workers]
    return np.column_stack([seconds, [answer[1:] for answer in answers]])


def simulation() -> None:
    cases: list[tuple[str, object, int]] = [
        (f"{tracker}, p = 100", with_tracker(field(100, 10, 2, DEGREE_4, 400), tracker), 400)
        for tracker in ("kalman", "consensus")
    ]
    cases += [(name, name, 1000) for name in ("ieee14", "ieee14-loads", "pendulum")]
    rows = []
    with tempfile.TemporaryDirectory() as released, ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        workers = [stack.enter_context(_worker(tree)) for tree in (released, str(_ROOT))]
        for links, (name, source, ticks) in itertools.product(("wifi", "perfect"), cases):
            then, now = _figures(workers, (source, links, ticks))
            rows.append([links, name, now[0], *(now / then)])
    ratios = [f"{figure} over {RELEASE}'s" for figure in ("time", "error", "bound")]
    table("`simulate`", ["links", "scenario", "µs per node-tick", *ratios], rows)
