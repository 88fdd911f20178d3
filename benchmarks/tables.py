"""Which tables there are, and how they share the machine."""

import io
import multiprocessing
import os
import platform
import sys
import time
import traceback
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout

from benchmarks import (
    accuracy,
    attacks,
    captures,
    decoder,
    namespaces,
    pace,
    release,
    rivals,
    runtime,
    scale,
    sensing,
    trackers,
)

# These have the machine to themselves, one after the other.
TIMED = (
    runtime.real_time_cost,
    runtime.signing_cost,
    runtime.deadlines,
    runtime.tick_cost,
    release.simulation,
    pace.automatic_speed,
    namespaces.real_links,
    decoder.unchanged_support,
    decoder.new_attack,
    decoder.compressed,
)
# These count ticks, bytes and CPU seconds, so they share the cores. The longest come first.
COUNTED = (
    attacks.worst_unnamed,
    rivals.rivals,
    captures.captured_or_killed,
    scale.scale,
    captures.behaviours,
    trackers.convergence,
    attacks.naming,
    accuracy.plants,
    scale.many_states,
    trackers.bandwidth,
    trackers.faults,
    accuracy.accuracy,
    sensing.timing_errors,
    scale.filter_bank,
    scale.sweep,
)
# These watch the memory of long runs, and run only when they are named.
ON_REQUEST = (runtime.long_run, sensing.sensing_memory)
ALL = {function.__name__: function for function in (*TIMED, *COUNTED, *ON_REQUEST)}
_FAILED = "This benchmark failed."


def _printed(name: str) -> str:
    began = time.monotonic()
    with redirect_stdout(io.StringIO()) as text:
        try:
            ALL[name]()
        except Exception:  # the other tables have taken too long to be thrown away
            print(_FAILED, traceback.format_exc(), sep="\n")
    return f"{text.getvalue()}\n({name}: {time.monotonic() - began:.0f} s)"


def _show(texts: Iterable[str]) -> bool:
    """Whether one of them failed."""
    failed = False
    for text in texts:
        print(text, flush=True)
        failed |= _FAILED in text
    return failed


def main(names: list[str]) -> None:
    if unknown := set(names) - set(ALL):
        sys.exit(f"no benchmark is called {', '.join(unknown)}; there are {', '.join(ALL)}")
    names = names or [name for name in ALL if ALL[name] not in ON_REQUEST]
    began = time.monotonic()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    counted = [name for name in names if ALL[name] in COUNTED]
    timed = [name for name in names if name not in counted]
    failed = _show(map(_printed, timed))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        failed |= _show(pool.map(_printed, counted))
    print(f"\n{(time.monotonic() - began) / 60:.1f} minutes in all")
    sys.exit(int(failed))
