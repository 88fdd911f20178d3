"""Which estimator a scenario's `tracker` names.

Each module or package in `estimators/` has a class `METHOD`, and is found without being listed
anywhere. It is loaded by name, as a user's plug-in is, so that a scenario can be read and a world
stepped by layers that know nothing else of estimators.
"""

import pkgutil
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import ClassVar

from dsst_agents.core.plugins import load_plugin
from dsst_agents.errors import InputError


class Traits:
    """What the layers below the estimators need to know of one. See `estimators.Method`."""

    names: ClassVar[tuple[str, ...]] = ()  # its values of `tracker`; a user's file needs none
    settings: ClassVar[tuple[str, ...]] = ()  # the other keys of `estimator` that it reads
    partial_samples: ClassVar[bool] = False  # it can use a sample that lacks some readings
    hosts: ClassVar[type | None] = None  # it runs the plug-ins that derive from this class

    @classmethod
    def settings_for(cls, tracker: str) -> tuple[str, ...]:
        return cls.settings


@cache
def bundled_methods() -> dict[str, type[Traits]]:
    """By tracker, in alphabetical order."""
    methods = [
        import_module(f"{__package__}.estimators.{module.name}").METHOD
        for module in pkgutil.iter_modules([str(Path(__file__).with_name("estimators"))])
    ]
    return dict(sorted((name, method) for method in methods for name in method.names))


def find_method(tracker: str, folders: Sequence[str] = ()) -> type[Traits]:
    """`tracker` is a bundled name, or an import path to look up in `folders` too."""
    bundled = bundled_methods()
    if tracker in bundled:
        return bundled[tracker]
    if ":" not in tracker:
        raise InputError(f"this release has no tracker {tracker!r}; use the same one everywhere")
    plugin = load_plugin(tracker, folders)
    if isinstance(plugin, type) and issubclass(plugin, Traits):
        return plugin
    hosts = {method.hosts: method for method in bundled.values()}
    bases = plugin.__mro__ if isinstance(plugin, type) else (object,)
    return next(hosts[base] for base in bases if base in hosts)


def settings_of(tracker: str, folders: Sequence[str] = ()) -> tuple[str, ...]:
    """The keys of `estimator` that it reads."""
    return find_method(tracker, folders).settings_for(tracker)
