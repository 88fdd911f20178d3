"""Which estimator a scenario's `tracker` names.

A package in `estimators/` that has a class `FACTORY` is found without being listed anywhere. It is
loaded by name, as a user's plug-in is, so that the layers which read a scenario or step a plant
need not import any estimator.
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
    """The part of an `EstimatorFactory` that scenarios and environments need to know."""

    names: ClassVar[tuple[str, ...]] = ()  # its values of `tracker`; a user's file needs none
    settings: ClassVar[tuple[str, ...]] = ()  # the other keys of `estimator` that it reads
    partial_samples: ClassVar[bool] = False  # it can use a sample that lacks some readings
    allows_timing_errors: ClassVar[bool] = False  # its bound covers `Scenario.timing_error`
    hosts: ClassVar[type | None] = None  # it runs the plug-ins that derive from this class

    @classmethod
    def settings_for(cls, tracker: str) -> tuple[str, ...]:
        return cls.settings


@cache
def bundled_factories() -> dict[str, type[Traits]]:
    """By tracker, in alphabetical order."""
    modules = [
        import_module(f"{__package__}.estimators.{module.name}")
        for module in pkgutil.iter_modules([str(Path(__file__).with_name("estimators"))])
    ]
    factories = [module.FACTORY for module in modules if hasattr(module, "FACTORY")]
    return dict(sorted((name, factory) for factory in factories for name in factory.names))


def find_factory(tracker: str, folders: Sequence[str] = ()) -> type[Traits]:
    """`tracker` is a bundled name, or an import path to look up in `folders` too."""
    bundled = bundled_factories()
    if tracker in bundled:
        return bundled[tracker]
    if ":" not in tracker:
        raise InputError(f"this release has no tracker {tracker!r}; use the same one everywhere")
    plugin = load_plugin(tracker, folders)
    if isinstance(plugin, type) and issubclass(plugin, Traits):
        return plugin
    hosts = {factory.hosts: factory for factory in bundled.values()}
    bases = plugin.__mro__ if isinstance(plugin, type) else (object,)
    return next(hosts[base] for base in bases if base in hosts)


def settings_of(tracker: str, folders: Sequence[str] = ()) -> tuple[str, ...]:
    """The keys of `estimator` that it reads."""
    return find_factory(tracker, folders).settings_for(tracker)
