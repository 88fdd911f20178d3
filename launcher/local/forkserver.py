"""The fork server, which is the parent of all processes of a local run.

On Linux it loads numpy, pyzmq, msgpack and the design once, and forks each node from that, so nodes
start in milliseconds and share those pages. Elsewhere every node is a new program: on macOS, a
child that is forked after numpy has used Accelerate can crash. It never loads the scenario.

Commands arrive as JSON lines on standard input, and state changes leave on standard output. The
input closes however the launcher dies, and then every child is ended.
"""

import ctypes
import gc
import json
import os
import select
import shutil
import signal
import sys
import time
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from dsst_agents.protocol.life import ALIVE, Cause, Lives
from dsst_agents.protocol.roles import node_index
from dsst_agents.runtime.signals import stop_signals
from launcher.local.messages import (
    DONE,
    FORK,
    Command,
    StateChange,
    describe_signal,
    python,
    to_line,
)

_GRACE = 2.0  # seconds between SIGTERM and SIGKILL
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15  # options of prctl(2), from <linux/prctl.h>
# What a person or a service manager sends to end a process. Any other fatal signal is a crash.
_DELIBERATE = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class ForkServer:
    """Starts, signals and reaps the processes of the roles, on the supervisor's commands.

    `sockets` has each role's listening descriptors, keyed by the option that passes them.
    """

    def __init__(self, folder: Path, sockets: dict[str, dict[str, int]], forks: bool) -> None:
        self._folder, self._sockets = folder, sockets
        self._children: dict[str, int] = {}
        self._lives = Lives(at_first="starting")
        self._start = self._spawn
        if forks:
            from launcher.local import node

            self._run_node = partial(node.run, model=node.prepared_model(folder / "node-1"))
            libc = ctypes.CDLL(None)
            self._start = lambda name: os.fork() or self._run_in_child(name, libc)
            gc.freeze()

    def serve(self) -> None:
        wake, alarm = os.pipe()
        os.set_blocking(alarm, False)
        signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        poller, pending = select.poll(), b""
        poller.register(0, select.POLLIN)
        poller.register(wake, select.POLLIN)
        with stop_signals() as stopping:
            try:
                while not stopping():
                    ready = dict(poller.poll())
                    if wake in ready:
                        os.read(wake, 4096)
                        self._reap()
                    if 0 in ready:
                        if not (data := os.read(0, 1 << 16)):
                            break
                        *lines, pending = (pending + data).split(b"\n")
                        for line in lines:
                            self._execute(Command(**json.loads(line)))
            finally:
                self._end_all()

    def _execute(self, command: Command) -> None:
        for name in command.roles:
            step = self._lives.apply(name, command.action)
            if step.ends:
                pid = self._children.pop(name)
                os.kill(pid, signal.SIGKILL)
                code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])  # it may have crashed first
                _send(to_line(StateChange(name, None, "killed", crash=_crash(code))))
            if step.starts:
                self._children[name] = self._start(name)
            elif step.state in ALIVE:
                paused = step.state == "paused"
                os.kill(self._children[name], signal.SIGSTOP if paused else signal.SIGCONT)
            if step.state in ALIVE:
                _send(to_line(StateChange(name, self._children[name], step.state)))
        _send(f"{DONE}\n".encode())

    def _reap(self) -> None:
        for name, pid in list(self._children.items()):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                del self._children[name]
                code = os.waitstatus_to_exitcode(status)
                cause: Cause = "exit" if code == 0 else "kill" if -code in _DELIBERATE else "crash"
                state = self._lives.apply(name, cause).state
                _send(to_line(StateChange(name, None, state, unasked=True, crash=_crash(code))))

    def _end_all(self) -> None:
        for pid in self._children.values():
            os.kill(pid, signal.SIGTERM)
            os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + _GRACE
        while self._children and time.monotonic() < deadline:
            time.sleep(0.01)
            self._reap()
        self._execute(Command("kill", list(self._children)))
        shutil.rmtree(self._folder, ignore_errors=True)  # it holds the keys

    def _spawn(self, name: str) -> int:
        """Start the role as a new program, without forking this process first."""
        streams = [
            (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
            (os.POSIX_SPAWN_DUP2, 2, 1),
        ]
        closed = [(os.POSIX_SPAWN_CLOSE, fd) for fd in self._sockets_of_others(name)]
        command = self._command_line(name)
        return os.posix_spawn(command[0], command, os.environ, file_actions=[*streams, *closed])

    def _run_in_child(self, name: str, libc: ctypes.CDLL) -> NoReturn:
        code = 1
        try:
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT):
                signal.signal(number, signal.SIG_DFL)
            # Die with the parent, so that even a SIGKILL of this server leaves nothing behind.
            libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            libc.prctl(_PR_SET_NAME, f"dsst-{name}".encode())
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(2, 1)
            for fd in self._sockets_of_others(name):
                os.close(fd)
            if node_index(name) is None:
                os.execv(sys.executable, self._command_line(name))
            code = self._run_node(self._folder / name, self._sockets[name]["fd"])
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(code)

    def _sockets_of_others(self, name: str) -> list[int]:
        return [fd for role, own in self._sockets.items() if role != name for fd in own.values()]

    def _command_line(self, name: str) -> list[str]:
        folder, own = str(self._folder / name), self._sockets[name]
        if node_index(name) is not None:
            return python("launcher.local.node", folder, str(own["fd"]))
        return python("launcher.main", name, folder, *(f"--{key}={fd}" for key, fd in own.items()))


def _crash(code: int) -> str | None:
    return describe_signal(-code) if code < 0 and -code not in _DELIBERATE else None


def _send(line: bytes) -> None:
    with suppress(OSError):  # the launcher may be dead
        os.write(1, line)


if __name__ == "__main__":
    _folder = Path(sys.argv[1])
    _sockets = json.loads((_folder / "sockets.json").read_text())
    ForkServer(_folder, _sockets, forks=FORK in sys.argv[2:]).serve()
