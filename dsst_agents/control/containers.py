"""Control of a deployment in containers, from its host, through the `docker` command.

No key leaves the containers and no port is needed: requests go through ``docker exec`` to a relay
in the monitor's container. Whoever may use the engine may control the run.
"""

import os
import re
import select
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from dsst_agents.core.packing import pack, unpack
from dsst_agents.errors import DsstError, InputError
from dsst_agents.runtime.requests import Asker, NoAnswer
from dsst_agents.runtime.roles import MONITOR, PLANT, role_name

COMPOSE_FILE, STACK_FILE = "docker-compose.yml", "stack.yml"
ROLE_LABEL, STACK_LABEL = "dsst.role", "dsst.deployment"

_EXEC = 60.0  # seconds that Docker may take
_PROJECT = "com.docker.compose.project"
_VERBS = {
    "kill": ["kill"],
    "restart": ["restart", "-t", "0"],
    "pause": ["pause"],
    "resume": ["unpause"],
}


def _docker(*arguments: str) -> str:
    try:
        command = ["docker", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_EXEC)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot ask Docker for the containers: {error}") from None
    if done.returncode:
        raise InputError(f"`docker {arguments[0]}` failed: {done.stderr.strip()}")
    return done.stdout


def _list(label: str) -> list[list[str]]:
    """The id, state, role, Compose project and Compose folder of containers, the newest last."""
    labels = [
        f'{{{{.Label "{key}"}}}}' for key in (ROLE_LABEL, _PROJECT, f"{_PROJECT}.working_dir")
    ]
    columns = "\t".join(["{{.ID}}", "{{.State}}", *labels])
    listed = _docker("ps", "--all", "--filter", f"label={label}", "--format", columns)
    return [line.split("\t", 4) for line in reversed(listed.splitlines())]


@dataclass(frozen=True)
class Containers:
    """Those of one deployment on this engine."""

    label: str  # that they share
    compose: bool

    def by_role(self) -> dict[str, tuple[str, str]]:
        """The id and the state of each role's container."""
        return {role: (name, state) for name, state, role, *_ in _list(self.label) if role}

    def carry_out(self, event: Mapping[str, Any]) -> bool:
        """Have Docker kill, restart, pause or resume roles. False for any other event."""
        action = next(iter(event), "")
        if not self.compose or len(event) != 1 or action not in _VERBS:
            return False
        targets = event[action] if isinstance(event[action], list | tuple) else [event[action]]
        containers, chosen = self.by_role(), []
        for role in dict.fromkeys(map(self._role, targets)):
            if role not in containers:
                raise InputError(f"this deployment has no {role}; see `docker compose ps --all`")
            name, state = containers[role]
            if action in ("pause", "resume") and state not in ("running", "paused"):
                raise InputError(f"{role} is dead; bring it back with `dsst restart`")
            needed = {"kill": ("running", "paused"), "pause": ("running",), "resume": ("paused",)}
            chosen += [name] if state in needed.get(action, (state,)) else []
        if chosen:
            _docker(*_VERBS[action], *chosen)
        return True

    def _role(self, who: Any) -> str:
        if isinstance(who, str) and who not in (PLANT, MONITOR):
            relay = Relay(self)
            try:
                nodes = relay.ask(MONITOR, "status")["nodes"]
            finally:
                relay.close()
            who = next((node["id"] for node in nodes if node["label"] == who), who)
        return role_name(who)


def find_containers(folder: Path) -> Containers | None:
    """The live containers of the deployment in `folder`; None if it holds no such deployment."""
    if found := re.search(rf"{STACK_LABEL}: '?(\w+)", _text(folder / STACK_FILE)):
        return Containers(f"{STACK_LABEL}={found[1]}", compose=False)
    if ROLE_LABEL not in _text(folder / COMPOSE_FILE):
        return None
    projects = {
        project
        for _, state, _, project, home in _list(ROLE_LABEL)
        if state in ("running", "paused")
        and home
        and os.path.realpath(home) == str(folder.resolve())
    }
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


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _write(stream: IO[bytes], message: list[Any]) -> None:
    stream.write(pack(message).hex().encode() + b"\n")
    stream.flush()


def _read(line: bytes) -> Any:
    return unpack(bytes.fromhex(line.decode()))


class Relay:
    """Asks as an `Asker` does, through `serve_relay` in the monitor's container."""

    def __init__(self, containers: Containers) -> None:
        self._containers = containers
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> subprocess.Popen[bytes]:
        name, state = self._containers.by_role().get(MONITOR, ("", "not on this host"))
        if state != "running":
            cure = "resume" if state == "paused" else "restart"
            cure = f"first `dsst {cure} monitor`"
            if not self._containers.compose:
                cure = "deploy the stack, and give this command on the monitor's host"
            raise InputError(f"the monitor's container is {state}; {cure}")
        pipe, command = subprocess.PIPE, ["docker", "exec", "-i", name, "dsst", "relay"]
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)

    def ask(self, peer: str, verb: str, argument: Any = None, timeout: float = 10.0) -> Any:
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        with suppress(OSError):
            _write(process.stdin, [peer, verb, argument, timeout])
        if not select.select([process.stdout], [], [], timeout + _EXEC)[0]:
            self.close()
            raise NoAnswer("the monitor's container does not answer; see `docker ps`")
        try:
            refused, error, value = _read(process.stdout.readline())
        except ValueError:
            raise NoAnswer(f"the monitor's container went away. {self.close()}".strip()) from None
        if error is not None:
            raise InputError(error) if refused else NoAnswer(error)
        return value

    def close(self) -> str:
        """Returns what the relay had to complain of."""
        process, self._process = self._process, None
        if process is None:
            return ""
        process.kill()  # the relay ends with its input; `docker exec` would linger for seconds
        return process.communicate()[1].decode(errors="replace")


def serve_relay(asker: Asker, questions: IO[bytes], answers: IO[bytes]) -> None:
    for line in questions:
        try:
            _write(answers, [False, None, asker.ask(*_read(line))])
        except DsstError as error:
            _write(answers, [isinstance(error, InputError), str(error), None])
