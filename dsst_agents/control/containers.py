"""Control a deployment in containers, and fetch its recordings, through the `docker` command.

No key leaves the containers and no port is needed: requests go through ``docker exec`` to a relay
in the monitor's container. Whoever may use the Docker engine may control the run.
"""

import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

from dsst_agents.core.packing import JsonObject, pack, unpack
from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol import life
from dsst_agents.protocol.requests import ActionReply, GetStatus, action_reply
from dsst_agents.protocol.roles import MONITOR, PLANT, role_name
from dsst_agents.recording.format import META
from dsst_agents.runtime.asking import NoAnswer, Question, Questioner

COMPOSE_FILE, STACK_FILE = "docker-compose.yml", "stack.yml"
ROLE_LABEL, STACK_LABEL = "dsst.role", "dsst.deployment"

_DOCKER_TIMEOUT = 60.0  # seconds that Docker may take
_PROJECT, _STACK = "com.docker.compose.project", "com.docker.stack.namespace"
_VERBS: dict[life.Action, list[str]] = {
    "kill": ["kill"],
    "restart": ["restart", "-t", "0"],
    "pause": ["pause"],
    "resume": ["unpause"],
}

DEFAULT_STACK = "dsst"  # the name that `dsst compose --swarm` suggests
_MOUNTED, _SUFFIX = "/recordings", "_recordings"


class Container(NamedTuple):
    id: str
    state: str  # in Docker's words
    role: str
    project: str  # its Compose project
    stack: str  # its Swarm stack
    home: str  # the folder of its Compose file

    @property
    def life(self) -> life.State:
        return next((state for state in life.ALIVE if state == self.state), "killed")


def docker(*arguments: str, timeout: float | None = _DOCKER_TIMEOUT) -> str:
    try:
        command = ["docker", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot ask Docker for the containers: {error}") from None
    if done.returncode:
        raise InputError(f"`docker {arguments[0]}` failed: {done.stderr.strip()}")
    return done.stdout


def list_containers(label: str) -> list[Container]:
    """Return the containers that have this label, the newest last."""
    keys = ROLE_LABEL, _PROJECT, _STACK, f"{_PROJECT}.working_dir"
    labels = [f'{{{{.Label "{key}"}}}}' for key in keys]
    columns = "\t".join(["{{.ID}}", "{{.State}}", *labels])
    listed = docker("ps", "--all", "--filter", f"label={label}", "--format", columns)
    return [Container(*line.split("\t", 5)) for line in reversed(listed.splitlines())]


@dataclass(frozen=True)
class Containers:
    """The containers of one deployment on this Docker engine."""

    label: str  # the Docker label that they share
    compose: bool

    def by_role(self) -> dict[str, Container]:
        return {
            container.role: container for container in list_containers(self.label) if container.role
        }

    def carry_out(self, event: JsonObject) -> ActionReply | None:
        """Have Docker kill, restart, pause or resume roles. Return None for any other event."""
        action = next((action for action in life.ACTIONS if action in event), None)
        if not self.compose or len(event) != 1 or action is None:
            return None
        targets = event[action] if isinstance(event[action], list | tuple) else [event[action]]
        containers, chosen, states = self.by_role(), [], {}
        for role in dict.fromkeys(self._role(who, containers) for who in targets):
            if role not in containers:
                raise InputError(f"this deployment has no {role}; see `docker compose ps --all`")
            before = states[role] = containers[role].life
            step = life.permitted(role, before, action)
            if step.starts or step.state != before:  # Docker refuses what would change nothing
                chosen.append(containers[role].id)
        if chosen:
            docker(*_VERBS[action], *chosen)
        return action_reply(None, life.why_no_change(action, states))

    def _role(self, who: Any, roles: Collection[str]) -> str:
        """Return the role that `who` names. A number that no node has may be a node's label."""
        if who not in (PLANT, MONITOR) and (isinstance(who, str) or role_name(who) not in roles):
            relay = Relay(self)
            try:
                nodes = relay.ask(GetStatus())["nodes"]
            finally:
                relay.close()
            label = str(who).removeprefix("label=")
            who = next((node["id"] for node in nodes if node["label"] == label), who)
        return role_name(who)


def stack_label(folder: Path) -> str | None:
    """Return the label on the containers of the Swarm stack in `folder`, if it holds one."""
    found = re.search(rf"{STACK_LABEL}: '?(\w+)", read_text(folder / STACK_FILE))
    return f"{STACK_LABEL}={found[1]}" if found else None


def started_in(folder: Path) -> list[Container]:
    """Return the roles' containers that Compose made from the file in `folder`, in any state."""
    roles = list_containers(ROLE_LABEL)
    return [each for each in roles if each.home and Path(each.home).resolve() == folder.resolve()]


def find_containers(folder: Path) -> Containers | None:
    """Return the live containers of the deployment in `folder`, or None if it holds none."""
    if label := stack_label(folder):
        return Containers(label, compose=False)
    if ROLE_LABEL not in read_text(folder / COMPOSE_FILE):
        return None
    projects = {each.project for each in started_in(folder) if each.life in life.ALIVE}
    if chosen := os.environ.get("COMPOSE_PROJECT_NAME"):
        projects &= {chosen}
    if not projects:
        raise InputError(f"{folder / COMPOSE_FILE} is not up; start it with `docker compose up`")
    if len(projects) > 1:
        raise InputError(
            f"{folder / COMPOSE_FILE} is up as {' and '.join(sorted(projects))}; "
            "choose one with COMPOSE_PROJECT_NAME"
        )
    return Containers(f"{_PROJECT}={projects.pop()}", compose=True)


def read_text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


class _Relayed(NamedTuple):
    """The answer to a `Question`."""

    refused: bool  # True if the peer refused the request; False if it did not answer
    error: str | None
    value: object


def _write(stream: IO[bytes], message: Question | _Relayed) -> None:
    stream.write(pack(message).hex().encode() + b"\n")
    stream.flush()


def _read(line: bytes) -> Any:
    return unpack(bytes.fromhex(line.decode()))


class Relay(Questioner):
    """Sends requests as an `Asker` does, but through `serve_relay` in the monitor's container."""

    def __init__(self, containers: Containers) -> None:
        self._containers = containers
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> subprocess.Popen[bytes]:
        monitor = self._containers.by_role().get(MONITOR)
        if monitor is None or monitor.life != "running":
            state = monitor.state if monitor else "not on this host"
            cure = f"first `dsst {life.revival(monitor.life if monitor else 'killed')} monitor`"
            if not self._containers.compose:
                cure = "deploy the stack, and give this command on the monitor's host"
            raise InputError(f"the monitor's container is {state}; {cure}")
        pipe, command = subprocess.PIPE, ["docker", "exec", "-i", monitor.id, "dsst", "relay"]
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)

    def put(self, question: Question) -> object:
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        with suppress(OSError):
            _write(process.stdin, question)
        # Windows cannot select on a pipe, so a timer ends the wait.
        timer = threading.Timer(question.timeout + _DOCKER_TIMEOUT, process.kill)
        deadline = time.monotonic() + timer.interval
        timer.start()
        try:
            line = process.stdout.readline()
        finally:
            timer.cancel()
        if time.monotonic() >= deadline:
            self.close()
            raise NoAnswer("the monitor's container does not answer; see `docker ps`")
        try:
            answer = _Relayed(*_read(line))
        except (ValueError, TypeError):
            raise NoAnswer(f"the monitor's container went away. {self.close()}".strip()) from None
        if answer.error is not None:
            raise InputError(answer.error) if answer.refused else NoAnswer(answer.error)
        return answer.value

    def close(self) -> str:
        """End the relay, and return what it wrote to standard error."""
        process, self._process = self._process, None
        if process is None:
            return ""
        process.kill()  # the relay ends with its input; `docker exec` would linger for seconds
        return process.communicate()[1].decode(errors="replace")


