"""Pack a case for another process, with the user's plug-ins, and run it there."""

import pickle
from contextlib import ExitStack
from typing import NamedTuple

import cloudpickle

from dsst_agents.core.plugins import adopt, load_plugin, open_folders, users_modules
from dsst_agents.errors import InputError
from dsst_agents.experiments.rows import Row, measure, raised
from dsst_agents.scenario import Scenario


class _Plugin(NamedTuple):
    path: str
    plain: bytes | None  # of an object without an import path; it imports the modules that it uses
    whole: bytes | None  # with copies of the user's modules, for a process that cannot import them


def pack(scenario: Scenario, within: float | None) -> bytes:
    """Return all that a run needs. The scenario holds its data, so a worker reads no file."""
    plugins = {path: load_plugin(path, scenario.plugin_path) for path in scenario.plugins}
    packed = [_Plugin(path, _plain(path, each), _whole(each)) for path, each in plugins.items()]
    return cloudpickle.dumps((scenario, packed, within))


def run(parcel: bytes) -> Row:
    """Return the row of a packed case, whatever its run raises."""
    try:
        scenario, plugins, within = pickle.loads(parcel)
        open_folders(scenario.plugin_path)
        for plugin in plugins:
            _unpack(plugin, scenario.plugin_path)
        return measure(scenario, within)
    except BaseException as error:  # a plug-in may even call sys.exit
        return raised(error)


def _plain(path: str, plugin: object) -> bytes | None:
    if "#" not in path:
        return None
    try:
        return bytes(cloudpickle.dumps(plugin))
    except Exception as error:
        raise InputError(
            f"{path.partition('#')[0]} cannot be sent to a worker process: {error}. Make what "
            "cannot be pickled inside it, or put it in a module and name it as module:name"
        ) from None


def _whole(plugin: object) -> bytes | None:
    copied = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for module in users_modules():
            if module.__name__ not in copied:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(plugin))
        except Exception:  # it still runs wherever its module can be imported
            return None


def _unpack(plugin: _Plugin, folders: tuple[str, ...]) -> None:
    try:
        if plugin.plain is None:
            load_plugin(plugin.path, folders)
        else:
            adopt(plugin.path, pickle.loads(plugin.plain))
    except (InputError, ImportError, AttributeError):
        if plugin.whole is None:
            raise
        adopt(plugin.path, pickle.loads(plugin.whole))
