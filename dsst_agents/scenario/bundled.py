"""The scenarios that ship with the package."""

import os
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.formats.problems import closest, listing, printable


def _files() -> dict[str, Path]:
    """Find the files by name. They are inside the package in a wheel, and beside it in git."""
    package = Path(__file__).parent.parent
    folder = (package if (package / "topologies").is_dir() else package.parent) / "topologies"
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))


def find(name: str) -> Path:
    """Return the file of a bundled scenario, or raise InputError with the nearest name."""
    files = _files()
    if name in files:
        return files[name]
    nearby = [str(path) for path in Path().glob("*.y*ml")]
    match = closest(name, [*files, *nearby])
    cure = f"did you mean {match!r}?" if match else f"name a file, or one of {listing(list(files))}"
    what = "this is a folder" if os.path.isdir(name) else "there is no such file or scenario"
    raise InputError(f"{printable(name)[:300]}: {what}; {cure}")


def bundled_scenarios() -> list[tuple[str, str]]:
    """Return the name and the description of each bundled scenario."""
    return [
        (name, parse_yaml(path.read_text(encoding="utf-8"))[0]["description"])
        for name, path in _files().items()
    ]


def starter_scenario() -> str:
    """Return the text of a commented scenario that runs as it is."""
    return Path(__file__).with_name("starter.yaml").read_text(encoding="utf-8")
