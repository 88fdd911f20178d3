"""Hunt for a broken promise in simulated scenarios, by mutating those that come nearest to one.

Each finding is written as a scenario that `dsst simulate` repeats.
The exit status is 1 if there is one.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the matrices are small, so threads only compete

import argparse
import sys
import time
from collections import Counter
from contextlib import nullcontext
from itertools import cycle
from multiprocessing import Pool
from pathlib import Path

import dsst_agents as dsst
from tests.search.climb import TRACKERS, searches
from tests.search.findings import circumstances, write


def options(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.search", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="of wall clock (10)")
    parser.add_argument("--cases", type=int, default=sys.maxsize, help="stop after so many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes (1)")
    parser.add_argument("--tracker", choices=TRACKERS, nargs="+", default=TRACKERS, help="(all)")
    parser.add_argument("--out", type=Path, default=Path("runs/search"), help="(runs/search)")
    given = parser.parse_args(arguments)
    if given.jobs < 1 or given.cases < 1 or given.seed < 0 or not given.minutes > 0:
        parser.error("--minutes, --cases and --jobs must be positive, and --seed not negative")
    return given


def main(arguments=None):
    given, found, began = options(arguments), 0, time.monotonic()
    print(f"Searching {Path(dsst.__file__).parent} with seed {given.seed}.", flush=True)

    def minutes():
        return (time.monotonic() - began) / 60

    with Pool(given.jobs) if given.jobs > 1 else nullcontext() as pool:
        every = searches(given.seed, given.tracker, pool.imap if pool else map)
        for search in cycle(every):
            if (cases := sum(each.cases for each in every)) >= given.cases:
                break
            if minutes() >= given.minutes:
                break
            for objective, trial in search.generation():
                found += 1
                tracker, figures = trial.case["tracker"], trial.scores[objective].figures
                needs = ", ".join(circumstances(trial))
                words = f"{objective}, under {tracker} with {needs}: {figures}"
                name = f"{tracker}-{objective.replace(' ', '-')}-{given.seed}-{search.cases}.yaml"
                write(trial, words, given.out / name)
                print(f"Case {search.cases}, after {minutes():.1f} minutes: {words}")
                print(f"    {given.out / name}", flush=True)

    counts = sum((search.judged for search in every), Counter())
    judged = " and ".join(f"{counts[each]} under {each}" for each in given.tracker)
    print(f"{cases} cases ran in {minutes():.1f} minutes. Judged were {judged}.")
    print("The best scores follow; above 1 is a finding.")
    for search in every:
        for (tracker, objective), score in search.archive.best().items():
            print(f"    {tracker:10} {objective:14} {score:.4g}")
    print(f"Findings: {found}.")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
