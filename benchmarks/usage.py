"""`python -m benchmarks.usage COMMAND...` prints a command's output, CPU and peak memory as JSON.

Linux counts the size of the process that starts a command towards that command's peak. So it is
started from here, where next to nothing is imported.
"""

import json
import resource
import subprocess
import sys

if __name__ == "__main__":
    printed = subprocess.check_output(sys.argv[1:], stderr=subprocess.DEVNULL)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, mib = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(json.dumps([seconds, mib, json.loads(printed)]))
