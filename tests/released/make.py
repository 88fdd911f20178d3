"""How the newest fixtures were made. It refuses to make them again; see README.md."""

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
from tests.released.observe import parameters, shape

RELEASE = observe.RELEASES[-1]


def save(name, values):
    """A line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    with (RELEASE.folder / f"{name}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def methods(cls):
    """The public ones, and the constructor that an estimator of one's own calls."""
    return {
        name: parameters(getattr(cls, name))
        for name, member in vars(cls).items()
        if inspect.isfunction(member) or isinstance(member, classmethod)
        if not name.startswith("_") or (cls.__name__, name) == ("Estimator", "__init__")
    }


def python_interface():
    paths = [*(f"dsst_agents:{name}" for name in dsst.__all__), *observe.DOCUMENTED]
    found = {path: observe.resolve(path) for path in paths}
    classes = {path: value for path, value in found.items() if inspect.isclass(value)}
    return {
        "all": dsst.__all__,
        "paths": paths,
        "functions": {k: parameters(v) for k, v in found.items() if inspect.isfunction(v)},
        "methods": {
            path: methods(value) for path, value in classes.items() if "rivals" not in path
        },
        "fields": {
            value.__name__: [
                field.name
                for field in dataclasses.fields(value)
                if field.name not in observe.INTERNAL_FIELDS
            ]
            for value in classes.values()
            if dataclasses.is_dataclass(value)
        },
        "tuples": {k: v._fields for k, v in classes.items() if issubclass(v, tuple)},
        "NodeEstimate": NodeEstimate._fields,
        "Status": {each.name: each.value for each in Status},
        "Reason": {each.name: each.value for each in Reason},
        "record": str(record_dtype(3, 9)),
    }


def recording(folder, place, scenario):
    home = RELEASE.folder / place
    observe.command(folder, "simulate", RELEASE.scenario(scenario), "--out", home / "recording")
    save(f"{place}/summary", observe.command(folder, "summary", home / "recording"))
    for suffix in ("npz", "csv"):
        run(*DSST, "export", home / "recording", folder / f"export.{suffix}", "--force")
    np.savez_compressed(home / "export.npz", **np.load(folder / "export.npz"))
    header, *rows = (folder / "export.csv").read_text().splitlines()
    (home / "export-tail.csv").write_text("\n".join([header, *rows[-12:], ""]))


def report(folder, place):
    source, drawn = RELEASE.folder / place / "recording", folder / f"figures-{place}"
    run(*DSST, "report", source, "-o", folder / f"{place}.html", "--figures", drawn)
    save(f"{place}/report", {"figures": sorted({path.stem for path in drawn.iterdir()})})


def deployment(folder, place, scenario):
    addresses = folder / "addresses.txt"
    addresses.write_text("".join(f"{name} 127.0.0.1:{7000 + k}\n" for k, name in enumerate(ROLES)))
    run(*DSST, "deploy", RELEASE.scenario(scenario), addresses, "-o", folder / place)
    for name in (*ROLES, "control"):
        target = RELEASE.folder / place / name
        shutil.copytree(
            folder / place / name,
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
    save("commands", observe.command_line())
    observe.fit(RELEASE, RELEASE.scenario("fitted"))
    scenarios = {name: dsst.load_scenario(RELEASE.scenario(name)) for name in RELEASE.simulated}
    save("scenarios", {name: observe.scenario_values(each) for name, each in scenarios.items()})
    save("checks", {name: dsst.check(each).to_dict() for name, each in scenarios.items()})
    for name, scenario in scenarios.items():
        result = dsst.simulate(scenario)
        # What `kalman` estimates is held to the truth, and not to a release's numbers.
        keys = ("x", "u", "d", "suspected") if scenario.tracker == "kalman" else observe.RESULTS
        arrays = {key: getattr(result, key) for key in keys}
        np.savez_compressed(RELEASE.folder / f"results-{name}.npz", **arrays)
    for place, scenario in RELEASE.recordings.items():
        recording(folder, place, scenario)
        report(folder, place)
    for place, scenario in RELEASE.deployments.items():
        deployment(folder, place, scenario)
    offline = observe.offline_outputs(RELEASE, folder)
    save("offline", {name: shape(output) for name, output in offline.items()})
    with observe.session(RELEASE, folder) as live:
        save("live", {name: shape(ask()) for name, ask in live.outputs().items()})
        save("metrics", live.metrics())
        save("actions", {name: shape(output) for name, output in live.act().items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
