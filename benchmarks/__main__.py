"""`python -m benchmarks [NAME...]` prints the named tables, or all of them."""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.tables import ALL, main

main(sys.argv[1:] or list(ALL))
