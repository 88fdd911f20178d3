"""On PYTHONPATH, this hides from the project's code what Python on Windows does not have.

Other code still sees it all, since the standard library here has no Windows branch to fall back on.
"""

import builtins
import os
import select
import signal
import socket
import sys
import time
from pathlib import Path

_PACKAGES = tuple(str(Path(__file__).parents[3] / name) for name in ("dsst_agents", "launcher"))
_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
_SIGNALS = {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM", "SIG_DFL", "SIG_IGN"}
_PREFIXES = {
    os: (
        "fork getuid geteuid getgid getegid setuid setgid getpg setpg setsid getsid killpg chown "
        "fchown lchown fchmod fdatasync mkfifo nice uname getloadavg sysconf sched_ posix_ POSIX_ "
        "register_at_fork pread pwrite pipe2 lockf statvfs fstatvfs wait3 wait4 waitid WNOHANG WIF "
        "O_NONBLOCK O_NOFOLLOW O_DIRECTORY O_CLOEXEC O_SYNC set_blocking get_blocking"
    ),
    select: "poll epoll POLL EPOLL PIPE_BUF",
    signal: "SIG alarm pause pthread_ sigwait setitimer siginterrupt",
    socket: "AF_UNIX SO_REUSEPORT TCP_USER_TIMEOUT MSG_DONTWAIT",
    time: "clock_gettime CLOCK_ tzset",
}
_OTHERWISE = {(os, "name"): "nt", (sys, "platform"): "win32"}


def _asked_by_the_project():
    return sys._getframe(2).f_code.co_filename.startswith(_PACKAGES)


def _hide(module, names):
    hidden = {name: vars(module).pop(name) for name in names}

    def look_up(name):
        if name in hidden and not _asked_by_the_project():
            return hidden[name]
        if (module, name) in _OTHERWISE:
            return _OTHERWISE[module, name]
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    module.__getattr__ = look_up


def _import(name, *more, real=builtins.__import__, **options):
    if name in _MODULES and _asked_by_the_project():
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return real(name, *more, **options)


for _module in (*_PREFIXES, sys):
    _starts = tuple(_PREFIXES.get(_module, "").split())
    _names = {name for name in vars(_module) if name.startswith(_starts)} - _SIGNALS
    _hide(_module, _names | {name for owner, name in _OTHERWISE if owner is _module})
builtins.__import__ = _import
