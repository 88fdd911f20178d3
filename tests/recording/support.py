"""Chunks of an invented run: three nodes in a row, watching the state (t, 1)."""

import numpy as np

from dsst_agents.planning import make_plan
from dsst_agents.protocol.linkstats import LinkStats
from dsst_agents.protocol.reports import Reason, Report, Status, to_record
from dsst_agents.recording.writer import Writer, create_recording
from dsst_agents.scenario import as_scenario
from dsst_agents.simulation import Simulation

SCENARIO = {
    "name": "row",
    "plant": {"dt": 0.02, "A": [[1, 1], [0, 1]], "C": [[1, 0], [1, 1], [1, 2]], "x0": [0, 1]},
    "network": {"graph": [[1, 2], [2, 3]]},
    "security": {"max_attacked": 1},
}
META = {
    "name": "row",
    "clock": "realtime",
    "tracker": "consensus",
    "n": 2,
    "p": 3,
    "outputs": 3,
    "dt": 0.02,
    "ticks": None,
    "window": 2,
    "rows": 3,
    "max_attacked": 1,
    "edges": [[1, 2], [2, 3]],
    "labels": ["north", "", "south"],
    "sensors": [[0], [1], [2]],
    "truth": True,
    "run": "r1",
    "scenario": SCENARIO,
    "check": {},
}


def truth(start, stop, spoofed=()):
    x = np.array([[tick, 1.0] for tick in range(start, stop)])
    marks = np.tile(np.isin([1, 2, 3], spoofed), (stop - start, 1))
    y = x @ np.transpose(SCENARIO["plant"]["C"])
    return {"kind": "truth", "start": start, "x": x, "y": y, "spoofed": marks}


def reports(node, start, stop, status=Status.TRACKING, off=(0, 0), missed=False, **fields):
    """Reports of `node`, from 1, whose estimates are the truth plus `off`."""
    reason = Reason.TOO_FEW if status == Status.LOST else Reason.NONE
    base = Report(0, status, reason, 10.0, 0.5, np.zeros(2), 0, 0b111)._replace(**fields)
    records = [base._replace(tick=t, estimate=np.add([t, 1.0], off)) for t in range(start, stop)]
    data = b"".join(to_record(record, 3, missed) for record in records)
    return {"kind": "reports", "node": node - 1, "data": data}


def calm(start, stop):
    return [truth(start, stop), *(reports(node, start, stop) for node in (1, 2, 3))]


def event(at, origin="live", **what):
    return {"kind": "event", "event": {"at": at, **what}, "origin": origin}


def traffic(sender, receiver, latencies, lost=0, stale=0):
    stats = LinkStats()
    for latency in latencies:
        stats.arrived(100, latency, latency > 0.02)
    for why in ["lost"] * lost + ["stale"] * stale:
        stats.missed(why)
    return {"kind": "links", "node": receiver - 1, "tick": 0, "links": {sender - 1: stats.take()}}


def end(tick):
    return {"kind": "end", "tick": tick}


def simulated(scenario):
    """A run's settings and its chunks, as a monitor would get them."""
    plan = make_plan(as_scenario(scenario))
    return plan.meta("simulate"), list(Simulation(plan).chunks())


def record(folder, *batches):
    """A recording with a flush after each batch of chunks."""
    create_recording(folder, META)
    with Writer(folder) as writer:
        for batch in batches:
            for chunk in batch:
                writer.write(chunk)
            writer.flush()
    return folder
