"""Loading a user's tracker, decoder or attack by its import path."""

import importlib
import sys
from collections.abc import Sequence
from typing import Any

from dsst_agents.errors import InputError


def load_plugin(path: str, folders: Sequence[str] = ()) -> Any:
    """Import ``module:name``. `folders` are searched after everything that is installed."""
    module, _, name = path.partition(":")
    if not module or not name:
        raise InputError(f"{path!r} is not an import path; write it as module:name")
    sys.path.extend(folder for folder in folders if folder not in sys.path)
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"cannot load {path}: {type(error).__name__}: {error}") from error
