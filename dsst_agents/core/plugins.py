"""Loading a user's estimator, tracker, decoder, attack or behaviour by its import path."""

import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from dsst_agents.errors import InputError

OWN_PACKAGES = ("dsst_agents", "launcher")
_GIVEN: dict[str, object] = {}  # plug-ins that were given as objects and have no import path


class PluginError(InputError):
    """A plug-in does not keep to its protocol, or has raised."""


def load_plugin(path: str, folders: Sequence[str] = ()) -> Any:
    """Import ``module:name``. `folders` are searched after everything that is installed."""
    if path in _GIVEN:
        return _GIVEN[path]
    module, _, name = path.partition(":")
    if "#" in name:
        raise InputError(f"{path} was an object in another Python session, and has no import path")
    if not module or not name:
        raise InputError(f"{path!r} is not an import path; write it as module:name")
    try:
        if folders:
            _FOLDERS.open(tuple(folders))
            _FOLDERS.prefer(module.partition(".")[0])
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"cannot load {path}: {type(error).__name__}: {error}") from error


def import_path(plugin: object) -> str | None:
    """Return the ``module:name`` by which another process could import `plugin`, if it has one."""
    module, name = getattr(plugin, "__module__", ""), getattr(plugin, "__qualname__", "")
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is plugin
    return f"{module}:{name}" if found else None


def path_of(plugin: object) -> str:
    """Return a path for which `load_plugin` gives `plugin`, if only in this process.

    A scenario is plain data, so it holds such a path in place of a lambda or a notebook's function.
    """
    known = (path for path, each in _GIVEN.items() if each is plugin)
    if path := import_path(plugin) or next(known, None):
        return path
    named = plugin if hasattr(plugin, "__name__") else type(plugin)
    path = f"{named.__module__}:{named.__name__}#{len(_GIVEN) + 1}"
    _GIVEN[path] = plugin
    return path


def adopt(path: str, plugin: object) -> None:
    """Let `load_plugin` give `plugin` for `path`. It is a copy from the process that had it."""
    _GIVEN[path] = plugin


def users_modules() -> list[ModuleType]:
    """Return the imported top-level modules that are not installed, so another host lacks them."""
    return [
        module
        for name, module in list(sys.modules.items())
        if "." not in name and name not in sys.stdlib_module_names
        if (spec := getattr(module, "__spec__", None)) and spec.name == name
        if not _is_installed(spec)
    ]


def open_folders(folders: Sequence[str]) -> None:
    """Make these folders importable, in place of the previous scenario's."""
    if folders:
        _FOLDERS.open(tuple(folders))


@contextmanager
def blaming(plugin: str, call: str) -> Iterator[None]:
    """Report an error in the block as a PluginError. Word `plugin` like "the tracker my:Admm"."""
    try:
        yield
    except PluginError:
        raise
    except Exception as error:
        raise PluginError(f"{plugin} fails in {call}: {type(error).__name__}: {error}") from error


def _home(spec: ModuleSpec | None) -> Path | None:
    """Return the folder that holds a top-level module or package."""
    places = spec and [*(spec.submodule_search_locations or ()), spec.origin]
    return Path(places[0]).resolve().parent if places and places[0] else None


def _is_installed(spec: ModuleSpec) -> bool:
    home = _home(spec)
    if spec.name in (*OWN_PACKAGES, *sys.stdlib_module_names) or home is None:
        return True
    standard = home in (Path(sysconfig.get_path(key)).resolve() for key in ("purelib", "platlib"))
    return standard or home.name in ("site-packages", "dist-packages")


def _take(top: str) -> dict[str, ModuleType]:
    """Remove a module and its submodules from those that Python has imported."""
    names = [name for name in sys.modules if name.partition(".")[0] == top]
    return {name: sys.modules.pop(name) for name in names}


class _PluginFolders:
    """Keeps one scenario's folders importable at a time, and sets the others' modules aside.

    Python keeps one module of each name, but two scenarios may each have an `attack.py`.
    """

    def __init__(self) -> None:
        self._open: tuple[str, ...] = ()
        self._added: list[str] = []  # those of the open folders that were not on the path
        self._displaced: dict[str, dict[str, ModuleType]] = {}  # modules that ours replaced
        self._put_away: dict[tuple[str, ...], dict[str, ModuleType]] = {}

    def open(self, folders: tuple[str, ...]) -> None:
        if folders == self._open:
            return
        self._close()
        self._open = folders
        known = {Path(entry).resolve() for entry in sys.path}
        self._added = [folder for folder in folders if Path(folder).resolve() not in known]
        sys.path.extend(self._added)
        importlib.invalidate_caches()
        kept = self._put_away.pop(folders, {})
        for top in {name.partition(".")[0] for name in kept}:
            self._displaced[top] = _take(top)
        sys.modules.update(kept)

    def prefer(self, top: str) -> None:
        """Import `top` from the open folders, even if the working folder has one of that name."""
        own = PathFinder.find_spec(top, list(self._open))
        if own is None or own.loader is None:
            return
        found = sys.modules[top].__spec__ if top in sys.modules else importlib.util.find_spec(top)
        if found is None or _is_installed(found) or _home(found) == _home(own):
            return
        self._displaced.setdefault(top, _take(top))
        sys.modules[top] = module = importlib.util.module_from_spec(own)
        try:
            own.loader.exec_module(module)
        except BaseException:
            del sys.modules[top]
            raise

    def _close(self) -> None:
        homes = {Path(folder).resolve() for folder in self._added}
        tops = set(self._displaced)
        for name, module in list(sys.modules.items()) if homes else ():
            top_level = "." not in name and name not in (*OWN_PACKAGES, "__main__")
            if top_level and _home(getattr(module, "__spec__", None)) in homes:
                tops.add(name)
        if kept := {name: each for top in tops for name, each in _take(top).items()}:
            self._put_away[self._open] = kept
        for modules in self._displaced.values():
            sys.modules.update(modules)
        self._displaced = {}
        sys.path[:] = [entry for entry in sys.path if entry not in self._added]


_FOLDERS = _PluginFolders()
