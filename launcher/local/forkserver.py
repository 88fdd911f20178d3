"""The parent of a local run's processes.

It loads numpy, pyzmq, msgpack and the design once, and forks each node from that, so nodes start
in milliseconds and share those pages. It never loads the scenario. Orders come as JSON lines on
standard input and news leaves on standard output. When the input closes, as it does however the
launcher dies, every child is ended.
"""

import ctypes
import gc
import json
import logging
import os
import select
import shutil
import signal
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from dsst_agents.errors import DsstError
from dsst_agents.protocol.life import ALIVE, Cause, Lives
from dsst_agents.protocol.roles import node_index
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.node.process import load_model, run_node
from dsst_agents.runtime.signals import stop_signals
from launcher.local.orders import OBEYED, News, Order, to_line

_GRACE = 2.0  # seconds between SIGTERM and SIGKILL
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


class ForkServer:
    def __init__(self, folder: Path, sockets: dict[str, dict[str, int]]) -> None:
        """`sockets` has each role's listening descriptors, by the option that passes them."""
        self._folder, self._sockets = folder, sockets
        self._children: dict[str, int] = {}
        self._lives = Lives(at_first="starting")
        self._model = load_model(load_role(folder / "node-1"))
        self._model.prepare()
        self._libc = ctypes.CDLL(None) if sys.platform == "linux" else None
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
                            self._obey(Order(**json.loads(line)))
            finally:
                self._end_all()

    def _obey(self, order: Order) -> None:
        for name in order.roles:
            step = self._lives.apply(name, order.action)
            if step.ends:
                pid = self._children.pop(name)
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
                _say(to_line(News(name, None, "killed")))
            if step.starts:
                self._children[name] = os.fork() or self._become(name)
            elif step.state in ALIVE:
                paused = step.state == "paused"
                os.kill(self._children[name], signal.SIGSTOP if paused else signal.SIGCONT)
            if step.state in ALIVE:
                _say(to_line(News(name, self._children[name], step.state)))
        _say(f"{OBEYED}\n".encode())

    def _reap(self) -> None:
        for name, pid in list(self._children.items()):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                del self._children[name]
                code = os.waitstatus_to_exitcode(status)
                cause: Cause = "exit" if code == 0 else "kill" if code < 0 else "crash"
                _say(to_line(News(name, None, self._lives.apply(name, cause).state, unasked=True)))

    def _end_all(self) -> None:
        for pid in self._children.values():
            os.kill(pid, signal.SIGTERM)
            os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + _GRACE
        while self._children and time.monotonic() < deadline:
            time.sleep(0.01)
            self._reap()
        self._obey(Order("kill", list(self._children)))
        shutil.rmtree(self._folder, ignore_errors=True)  # it holds the keys

    def _become(self, name: str) -> NoReturn:
        code = 1
        try:
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT):
                signal.signal(number, signal.SIG_DFL)
            if self._libc:  # so that even a SIGKILL of this server leaves nothing behind
                self._libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
                self._libc.prctl(_PR_SET_NAME, f"dsst-{name}".encode())
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(2, 1)
            own = self._sockets.pop(name)
            for others in self._sockets.values():
                for fd in others.values():
                    os.close(fd)
            folder = self._folder / name
            if node_index(name) is None:
                options = [f"--{option}={fd}" for option, fd in own.items()]
                command = [sys.executable, "-P", "-m", "launcher.main", name, str(folder), *options]
                os.execv(sys.executable, command)
            with stop_signals() as stopping:
                run_node(load_role(folder), stopping, own["fd"], self._model)
            code = 0
        except DsstError as error:
            print(f"{name}: {error}", file=sys.stderr)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(code)


def _say(line: bytes) -> None:
    with suppress(OSError):  # the launcher may be dead
        os.write(1, line)


if __name__ == "__main__":
    # Every node would say that the plant is away; the launcher's view says it once.
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    _folder = Path(sys.argv[1])
    ForkServer(_folder, json.loads((_folder / "sockets.json").read_text())).serve()
