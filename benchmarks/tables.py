"""Which tables there are, and how they share the machine."""

import io
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout

from benchmarks import accuracy, attacks, decoder, rivals, runtime, scale, trackers

# These have the machine to themselves, one after the other.
TIMED = (
    runtime.real_time_cost,
    runtime.deadlines,
    runtime.tick_cost,
    scale.simulation,
    decoder.unchanged_support,
    decoder.new_attack,
    decoder.compressed,
)
# These count ticks, bytes and CPU seconds, so they share the cores. The longest come first.
COUNTED = (
    attacks.worst_unnamed,
    rivals.rivals,
    scale.scale,
    trackers.convergence,
    attacks.naming,
    accuracy.plants,
    runtime.long_run,
    scale.many_states,
    trackers.bandwidth,
    trackers.faults,
    accuracy.accuracy,
)
ALL = {function.__name__: function for function in (*TIMED, *COUNTED)}


def _printed(name: str) -> str:
    began = time.monotonic()
    with redirect_stdout(io.StringIO()) as text:
        ALL[name]()
    return f"{text.getvalue()}\n({name}: {time.monotonic() - began:.0f} s)"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(ALL):
        sys.exit(f"no benchmark is called {', '.join(unknown)}; there are {', '.join(ALL)}")
    began = time.monotonic()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in names:
        if ALL[name] in TIMED:
            print(_printed(name), flush=True)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for text in pool.map(_printed, [name for name in names if ALL[name] in COUNTED]):
            print(text, flush=True)
    print(f"\n{(time.monotonic() - began) / 60:.1f} minutes in all")
