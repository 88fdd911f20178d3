"""`python -m benchmarks [NAME...]` prints the named tables, or all of them."""

import os
import platform
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import accuracy, attacks, decoder, rivals, runtime, scale, trackers

ALL = {
    function.__name__: function
    for function in (
        runtime.tick_cost,
        runtime.real_time,
        decoder.unchanged_support,
        decoder.new_attack,
        decoder.compressed,
        trackers.convergence,
        trackers.bandwidth,
        rivals.rivals,
        accuracy.accuracy,
        accuracy.plants,
        attacks.worst_unnamed,
        attacks.naming,
        trackers.faults,
        scale.scale,
        scale.many_states,
        runtime.long_run,
    )
}

if unknown := set(sys.argv[1:]) - set(ALL):
    sys.exit(f"no benchmark is called {', '.join(unknown)}; there are {', '.join(ALL)}")
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
for name in sys.argv[1:] or ALL:
    ALL[name]()
