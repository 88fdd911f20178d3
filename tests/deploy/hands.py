"""The ring as `dsst deploy` writes it, with its roles as processes on loopback."""

import socket
import subprocess
import sys

from click.testing import CliRunner

from dsst_agents import connect
from dsst_agents.recording.run import open_recording
from dsst_agents.runtime.folder import load_role
from launcher.main import dsst
from tests.deploy.support import ROLES, free_ports, tracking, until


def command(*arguments):
    """Run `dsst` in this process; its errors are raised."""
    result = CliRunner().invoke(dsst, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


class Ring:
    def __init__(self, home, scenario, host="127.0.0.1"):
        self.home, self.folder, self.processes = home, home / "deployment", {}
        *ports, self.web_port = free_ports(len(ROLES) + 1)
        self.ports = dict(zip(ROLES, ports, strict=True))
        addresses = home / "addresses.txt"
        addresses.write_text("".join(f"{k} {host}:{port}\n" for k, port in self.ports.items()))
        command("deploy", scenario, addresses, "-o", self.folder, "--web-port", self.web_port)

    def role(self, name):
        return load_role(self.folder / name)

    def start(self, name, prelude="", folder=None):
        """`prelude` is Python that the process runs first."""
        program = f"{prelude}\nfrom launcher.main import main\nmain()"
        arguments = name.partition("-")[0], folder or self.folder / name
        with (self.home / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-c", program, *arguments], cwd=self.home, stderr=log
            )
        return self.processes[name]

    def listens(self, name):
        assert self.processes[name].poll() is None, self.log(name)
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self.ports[name])) == 0

    def log(self, name):
        return (self.home / f"{name}.log").read_text()

    def wait(self, accept=tracking):
        until(lambda: self.listens("monitor"))
        with connect(self.folder) as connection:
            return until(connection.status, accept)

    def recording(self):
        (folder,) = (self.home / "runs").iterdir()
        return open_recording(folder)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.processes.values():
            process.kill()
            process.wait()
