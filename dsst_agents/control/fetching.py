"""Copying a deployment's recordings out of Docker, whether it is up or down.

`docker cp` gives the copies to the user who asks. A folder of the host, mounted in the monitor's
container, would fill with files of the container's user instead.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsst_agents.control import containers
from dsst_agents.control.containers import COMPOSE_FILE, STACK_FILE, docker, read_text
from dsst_agents.errors import InputError
from dsst_agents.protocol.roles import MONITOR
from dsst_agents.recording.format import META

DEFAULT_STACK = "dsst"  # the name that `dsst compose --swarm` suggests
_MOUNTED, _SUFFIX = "/recordings", "_recordings"


def fetch_recordings(folder: Path, out: Path, project: str | None = None) -> list[Path]:
    """Copy or update each recording in `out`, and return them, the newest last.

    `project` is the name under which the deployment in `folder` was brought up.
    """
    text = read_text(folder / STACK_FILE) or read_text(folder / COMPOSE_FILE)
    image = re.search(r"\$\{DSST_IMAGE:-([^}]+)\}", text)
    if not image:
        raise InputError(
            f"{folder.resolve()} has no {COMPOSE_FILE} or {STACK_FILE} of dsst; give the folder "
            "in which you brought the containers up"
        )
    volume = _volume(project or _project(folder))
    try:
        out.mkdir(parents=True, exist_ok=True)
        with (
            _holder(volume, os.environ.get("DSST_IMAGE") or image[1]) as holder,
            tempfile.TemporaryDirectory(prefix=".draft-", dir=out) as draft,
        ):
            docker("cp", f"{holder}:{_MOUNTED}/.", os.path.abspath(draft), timeout=None)
            found = sorted(Path(draft).glob(f"*/{META}"), key=lambda meta: meta.stat().st_mtime)
            return [_move(meta.parent, out) for meta in found]
    except OSError as error:
        raise InputError(
            f"cannot write in {out}: {error.strerror}; choose another folder with -o"
        ) from error


def _project(folder: Path) -> str:
    """As its containers say, or else as Docker would have named it."""
    if label := containers.stack_label(folder):
        monitors = [each for each in containers.list_containers(label) if each.role == MONITOR]
        return monitors[-1].stack if monitors else DEFAULT_STACK
    if chosen := os.environ.get("COMPOSE_PROJECT_NAME"):
        return chosen
    projects = {each.project for each in containers.started_in(folder)}
    if len(projects) > 1:
        names = " and ".join(sorted(projects))
        raise InputError(f"{folder / COMPOSE_FILE} is up as {names}; choose one with --project")
    if projects:
        return projects.pop()
    named = re.search(r"^COMPOSE_PROJECT_NAME=['\"]?([\w-]+)", read_text(folder / ".env"), re.M)
    own = re.sub(r"[^a-z0-9_-]", "", os.path.basename(os.path.abspath(folder)).lower())
    return named[1] if named else own.lstrip("_-")


def _volume(project: str) -> str:
    """Docker would make a volume that is missing, so look first."""
    volumes = docker("volume", "ls", "--quiet").split()
    if project + _SUFFIX in volumes:
        return project + _SUFFIX
    others = [name.removesuffix(_SUFFIX) for name in volumes if name.endswith(_SUFFIX)]
    choices = "".join(f"\n  --project {name}" for name in others)
    raise InputError(
        f"this Docker host has no volume {project}{_SUFFIX}: the monitor of {project} never ran "
        "here, or its volumes were deleted" + (choices and f"; these have one:{choices}")
    )


@contextmanager
def _holder(volume: str, image: str) -> Iterator[str]:
    """A container that is never started. Only through one does Docker copy from a volume."""
    mount = f"{volume}:{_MOUNTED}:ro"
    holder = docker("create", "--pull", "never", "--network", "none", "-v", mount, image).strip()
    try:
        yield holder
    finally:
        docker("rm", holder)


def _move(recording: Path, out: Path) -> Path:
    (target := out / recording.name).mkdir(exist_ok=True)
    for path in recording.iterdir():
        path.replace(target / path.name)
    return target
