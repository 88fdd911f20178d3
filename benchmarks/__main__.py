"""`python -m benchmarks [NAME...]` prints the named tables, or those of `make bench`."""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.tables import main

main(sys.argv[1:])
