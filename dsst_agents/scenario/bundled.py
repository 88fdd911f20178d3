"""The scenarios that ship with the package."""

import os
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.formats.problems import closest, listing, printable

_PACKAGE = Path(__file__).parent.parent


def _files() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout has them beside it."""
    inside = _PACKAGE / "topologies"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "topologies"
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))


def find(name: str) -> Path:
    """The file of a bundled scenario, for a name that is not a file of the user's."""
    files = _files()
    if name in files:
        return files[name]
    nearby = [str(path) for path in Path().glob("*.y*ml")]
    match = closest(name, [*files, *nearby])
    cure = f"did you mean {match!r}?" if match else f"name a file, or one of {listing(list(files))}"
    what = "this is a folder" if os.path.isdir(name) else "there is no such file or scenario"
    raise InputError(f"{printable(name)[:300]}: {what}; {cure}")


def bundled_scenarios() -> list[tuple[str, str]]:
    """The name and the description of each."""
    return [
        (name, parse_yaml(path.read_text(encoding="utf-8"))[0]["description"])
        for name, path in _files().items()
    ]


def starter_scenario() -> str:
    """The text of a commented scenario that runs as it is."""
    return Path(__file__).with_name("starter.yaml").read_text(encoding="utf-8")
