"""How the fixtures were made. It refuses to make them again; see README.md."""

import dataclasses
import inspect
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

import dsst_agents as dsst
from dsst_agents.control.client import NodeEstimate
from dsst_agents.protocol.reports import Reason, Status, record_dtype
from tests.deploy.support import DSST, ROLES, run
from tests.released import observe
from tests.released.observe import FIXTURES, SCENARIOS, parameters, shape


def save(name, values):
    """A line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    with (FIXTURES / f"{name}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def python_interface():
    paths = [*(f"dsst_agents:{name}" for name in dsst.__all__), *observe.DOCUMENTED]
    found = {path: observe.resolve(path) for path in paths}
    classes = {path: value for path, value in found.items() if inspect.isclass(value)}
    return {
        "all": dsst.__all__,
        "paths": paths,
        "functions": {k: parameters(v) for k, v in found.items() if inspect.isfunction(v)},
        "methods": {
            path: {
                name: parameters(member)
                for name, member in vars(value).items()
                if inspect.isfunction(member) and not name.startswith("_")
            }
            for path, value in classes.items()
        },
        "fields": {
            value.__name__: [field.name for field in dataclasses.fields(value)]
            for value in classes.values()
            if dataclasses.is_dataclass(value)
        },
        "NodeEstimate": NodeEstimate._fields,
        "Status": {each.name: each.value for each in Status},
        "Reason": {each.name: each.value for each in Reason},
        "record": str(record_dtype(3, 9)),
    }


def recording(folder):
    source, target = SCENARIOS / "consensus.yaml", FIXTURES / "recording"
    observe.command(folder, "simulate", source, "--ticks", "100", "--out", target)
    save("summary", observe.command(folder, "summary", target))
    for suffix in ("npz", "csv"):
        run(*DSST, "export", target, folder / f"export.{suffix}")
    np.savez_compressed(FIXTURES / "export.npz", **np.load(folder / "export.npz"))
    header, *rows = (folder / "export.csv").read_text().splitlines()
    (FIXTURES / "export-tail.csv").write_text("\n".join([header, *rows[-12:], ""]))


def deployment(folder):
    addresses = folder / "addresses.txt"
    addresses.write_text("".join(f"{name} 127.0.0.1:{7000 + k}\n" for k, name in enumerate(ROLES)))
    run(*DSST, "deploy", SCENARIOS / "ring.yaml", addresses, "-o", folder / "deployed")
    for name in (*ROLES, "control"):
        target = FIXTURES / "deployment" / name
        shutil.copytree(
            folder / "deployed" / name,
            target,
            ignore=shutil.ignore_patterns("secret.key", ".gitignore"),
        )
        role = json.loads((target / "role.json").read_text())
        role["keys"] = dict.fromkeys(role["keys"], "")
        if "web" in role["settings"]:
            role["settings"]["web"]["token"] = ""
        (target / "role.json").write_text(json.dumps(role, indent=1) + "\n")


def main(folder):
    os.environ["DSST_STATE_DIR"] = str(folder / "state")
    save("python", python_interface())
    scenarios = {name: dsst.load_scenario(SCENARIOS / f"{name}.yaml") for name in observe.SIMULATED}
    save("scenarios", {name: observe.scenario_values(each) for name, each in scenarios.items()})
    save("checks", {name: dsst.check(each).to_dict() for name, each in scenarios.items()})
    for name, scenario in scenarios.items():
        result = dsst.simulate(scenario)
        arrays = {key: getattr(result, key) for key in observe.RESULTS}
        np.savez_compressed(FIXTURES / f"results-{name}.npz", **arrays)
    recording(folder)
    deployment(folder)
    save("offline", {name: shape(out) for name, out in observe.offline_outputs(folder).items()})
    with observe.session(folder) as live:
        save("live", {name: shape(ask()) for name, ask in live.outputs().items()})
        save("metrics", live.metrics())
        save("actions", {name: shape(output) for name, output in live.act().items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
