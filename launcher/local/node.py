"""The entry point of a node in a local run, whether it is forked or started by ``python -m``."""

import logging
import sys
import traceback
from pathlib import Path
from typing import Any

from dsst_agents.errors import DsstError
from dsst_agents.protocol.estimator import Model
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.node.process import load_model, run_node
from dsst_agents.runtime.signals import stop_signals


def prepared_model(folder: Path) -> Model[Any]:
    model = load_model(load_role(folder))
    model.prepare()
    return model


def run(folder: Path, fd: int, model: Model[Any] | None = None) -> int:
    """Run the node of `folder` on the listening socket `fd`, and return the exit status."""
    # Every node would say that the plant is away; the launcher's view says it once.
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    try:
        with stop_signals() as stopping:
            run_node(load_role(folder), stopping, fd, model or prepared_model(folder))
        return 0
    except DsstError as error:
        print(f"{folder.name}: {error}", file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    return 1


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1]), int(sys.argv[2])))
