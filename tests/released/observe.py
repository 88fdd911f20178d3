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
RESULTS = ("x", "u", "d", "command_age", "estimate", "bound", "status_code", "suspected")
INTERNAL_FIELDS = ("controller", "unknown_input", "gains", "idle_channels", "length")  # of Scenario
DOCUMENTED = (
    "dsst_agents.packing:pack",
    "dsst_agents.packing:unpack",
    "dsst_agents.recording.run:open_recording",
    "dsst_agents.recording.summary:summarize",
    "dsst_agents.reports:Reason",
    "dsst_agents.reports:record_dtype",
    *(f"dsst_agents.plugin:{name}" for name in ("Estimate", "Estimator", "Message", "Model")),
    "dsst_agents.plugin:Array",
    "dsst_agents.rivals.gains:__name__",  # only the module's path
    "dsst_agents.rivals.modal:__name__",
    "dsst_agents.rivals.median:Median",
    "dsst_agents.rivals.mitra_sundaram:MitraSundaram",
    "dsst_agents.rivals.saturated:Saturated",
)
ACTIONS = (
    *("spoof 3 --attack bias --size 2", "clear 1", "cut 1-2", "heal all", "links lan"),
    *("samples 2 --loss 1%", "pause 1", "resume 1", "kill 2", "restart 2", "stop"),
)


@dataclasses.dataclass(frozen=True)
class Release:
    """The fixtures of one commit. `recordings` and `deployments` give each folder's scenario."""

    commit: str
    folder: Path
    simulated: tuple[str, ...]
    recordings: dict[str, str]
    deployments: dict[str, str]

    def __str__(self):
        return self.commit

    def scenario(self, name):
        return self.folder / "scenarios" / f"{name}.yaml"

    def pinned(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())


FIRST = Release(
    "620ee30",
    FIXTURES,
    simulated=("consensus", "paper", "restart"),
    recordings={".": "consensus"},
    deployments={"deployment": "ring"},
)
SECOND = Release(
    "49f3f21",
    FIXTURES / "49f3f21",
    simulated=("kalman", "loop", "internals", "rival", "undefended", "flooding", "fitted"),
    recordings={"internals": "internals", "rival": "rival"},
    deployments={"deployment-kalman": "kalman-ring", "deployment-loop": "ring"},
)
RELEASES = FIRST, SECOND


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


def command_line():
    """For each command: its arguments in order, and the values that each option takes."""

    def described(parameter):
        count = 0 if getattr(parameter, "is_flag", False) else parameter.nargs
        return {"values": count, "repeats": parameter.multiple, "required": parameter.required}

    return {
        name: {
            "arguments": [
                described(each) for each in command.params if each.param_type_name == "argument"
            ],
            "options": {
                flag: described(each)
                for each in command.params
                if each.param_type_name == "option"
                for flag in (*each.opts, *each.secondary_opts)
            },
        }
        for name, command in main.dsst.commands.items()
    }


def scenario_values(scenario):
    """As JSON data, less the fields that are internal or name this machine's folders."""
    values = {
        field.name: getattr(scenario, field.name)
        for field in dataclasses.fields(scenario)
        if field.name not in ("source", "plugin_path", *INTERNAL_FIELDS)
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


def offline_outputs(release, folder):
    """Each `--json` output that needs no live run."""
    scenario = release.scenario("consensus" if release is FIRST else "loop")
    rejected = release.scenario("ring"), "--set", "security.max_attacked=2"
    lockstep = "--clock", "lockstep", "--no-web", "--out", "ran"
    sweep = "--vary", "network.links.loss=0,0.1", "-j", "1"
    outputs = {
        "list": command(folder, "list"),
        "check": command(folder, "check", scenario),
        "check rejected": command(folder, "check", *rejected, code=1),
        "simulate": command(folder, "simulate", scenario, "--out", "simulated"),
        "simulate rejected": command(folder, "simulate", *rejected, "--ticks", "9", code=1),
        "summary": command(folder, "summary", "simulated"),
        "sweep": command(folder, "sweep", scenario, *sweep, apart=True),
        "run": command(folder, "run", scenario, *lockstep, apart=True),
    }
    if release is FIRST:
        return outputs
    trackers = "--trackers", "kalman,saturated,mitra-sundaram"
    return outputs | {
        "check kalman": command(folder, "check", release.scenario("kalman")),
        "simulate fitted": command(folder, "simulate", release.scenario("fitted")),
        "compare": command(folder, "compare", release.scenario("rival"), *trackers, apart=True),
        "fit": fit(release, folder / "fitted.yaml"),
    }


def fit(release, out):
    log = release.folder / "scenarios" / "log.csv"
    return command(out.parent, "fit", log, "-o", out, "--max-attacked", "1", "--states", "2")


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
def session(release, folder):
    words = "run", release.scenario("ring"), "--out", "live", "--json"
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
