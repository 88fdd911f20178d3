"""`--speed auto` on a network that is too large for real time, against `lockstep`'s results.

`simulate` gives those results, at a fraction of the cost. Try a smaller network with
``python -m benchmarks.pace 12``.
"""

import sys
from typing import Any

import numpy as np

import dsst_agents as dsst
from benchmarks.common import DEGREE_4, field, table, with_tracker
from benchmarks.runtime import launched

_ATTACK, _KILL, _TICKS = 50, 75, 150


def _scenario(p: int, tracker: str) -> dict[str, Any]:
    document = with_tracker(field(p, 10, 2, DEGREE_4, _TICKS), tracker)
    document["network"]["links"] = "wifi"
    (attack,) = document["events"]
    killed = min(set(range(1, p + 1)) - set(attack["spoof"]))
    document["events"] = [attack | {"at": _ATTACK}, {"at": _KILL, "kill": [killed]}]
    return document | {"estimator": {"tracker": tracker}}


def rms_error(run: dsst.Run, ticks: slice) -> float:
    """Over the nodes and ticks that say `tracking`."""
    return float(np.sqrt(np.mean(run.error[ticks][run.status[ticks] == "tracking"] ** 2)))


def _recovery(run: dsst.Run) -> list[object]:
    """The ticks until all nodes track again, after each of the scenario's events."""
    events = [event for event in run.summary()["events"] if event["origin"] == "scenario"]
    return ["never" if (ticks := each["ticks_to_recover"]) is None else ticks for each in events]


def _results(run: dsst.Run) -> list[object]:
    first = run.summary()["first_all_tracking"]
    return [rms_error(run, slice(None)), "never" if first is None else first, *_recovery(run)]


def automatic_speed(p: int = 200) -> None:
    """Every tick counts, from the first."""
    rows = []
    for tracker in ("consensus", "kalman"):
        document = _scenario(p, tracker)
        with launched(document, "realtime", "auto") as live:
            live.connection.close()
            live.process.communicate()
            run = dsst.open_recording(live.recording)
        simulated, summary = dsst.simulate(document), run.summary()
        pace = [summary["speed"], float(np.nanmin(run.speed)), f"{run.missed.mean():.2%}"]
        same = np.isclose(run.estimate, simulated.estimate, rtol=1e-9, atol=0, equal_nan=True)
        rows.append([tracker, "auto", *pace, *_results(run), f"{same.all(axis=2).mean():.1%}"])
        rows.append([tracker, "lockstep", "", "", "", *_results(simulated), ""])
    header = ["tracker", "pace", "speed", "slowest tick", "missed", "RMS error", "all track at"]
    header += ["recovery: attack", "recovery: kill", "same estimates"]
    title = f"{p} nodes over wifi at 50 Hz (targets: under 1% missed, and lockstep's within 10%)"
    table(title, header, rows)


if __name__ == "__main__":
    automatic_speed(*map(int, sys.argv[1:]))