def serve_relay(asker: Questioner, questions: IO[bytes], answers: IO[bytes]) -> None:
    for line in questions:
        try:
            _write(answers, _Relayed(False, None, asker.put(Question(*_read(line)))))
        except DsstError as error:
            _write(answers, _Relayed(isinstance(error, InputError), str(error), None))


def fetch_recordings(folder: Path, out: Path, project: str | None = None) -> list[Path]:
    """Copy a deployment's recordings into `out`, and return their folders, the newest last.

    `project` is the name under which the deployment in `folder` was brought up. It may be down now.
    The user owns what `docker cp` copies; in a mounted folder the container's user would own it.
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
            _idle_container(volume, os.environ.get("DSST_IMAGE") or image[1]) as container,
            tempfile.TemporaryDirectory(prefix=".draft-", dir=out) as draft,
        ):
            docker("cp", f"{container}:{_MOUNTED}/.", os.path.abspath(draft), timeout=None)
            found = sorted(Path(draft).glob(f"*/{META}"), key=lambda meta: meta.stat().st_mtime)
            return [_move(meta.parent, out) for meta in found]
    except OSError as error:
        raise InputError(
            f"cannot write in {out}: {error.strerror}; choose another folder with -o"
        ) from error


def _project(folder: Path) -> str:
    """Return the project's name from its containers, or else the name that Docker would give it."""
    if label := stack_label(folder):
        monitors = [each for each in list_containers(label) if each.role == MONITOR]
        return monitors[-1].stack if monitors else DEFAULT_STACK
    if chosen := os.environ.get("COMPOSE_PROJECT_NAME"):
        return chosen
    projects = {each.project for each in started_in(folder)}
    if len(projects) > 1:
        names = " and ".join(sorted(projects))
        raise InputError(f"{folder / COMPOSE_FILE} is up as {names}; choose one with --project")
    if projects:
        return projects.pop()
    named = re.search(r"^COMPOSE_PROJECT_NAME=['\"]?([\w-]+)", read_text(folder / ".env"), re.M)
    own = re.sub(r"[^a-z0-9_-]", "", os.path.basename(os.path.abspath(folder)).lower())
    return named[1] if named else own.lstrip("_-")


def _volume(project: str) -> str:
    """Return the volume with the recordings. Check that it exists, or Docker would create it."""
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
def _idle_container(volume: str, image: str) -> Iterator[str]:
    """Create a container that is never started, since Docker needs one to copy from a volume."""
    mount = f"{volume}:{_MOUNTED}:ro"
    container = docker("create", "--pull", "never", "--network", "none", "-v", mount, image).strip()
    try:
        yield container
    finally:
        docker("rm", container)


def _move(recording: Path, out: Path) -> Path:
    (target := out / recording.name).mkdir(exist_ok=True)
    for path in recording.iterdir():
        path.replace(target / path.name)
    return target
