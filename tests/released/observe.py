"""What the product shows from outside. The fixtures are the released code's answers to this."""

import dataclasses
import inspect
import json
import os
import re
import subprocess
from contextlib import chdir, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
from click.testing import CliRunner

import dsst_agents as dsst
from launcher import main
from tests.deploy.support import DSST, run, tracking, until

FIXTURES = Path(__file__).with_name("fixtures")
SCENARIOS = FIXTURES / "scenarios"
SIMULATED = ("consensus", "paper", "restart")
RESULTS = ("x", "estimate", "bound", "status_code", "suspected")
DOCUMENTED = (
    "dsst_agents.packing:pack",
    "dsst_agents.packing:unpack",
    "dsst_agents.recording.run:open_recording",
    "dsst_agents.recording.summary:summarize",
    "dsst_agents.reports:Reason",
    "dsst_agents.reports:record_dtype",
)
ACTIONS = (
    *("spoof 3 --attack bias --size 2", "clear 1", "cut 1-2", "heal all", "links lan"),
    *("samples 2 --loss 1%", "pause 1", "resume 1", "kill 2", "restart 2", "stop"),
)


def pinned(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def shape(value, path="$"):
    """The names of the types at each path of JSON data, as in {"$.nodes[].id": ["int"]}."""
    found = {path: [type(value).__name__]}
    children = [(f"{path}[]", item) for item in value] if isinstance(value, list) else []
    if isinstance(value, dict):
        children = [(f"{path}.{key}", item) for key, item in value.items()]
    for place, child in children:
        for key, types in shape(child, place).items():
            found[key] = sorted({*found.get(key, ()), *types})
    return found


def broken(released, value):
    """The released paths that `value` lacks, or at which it has another type."""
    now = shape(value)
    return {
        path: (types, now.get(path))
        for path, types in released.items()
        if not set(now.get(path, ["absent"])) <= set(types)
    }


def resolve(path):
    module, name = path.split(":")
    return getattr(import_module(module), name)


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def scenario_values(scenario):
    """As JSON data, less the fields that name this machine's folders."""
    values = {
        field.name: getattr(scenario, field.name)
        for field in dataclasses.fields(scenario)
        if field.name not in ("source", "plugin_path")
    }
    return json.loads(json.dumps(values, default=np.ndarray.tolist))


def environment(folder):
    """For commands that see no run but those of `folder`."""
    inherited = {key: value for key, value in os.environ.items() if key != "DSST_RUN"}
    return inherited | {"DSST_STATE_DIR": str(folder / "state")}


def command(folder, *words, code=0, apart=False):
    """What `dsst` prints with `--json`. `apart` gives it a process of its own."""
    words, env = [*map(str, words), "--json"], environment(folder)
    if apart:
        return json.loads(run(*DSST, *words, code=code, cwd=folder, env=env).stdout)
    with chdir(folder):
        result = CliRunner(env={"DSST_RUN": None, **env}).invoke(main.dsst, words)
    assert result.exit_code == code, (result, result.output)
    return json.loads(result.stdout)


def offline_outputs(folder):
    """Each `--json` output that needs no live run."""
    scenario, rejected = SCENARIOS / "consensus.yaml", ("--set", "security.max_attacked=2")
    lockstep = "--clock", "lockstep", "--no-web", "--out", "ran"
    sweep = "--vary", "network.links.loss=0,0.1", "-j", "1"
    return {
        "list": command(folder, "list"),
        "check": command(folder, "check", scenario),
        "check rejected": command(folder, "check", SCENARIOS / "ring.yaml", *rejected, code=1),
        "simulate": command(folder, "simulate", scenario, "--out", "simulated"),
        "simulate rejected": command(
            folder, "simulate", SCENARIOS / "ring.yaml", "--ticks", "9", *rejected, code=1
        ),
        "summary": command(folder, "summary", "simulated"),
        "sweep": command(folder, "sweep", scenario, *sweep, apart=True),
        "run": command(folder, "run", scenario, *lockstep, apart=True),
    }


def settled(status):
    return (
        status["tick"] is not None
        and tracking(status, suspects=[3])
        and all(link["messages"] for link in status["links"])
    )


class Session:
    """A live run of the ring, and its dashboard."""

    def __init__(self, folder, connection):
        self.folder, self.connection = folder, connection
        self.url, _, self._token = until(connection.status, settled)["web"].partition("/#token=")

    def fetch(self, path, event=None):
        body = None if event is None else json.dumps(event).encode()
        headers = {"Authorization": f"Bearer {self._token}"} if body else {}
        with build_opener(ProxyHandler({})).open(Request(self.url + path, body, headers)) as answer:
            return answer.headers.get_content_type(), answer.read().decode()

    def outputs(self):
        """A function for each JSON answer that leaves the run as it is."""

        def get(path, event=None):
            return lambda: json.loads(self.fetch(path, event)[1])

        paths = "/healthz", "/api/run", "/api/status", "/api/status?node=2"
        return {
            "status": lambda: command(self.folder, "status"),
            "Connection.status": self.connection.status,
            **{path: get(path) for path in (*paths, "/api/history?since=0&node=2&states=1,2")},
            "/api/actions": get("/api/actions", {"heal": "all"}),
        }

    def metrics(self):
        """Each metric's name, with the names of its labels."""
        samples = re.findall(r"^(dsst_\w+)(\S*)", self.fetch("/metrics")[1], re.MULTILINE)
        return {name: sorted(re.findall(r'(\w+)="', labels)) for name, labels in samples}

    def act(self):
        """The output of each live command. The last one ends the run."""
        return {words: command(self.folder, *words.split()) for words in ACTIONS}


@contextmanager
def session(folder):
    words = "run", SCENARIOS / "ring.yaml", "--out", "live", "--json"
    env = environment(folder)
    launcher = subprocess.Popen([*DSST, *words], cwd=folder, env=env, stdout=subprocess.DEVNULL)

    def connect():
        assert launcher.poll() is None
        with suppress(dsst.InputError):
            return dsst.connect(folder / "live")

    try:
        with until(connect) as connection:
            yield Session(folder, connection)
    finally:
        launcher.kill()  # its processes end with it
        launcher.wait()
