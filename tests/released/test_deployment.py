"""The folders that the released `dsst deploy` wrote, run by today's code."""

import hashlib
import json
import subprocess
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import zmq

import dsst_agents as dsst
from launcher.deploy.folders import write_private
from tests.deploy.support import DSST, ROLES, free_ports, tracking, until
from tests.released.observe import FIRST, RELEASES

DEPLOYMENTS = [
    pytest.param(
        release.folder / place,
        id=f"{release}-{place}",
        marks=[] if release is FIRST else [pytest.mark.long],
    )
    for release in RELEASES
    for place in release.deployments
]


def install(deployment, folder):
    """Copy the folders, with fresh keys and free ports."""
    *ports, web = free_ports(len(ROLES) + 1)
    addresses = {name: f"127.0.0.1:{port}" for name, port in zip(ROLES, ports, strict=True)}
    pairs = {name: zmq.curve_keypair() for name in (*ROLES, "control")}
    for name, (_, secret) in pairs.items():
        files = {path.name: path.read_bytes() for path in (deployment / name).iterdir()}
        role = json.loads(files["role.json"])
        role["keys"] = {peer: pairs[peer][0].decode() for peer in role["keys"]}
        role["addresses"] = {peer: addresses[peer] for peer in role["addresses"]}
        role["listen"] = addresses.get(name, "")
        if "web" in role["settings"]:
            role["settings"]["web"] |= {"listen": f"127.0.0.1:{web}", "token": "for this test"}
        fresh = {"role.json": json.dumps(role).encode(), "secret.key": secret + b"\n"}
        write_private(folder / name, files | fresh)


@pytest.mark.parametrize("deployment", DEPLOYMENTS)
def test_it_runs_to_tracking_with_its_fingerprint(deployment, tmp_path, monkeypatch):
    """The plant names the fingerprint in its role.json, and a node with another refuses it."""
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    install(deployment, folder := tmp_path / "deployment")
    with ExitStack() as stack:
        processes = []
        for name in ROLES:
            words = name.partition("-")[0], folder / name
            processes.append(stack.enter_context(subprocess.Popen([*DSST, *words], cwd=tmp_path)))
            stack.callback(processes[-1].kill)
        connection = stack.enter_context(dsst.connect(folder))

        def status():
            assert all(process.poll() is None for process in processes)
            with suppress(dsst.DsstError):
                return connection.status()

        tick = until(status, lambda now: now and tracking(now, suspects=[3]))["tick"]
        until(status, lambda now: now and now["tick"] > tick + 10)  # time for commands to act
        connection.act(stop=True)
        assert [process.wait(30) for process in processes] == [0] * len(ROLES)

    (recording,) = (tmp_path / "runs").iterdir()
    run = dsst.open_recording(recording)
    released = json.loads((deployment / "plant" / "role.json").read_text())["settings"]
    design = (folder / "node-1" / "design.bin").read_bytes()
    assert run.ended and hashlib.sha256(design).hexdigest()[:16] == released["fingerprint"]
    assert not (run.error > run.bound)[run.status == "tracking"].any()
    scenario = json.loads((deployment / "plant" / "scenario.json").read_text())
    assert run.meta["tracker"] == scenario["estimator"]["tracker"]
    if controller := scenario.get("controller"):
        commanded = np.flatnonzero(run.command_age >= 0)
        used = run.estimate[commanded - run.command_age[commanded], controller["node"] - 1]
        wanted = (-used @ np.transpose(controller["gain"])).clip(-3, 3)
        assert len(commanded)
        np.testing.assert_allclose(run.u[commanded], 1 + wanted)  # `plant.input` is 1
