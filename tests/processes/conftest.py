import json
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import dsst_agents as dsst
from dsst_agents.scenario import scenario_to_dict

DSST = [sys.executable, "-m", "launcher.main"]


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting for {what}"
        time.sleep(0.05)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Shell:
    """The `dsst` command, in a folder and with a list of runs of its own."""

    wait_for = staticmethod(wait_for)

    def __init__(self, folder):
        self.folder, self.started, self.command = folder, [], DSST

    def __call__(self, *words, expect=0):
        done = subprocess.run(
            [*self.command, *map(str, words)], capture_output=True, text=True, cwd=self.folder
        )
        assert done.returncode in ([0, 1] if expect is None else [expect]), (
            done.stdout + done.stderr
        )
        assert "Traceback" not in done.stderr
        return done

    def json(self, *words, expect=0):
        return json.loads(self(*words, "--json", expect=expect).stdout)

    def save(self, scenario):
        document = scenario if isinstance(scenario, dict) else scenario_to_dict(scenario)
        path = self.folder / f"scenario-{len(list(self.folder.glob('scenario-*')))}.json"
        path.write_text(json.dumps(document))
        return path

    def start(self, scenario, *words, **options):
        self.started.append(LiveRun(self, self.save(scenario), words, options))
        return self.started[-1]


class LiveRun:
    def __init__(self, shell, path, words, options):
        self.out, self._log = path.with_suffix(".run"), path.with_suffix(".log")
        command = [*shell.command, "run", path, "--out", self.out, "--json", *words]
        with self._log.open("w") as log:
            self.launcher = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=log, cwd=shell.folder, **options
            )
        self.connection = wait_for(self._connect, "the run to be listed")

    def _connect(self):
        assert self.launcher.poll() is None, self.log
        with suppress(dsst.InputError):
            return dsst.connect(self.out)

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition, what):
        def check():
            status = self.connection.status()
            return status["tick"] is not None and condition(status) and status

        return wait_for(check, what)

    def until_statuses(self, others="tracking", **by_node):
        """As in until_statuses(n7="down")."""

        def matches(status):
            return all(n["status"] == by_node.get(f"n{n['id']}", others) for n in status["nodes"])

        return self.until(matches, f"{others} and {by_node}")

    def until_tick(self, tick):
        return self.until(lambda status: status["tick"] >= tick, f"tick {tick}")

    def processes(self):
        return psutil.Process(self.launcher.pid).children(recursive=True)

    def until_gone(self, processes):
        wait_for(lambda: not any(map(is_alive, processes)), "every process to end")

    def finish(self, expect=0):
        output = self.launcher.communicate(timeout=120)[0]
        allowed = [0, 1] if expect is None else [expect]
        assert self.launcher.returncode in allowed, output.decode() + self.log
        assert "Traceback" not in self.log
        return json.loads(output)

    def stop(self, expect=0):
        self.connection.act(stop=True)
        return self.finish(expect)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.delenv("DSST_RUN", raising=False)
    shell = Shell(tmp_path)
    yield shell
    for run in shell.started:
        run.connection.close()
        run.launcher.kill()
        run.launcher.wait()
        run.launcher.stdout.close()
