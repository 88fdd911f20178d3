"""Docker engines for the tests: the user's, or private ones in namespaces of their own.

A private engine has its own network, host name and mounts, so it touches nothing of this
machine's and reaches no registry. Its base image is made of this machine's Python.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pip

from tests.deploy.support import ROOT, run, until

UNPACKED = ROOT / ".venv" / "engine"  # where .ci/docker puts an engine
BASE = "dsst-test-base"
_TOOLS = ("sh", "rm", "mkdir", "touch", "chown", "seq")


def environment():
    env = dict(os.environ)
    own = [UNPACKED / folder for folder in ("usr/bin", "usr/sbin", "bin", "sbin")]
    env["PATH"] = os.pathsep.join(map(str, [env["PATH"], Path(sys.executable).parent, *own]))
    for libraries in UNPACKED.glob("usr/lib/*-linux-*"):
        env["PATH"] = f"{UNPACKED / 'usr/sbin'}{os.pathsep}{env['PATH']}"
        env |= {"LD_LIBRARY_PATH": str(libraries), "XTABLES_LIBDIR": str(libraries / "xtables")}
    return env


def can_start_engines():
    return os.geteuid() == 0 and bool(shutil.which("dockerd", path=environment()["PATH"]))


class Engine:
    def __init__(self, env, pid=None):
        self.env, self.pid = env, pid
        self.inside = ["nsenter", f"--net=/proc/{pid}/ns/net"] if pid else []

    def run(self, *command, env=None, **options):
        """Run a command as on the engine's host."""
        return run(*self.inside, *command, env=self.env | (env or {}), **options)

    def docker(self, *arguments, **options):
        return self.run("docker", *arguments, **options).stdout.strip()

    def answers(self):
        found = shutil.which("docker", path=self.env["PATH"])
        return bool(found) and not run("docker", "info", env=self.env, code=None).returncode


@contextmanager
def private_engine(hostname):
    home = Path(tempfile.mkdtemp(prefix="dsst-engine-"))  # short, since it holds sockets
    settings = {
        "data-root": str(home / "data"),
        "exec-root": "/run/docker",
        "pidfile": str(home / "pid"),
        "hosts": [f"unix://{home}/socket"],
        "shutdown-timeout": 5,
    }
    env = environment() | {"DOCKER_HOST": settings["hosts"][0], "DOCKER_CONFIG": str(home / "cli")}
    env.pop("DOCKER_CONTEXT", None)
    if " 20." in run("dockerd", "--version", env=env).stdout:  # it would write to /etc/docker
        settings["deprecated-key-path"] = str(home / "key.json")
    (home / "daemon.json").write_text(json.dumps(settings))
    script = (
        f"hostname {hostname} && ip link set lo up && mount -t tmpfs run /run && "
        f"exec dockerd --config-file {home}/daemon.json"
    )
    with (home / "log").open("w") as log:
        command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", script]
        process = subprocess.Popen(command, env=env, stdout=log, stderr=log)
    engine = Engine(env, process.pid)
    try:
        until(lambda: process.poll() is not None or engine.answers(), every=0.3)
        assert process.poll() is None, (home / "log").read_text()[-3000:]
        yield engine
    finally:
        process.terminate()
        try:
            process.wait(90)
        finally:
            process.kill()
            shutil.rmtree(home, ignore_errors=True)


def libraries_of(programs):
    listing = run("ldd", *programs, code=None).stdout
    return set(re.findall(r"(/\S+) \(0x", listing))


def base_archive(folder):
    """A root file system with Python, pip, a few tools, and the wheels that the build needs."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    wanted += project["project"]["optional-dependencies"]["mqtt"]
    run(sys.executable, "-m", "pip", "download", "-q", "-d", folder / "wheels", *wanted)
    python, library = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib"))
    tools = {f"bin/{name}": shutil.which(name) for name in _TOOLS} | {
        "usr/local/bin/python": python
    }
    libraries = libraries_of([*tools.values(), *library.glob("lib-dynload/*.so")])
    needed = ("libstdc++.so.6", "libgcc_s.so.1", "libpthread.so.0", "libdl.so.2", "librt.so.1")
    system = Path(next(path for path in libraries if path.endswith("/libc.so.6"))).parent
    libraries |= {str(system / name) for name in needed}
    unwanted = re.compile(r"/(site-packages|test|__pycache__|config-[^/]*)$")
    with tarfile.open(folder / "base.tar", "w", dereference=True) as archive:
        for name, path in tools.items():
            archive.add(path, name)
        for path in map(Path, libraries):  # the loader stays where programs look for it
            archive.add(path, path if path.name.startswith("ld-") else system / path.name)
        for path, name in {
            library: f"usr/local/lib/{library.name}",
            Path(pip.__file__).parent: "opt/pip/pip",
            folder / "wheels": "wheels",
        }.items():
            archive.add(path, name, filter=lambda it: None if unwanted.search(it.name) else it)
        temporary = tarfile.TarInfo("tmp")
        temporary.type, temporary.mode = tarfile.DIRTYPE, 0o1777
        archive.addfile(temporary)
    return folder / "base.tar"


def import_base(engine, archive):
    variables = "PATH=/usr/local/bin:/bin PYTHONPATH=/opt/pip PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"
    engine.docker("import", "--change", f"ENV {variables} LANG=C.UTF-8", archive, BASE)
    engine.env["DSST_BASE"] = BASE
