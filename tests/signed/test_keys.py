"""Each node gets its own signing key and no other, and refuses one that is not its own."""

import io
import shutil
import zipfile

import pytest
import yaml

from dsst_agents.errors import InputError
from dsst_agents.planning import make_plan
from dsst_agents.runtime.folder import load_keys, load_role
from launcher.deploy.docker import STACK_FILE, stack_folder
from launcher.deploy.folders import role_names, write_deployment
from tests.kalman import support as unsigned
from tests.signed.support import case

P = 4


def deploy(folder, scenario):
    plan = make_plan(scenario)
    addresses = {name: f"127.0.0.1:{7000 + k}" for k, name in enumerate(role_names(scenario))}
    write_deployment(plan, plan.meta("realtime"), folder, addresses)
    return folder


@pytest.fixture
def deployed(tmp_path):
    return deploy(tmp_path / "roles", case(p=P))


def test_a_secret_key_is_in_one_file_only(deployed):
    keys = [load_keys(load_role(deployed / f"node-{k + 1}"), k, P) for k in range(P)]
    assert len({each.public for each in keys}) == 1
    files = [path for path in deployed.rglob("*") if path.is_file()]
    for k, (secret, _) in enumerate(keys):
        holders = [path for path in files if secret.hex().encode() in path.read_bytes()]
        assert holders == [deployed / f"node-{k + 1}/signing.key"]


def test_an_unsigned_deployment_has_no_new_files(tmp_path):
    folder = deploy(tmp_path / "roles", unsigned.case()) / "node-1"
    assert {path.name for path in folder.iterdir()} == {"design.bin", "role.json", "secret.key"}


def test_under_swarm_each_node_is_given_its_own_key():
    public, secrets = stack_folder(make_plan(case(p=P)), [])
    services, found = yaml.safe_load(public[STACK_FILE])["services"], []
    for k in range(P):
        names = [secret["source"] for secret in services[f"node-{k + 1}"]["secrets"]]
        archives = [zipfile.ZipFile(io.BytesIO(secrets[f"secrets/{name}"])) for name in names]
        found += [each.read("signing.key") for each in archives if "signing.key" in each.namelist()]
    assert len(found) == len(set(found)) == P


DAMAGE = {
    "is not the key of node-1": lambda own: shutil.copy(own / "../node-2/signing.key", own),
    "signing.key is damaged": lambda own: (own / "signing.key").write_text("12ab"),
    "signers.pub is damaged": lambda own: (own / "signers.pub").write_text(64 * "0"),
    "cannot read .*signing.key": lambda own: (own / "signing.key").unlink(),
    "open to other users": lambda own: (own / "signing.key").chmod(0o644),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_key_is_refused_with_its_cause(deployed, message):
    DAMAGE[message](deployed / "node-1")
    with pytest.raises(InputError, match=message):
        load_keys(load_role(deployed / "node-1"), 0, P)
