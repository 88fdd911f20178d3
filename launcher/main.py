"""The entry point: the commands, and the one place where errors become messages and exit codes."""

import io
import os
import sys

# Many small problems: BLAS threads only get in each other's way. Set before numpy loads.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

import click  # noqa: E402

from dsst_agents.errors import DsstError, InputError  # noqa: E402
from launcher.commands import (  # noqa: E402
    control,
    deploying,
    fitting,
    recordings,
    roles,
    running,
    scenarios,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dsst-agents")
def dsst() -> None:
    """Decentralized secure state-tracking: one process per node, some sensors spoofed.

    Start with `dsst run ieee14`. SCENARIO is a path, or a name from `dsst list`.
    Exit status: 0 done, 1 the answer is no, 2 bad input.
    """


for _module in (scenarios, fitting, running, control, recordings, deploying, roles):
    for _command in _module.COMMANDS:
        dsst.add_command(_command)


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
