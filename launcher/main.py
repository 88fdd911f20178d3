"""The entry point of `dsst`. This is the one place where errors become messages and exit codes."""

import io
import os
import sys

# The matrices are small, so BLAS threads would only slow each other. Set this before numpy loads.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

import click  # noqa: E402

from dsst_agents.errors import DsstError, InputError  # noqa: E402

# Importing these modules adds their commands to the group `dsst`.
from launcher.commands import control, deploying, dsst, experimenting, running, scenarios  # noqa: E402, F401


def main() -> None:
    # Windows gives a pipe or a file a code page, which may lack the letters of a user's labels.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        dsst(prog_name="dsst")
    except DsstError as error:
        click.echo(f"dsst: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        click.echo("dsst: out of memory; use fewer ticks, nodes or states", err=True)
        sys.exit(1)


if __name__ == "__main__":
    main()
