"""The folders that the released `dsst deploy` wrote, run by today's code."""

import hashlib
import json
import subprocess
from contextlib import ExitStack, suppress

import zmq

import dsst_agents as dsst
from launcher.deploy.folders import write_private
from tests.deploy.support import DSST, ROLES, free_ports, tracking, until
from tests.released.observe import FIXTURES

DEPLOYMENT = FIXTURES / "deployment"


def install(folder):
    """Copy the folders, with fresh keys and free ports."""
    *ports, web = free_ports(len(ROLES) + 1)
    addresses = {name: f"127.0.0.1:{port}" for name, port in zip(ROLES, ports, strict=True)}
    pairs = {name: zmq.curve_keypair() for name in (*ROLES, "control")}
    for name, (_, secret) in pairs.items():
        files = {path.name: path.read_bytes() for path in (DEPLOYMENT / name).iterdir()}
        role = json.loads(files["role.json"])
        role["keys"] = {peer: pairs[peer][0].decode() for peer in role["keys"]}
        role["addresses"] = {peer: addresses[peer] for peer in role["addresses"]}
        role["listen"] = addresses.get(name, "")
        if "web" in role["settings"]:
            role["settings"]["web"] |= {"listen": f"127.0.0.1:{web}", "token": "for this test"}
        fresh = {"role.json": json.dumps(role).encode(), "secret.key": secret + b"\n"}
        write_private(folder / name, files | fresh)


def test_it_runs_to_tracking_with_its_fingerprint(tmp_path, monkeypatch):
    """The plant names the fingerprint in its role.json, and a node with another refuses it."""
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    install(folder := tmp_path / "deployment")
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

        until(status, lambda now: now and tracking(now, suspects=[3]))
        connection.act(stop=True)
        assert [process.wait(30) for process in processes] == [0] * len(ROLES)

    (recording,) = (tmp_path / "runs").iterdir()
    run = dsst.open_recording(recording)
    released = json.loads((DEPLOYMENT / "plant" / "role.json").read_text())["settings"]
    design = (folder / "node-1" / "design.bin").read_bytes()
    assert run.ended and hashlib.sha256(design).hexdigest()[:16] == released["fingerprint"]
    assert not (run.error > run.bound)[run.status == "tracking"].any()
