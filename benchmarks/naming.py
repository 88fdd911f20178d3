"""How well fitted scenarios name biased sensors in real logs, and find BATADAL's attacks.

python -m benchmarks.naming FOLDER [biases] [batadal]

The folder has ETTh1.csv, tep_d00.dat, tep_d00_te.dat, BATADAL_dataset03.csv, BATADAL_dataset04.csv
and BATADAL_dataset04_attacks.csv, which gives each attack's first and last hour.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas

import dsst_agents as dsst
from dsst_agents.core.arrays import Array

_SIZES = (0.5, 1.0, 3.0)  # standard deviations of the fitted rows
_FIRST, _LASTS, _EVERY = 60, 100, 140  # ticks


def _fitted(log: object) -> dsst.Scenario:
    began = time.process_time()
    scenario = dsst.fit(log, max_attacked=1)
    print(f"  fitted in {time.process_time() - began:.0f} s of CPU")
    return scenario


def _run(scenario: dsst.Scenario, log: object) -> dsst.Run:
    return dsst.simulate(dsst.load_scenario(scenario, {"plant.log": log}), progress=False)


def _recordings(folder: Path) -> Iterator[tuple[str, Array, Array]]:
    loads = pandas.read_csv(folder / "ETTh1.csv", index_col=0).to_numpy()
    yield "ETTh1", loads[:3000], loads[3000:6000]
    first, later = np.loadtxt(folder / "tep_d00.dat").T, np.loadtxt(folder / "tep_d00_te.dat")
    yield "Tennessee Eastman", first[:, :22], later[:, :22]


def _biases(ticks: int, sensors: int) -> Array:
    """Give each of up to seven sensors each size once, with alternating signs."""
    sizes, each = np.zeros((ticks, sensors)), min(7, (ticks - _FIRST) // _EVERY // len(_SIZES))
    for k, (turn, place) in enumerate(np.ndindex(len(_SIZES), each)):
        size = (-1) ** k * _SIZES[(turn + place) % len(_SIZES)]
        sizes[_FIRST + k * _EVERY :][:_LASTS, place * sensors // each] = size
    return sizes


def biases(folder: Path) -> None:
    for name, first, later in _recordings(folder):
        print(name)
        scenario, sizes = _fitted(first), _biases(*later.shape)
        biased, clean = (_run(scenario, later + k * sizes * first.std(axis=0)) for k in (1, 0))
        named, grouped = (each.mean(axis=1) > 0.5 for each in (biased.suspected, biased.one_of))
        for size in _SIZES:
            at = np.abs(sizes) == size
            print(f"  {size}: named {named[at].mean():.0%}, in a group {grouped[at].mean():.0%}")
        wrong = (named & (sizes == 0)).any(axis=1)[sizes.any(axis=1)]
        print(f"  an honest sensor named on {wrong.mean():.1%} of the biased ticks")
        falsely = clean.suspected.any(axis=(1, 2))
        alarmed = falsely | clean.one_of.any(axis=(1, 2))
        print(f"  clean ticks: a name on {falsely.mean():.1%}, an alarm on {alarmed.mean():.1%}")
        if name == "ETTh1":
            lasting = later[:700].copy()
            lasting[100:600, 0] += first[:, 0].std()
            named = _run(scenario, lasting).suspected[100:600].mean(axis=1) > 0.5
            right, others = named[:, 0].mean(), named[:, 1:].any(axis=1).mean()
            print(f"  500 ticks of 1 on HUFL: named {right:.1%}, another {others:.1%}")


def batadal(folder: Path) -> None:
    """Print the competition's score S, with a tick under attack if any incident covers it."""
    print("BATADAL")
    run = _run(_fitted(folder / "BATADAL_dataset03.csv"), folder / "BATADAL_dataset04.csv")
    alarm, attacked = np.zeros((2, run.ticks), bool)
    for incident in run.summary()["incidents"]:
        alarm[incident["from"] : incident["to"] + 1] = True
        print("   ", incident["from"], incident["to"], incident["text"])
    start, delays = pandas.Timestamp("2016-07-04"), []
    for hours in pandas.read_csv(folder / "BATADAL_dataset04_attacks.csv").to_numpy():
        first, last = ((pandas.Timestamp(each) - start) // pandas.Timedelta("1h") for each in hours)
        attacked[first : last + 1] = True
        delays.append(np.append(alarm[first : last + 1], True).argmax() / (last + 1 - first))
    found, quiet = alarm[attacked].mean(), 1 - alarm[~attacked].mean()
    score = (1 - np.mean(delays) + (found + quiet) / 2) / 2
    print(f"  {sum(each < 1 for each in delays)} of {len(delays)} attacks; S = {score:.3f}")
    print(f"  delay {np.mean(delays):.3f}, true positives {found:.3f}, negatives {quiet:.3f}")


if __name__ == "__main__":
    for part in sys.argv[2:] or ["biases", "batadal"]:
        {"biases": biases, "batadal": batadal}[part](Path(sys.argv[1]))
