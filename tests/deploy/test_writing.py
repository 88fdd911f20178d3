"""What `dsst compose` and `dsst deploy` write, and what they refuse."""

import ipaddress
import json
import random
import re

import numpy as np
import pytest
import yaml

from dsst_agents import InputError, Unsolvable, load_scenario, simulate
from dsst_agents.runtime.folder import load_role
from launcher.deploy.entry import locked, unpack_secrets
from tests.deploy.hands import command
from tests.deploy.support import ROLES, ROOT, dsst, write_scenario, write_with_plugins

ADDRESSES = "".join(f"{name} 127.0.0.1:{7000 + k}\n" for k, name in enumerate(ROLES))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_committed_files_are_what_the_generator_writes(tmp_path):
    assert "spoofs 3, 8, which uses up s = 2" in command("compose", "ieee14", "-o", tmp_path)
    for name in ("docker-compose.yml", "Dockerfile", ".dockerignore"):
        cure = f"run `dsst compose ieee14 -o DIR`, and copy DIR/{name} here, but for the events"
        committed = re.sub(r",\n +#.*\n +--set, 'events=.*'", "", (ROOT / name).read_text())
        assert (tmp_path / name).read_text() == committed, cure
    written, bundled = load_scenario(tmp_path / "topologies/ieee14.yaml"), load_scenario("ieee14")
    assert (written.ticks, written.events) == (None, bundled.events)
    np.testing.assert_array_equal(written.x0, bundled.x0)
    assert not [path for path in contents(tmp_path) if path.suffix in (".key", ".pyc")]


def test_the_demo_leaves_room_for_a_spoof_of_the_users(tmp_path):
    setup = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["setup"]
    flags = "--ticks", 600, "--json", *setup["command"][5:]
    (scripted,) = json.loads(command("simulate", "ieee14", *flags))["events"]
    events = [{key: scripted[key] for key in ("at", "spoof", "attack", "size")}]
    events.append({"at": 450, "spoof": [11], "attack": "bias"})
    run = simulate(load_scenario("ieee14", {"ticks": 600, "events": events}))
    assert (run.status[-1] == "tracking").all()
    assert np.flatnonzero(run.suspected_at(599).all(axis=0)).tolist() == [2, 10]


def many(folder, p):
    """A ring of p sensors of one constant."""
    return write_scenario(folder, plant={"dt": 1, "A": [[1]], "C": [[1]] * p})


@pytest.mark.parametrize(("p", "entries"), [(100, None), (171, 1028)])
def test_more_arp_entries_than_a_stock_kernel_has_are_a_warning(tmp_path, p, entries):
    said = command("compose", many(tmp_path, p), "-o", tmp_path / "out")
    assert ("ARP" in said) == bool(entries)
    if entries:  # two ends for each of p links, 2 p lines to plant and monitor, and their own
        assert f"about {entries} ARP entries" in said and "gc_thresh3=8192" in said


@pytest.mark.parametrize("p", [100, 253])
def test_a_stack_has_an_address_for_each_task(tmp_path, p):
    said = command("compose", many(tmp_path, p), "-o", tmp_path / "out", "--swarm")
    network = yaml.safe_load((tmp_path / "out/stack.yml").read_text())["networks"]["default"]
    assert ("ipam" in network) == ("DSST_SUBNET" in said) == (p > 250)
    if p > 250:
        subnet = re.fullmatch(r"\${DSST_SUBNET:-(.*)}", network["ipam"]["config"][0]["subnet"])
        assert ipaddress.ip_network(subnet[1]).num_addresses >= 2 * (p + 2)


def test_fetch_needs_the_folder_of_a_deployment(tmp_path):
    with pytest.raises(InputError, match=r"has no docker-compose.yml or stack.yml of dsst"):
        command("fetch", tmp_path, "-o", tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("flags", [["--ticks", "70"], ["--set", "ticks=70"]])
def test_a_bundled_scenario_can_be_given_an_end(tmp_path, flags):
    assert "for 70 ticks" in command("compose", "paper-ring", "-o", tmp_path, *flags)
    assert "ticks=null" not in (tmp_path / "docker-compose.yml").read_text()


@pytest.mark.parametrize(
    ("flags", "instead"),
    [([], "tick 9: docker compose kill node-3"), (["--swarm"], "scale STACK_node-3=0")],
)
def test_process_events_are_refused_up_front(tmp_path, flags, instead):
    scenario = write_scenario(tmp_path, events=[{"at": 9, "kill": [3]}])
    with pytest.raises(InputError, match=instead):
        command("compose", scenario, "-o", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


def test_what_check_rejects_needs_force(tmp_path):
    scenario = write_scenario(tmp_path, security={"max_attacked": 2})
    with pytest.raises(Unsolvable):
        command("compose", scenario, "-o", tmp_path / "out")
    command("compose", scenario, "-o", tmp_path / "out", "--force")
    services = yaml.safe_load((tmp_path / "out/docker-compose.yml").read_text())["services"]
    assert services["setup"]["command"][-1] == "--force"


def test_nothing_of_the_users_is_overwritten(tmp_path):
    scenario, out = write_scenario(tmp_path), tmp_path / "out"
    command("compose", "paper-ring", "-o", out)
    (out / "notes.txt").write_text("mine")
    command("compose", scenario, "-o", out)
    assert [path.name for path in (out / "topologies").iterdir()] == ["ring.yaml"]

    (out / "Dockerfile").write_text("FROM mine")
    (out / "stack.yml").write_text("mine")
    before = contents(out)
    with pytest.raises(InputError, match=r"Dockerfile was edited.*--replace"):
        command("compose", scenario, "-o", out)
    with pytest.raises(InputError, match=r"stack.yml is in the way"):
        command("compose", scenario, "-o", out, "--swarm", "--replace")
    with pytest.raises(InputError, match="cannot write in"):
        command("compose", scenario, "-o", out / "notes.txt")
    assert contents(out) == before
    command("compose", scenario, "-o", out, "--replace")
    assert (out / "notes.txt").read_text() == "mine"


def test_keys_are_fresh_ignored_by_git_and_replaced_only_on_request(tmp_path):
    (addresses := tmp_path / "hosts").write_text(ADDRESSES)
    arguments = "deploy", write_scenario(tmp_path), addresses, "-o", tmp_path / "out"
    command(*arguments)
    first = load_role(tmp_path / "out/node-1").secret
    assert (tmp_path / "out/node-1/.gitignore").read_text() == "*\n"
    with pytest.raises(InputError, match=r"holds a deployment's keys.*--replace"):
        command(*arguments)
    assert load_role(tmp_path / "out/node-1").secret == first
    command(*arguments, "--replace")
    assert load_role(tmp_path / "out/node-1").secret != first

    (tmp_path / "out/node-1/secret.key").chmod(0o644)
    assert "chmod 600" in dsst("node", tmp_path / "out/node-1", code=2).stderr


def test_addresses_may_be_names_ipv6_or_yaml(tmp_path):
    text = ADDRESSES.replace("node-1 127.0.0.1", "# far away\nnode-1: alpha.example")
    (addresses := tmp_path / "hosts").write_text(text.replace("node-2 127.0.0.1", "node-2 [::1]"))
    command("deploy", write_scenario(tmp_path), addresses, "-o", tmp_path / "out")
    one, two = (load_role(tmp_path / "out" / name) for name in ("node-1", "node-2"))
    assert (one.listen, two.listen) == ("0.0.0.0:7002", "[::1]:7003")
    assert two.addresses["node-1"] == "alpha.example:7002"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("node-4 127.0.0.1:7005\n", "", "no address for node-4"),
        ("node-4", "node-5", "line 6: 'node-5' is no role"),
        ("node-4", "node-3", "line 6: node-3 has an address already"),
        (":7005", ":7004", "line 6: node-3 has 127.0.0.1:7004 already"),
        (":7005", "", "line 6: '127.0.0.1' is not an address"),
        (":7005", ":70050", "line 6: .* is not an address"),
        (":7005", " 7005", "line 6: write a role and its address"),
        ("127.0.0.1:7005", "0.0.0.0:7005", "line 6: nobody can dial"),
    ],
)
def test_a_bad_address_list_is_one_clear_error(tmp_path, old, new, message):
    (addresses := tmp_path / "hosts").write_text(ADDRESSES.replace(old, new))
    with pytest.raises(InputError, match=message):
        command("deploy", write_scenario(tmp_path), addresses, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("place", ["node-9=alpha", "node-1", "=alpha"])
def test_a_bad_placement_is_one_clear_error(tmp_path, place):
    with pytest.raises(InputError, match="write ROLES=HOST"):
        command("compose", write_scenario(tmp_path), "-o", tmp_path, "--swarm", "--place", place)


def test_swarm_secrets_are_small_private_and_add_up_to_a_folder(tmp_path):
    scenario, out, mounted = write_with_plugins(tmp_path), tmp_path / "out", tmp_path / "mounted"
    with (tmp_path / "mytracker.py").open("a") as file:
        file.write(f"# {random.Random(0).randbytes(600_000).hex()}\n")
    dsst("compose", scenario, "-o", out, "--swarm", "--place", "node-[12]=beta")
    stack = yaml.safe_load((out / "stack.yml").read_text())
    files = {name: out / secret["file"] for name, secret in stack["secrets"].items()}
    assert all(path.stat().st_size < 500_000 for path in files.values())
    assert {path.stat().st_mode & 0o777 for path in files.values()} == {0o600}
    assert not any("ports" in service for service in stack["services"].values())

    node = stack["services"]["node-2"]
    assert node["deploy"]["placement"] == {"constraints": ["node.hostname == beta"]}
    parts = [secret["source"] for secret in node["secrets"]]
    assert parts == ["node-2.0000", "design.0000", "design.0001"]
    mounted.mkdir()
    for part in parts:
        (mounted / part).write_bytes(files[part].read_bytes())
    unpack_secrets(mounted, tmp_path / "role")
    role = load_role(tmp_path / "role")
    assert role.name == "node-2"
    assert role.read("plugins/mytracker.py") == (tmp_path / "mytracker.py").read_bytes()


@pytest.mark.parametrize(
    "speed, key, value", [("0.25", "speed", 0.25), ("auto", "auto_speed", True)]
)
def test_the_speed_reaches_every_role(tmp_path, speed, key, value):
    scenario, addresses = write_scenario(tmp_path), tmp_path / "addresses.txt"
    addresses.write_text(ADDRESSES)
    command("deploy", scenario, addresses, "-o", tmp_path / "hands", "--speed", speed)
    assert all(load_role(tmp_path / "hands" / name).settings[key] == value for name in ROLES)

    command("compose", scenario, "-o", tmp_path / "stack", "--swarm", "--speed", speed)
    (secrets,) = {path.parent for path in (tmp_path / "stack").rglob("monitor*.0000")}
    for path in secrets.iterdir():
        if not path.name.startswith("monitor"):
            path.unlink()
    unpack_secrets(secrets, tmp_path / "role")
    monitor = load_role(tmp_path / "role")
    assert monitor.settings[key] == json.loads(monitor.read("meta.json"))[key] == value

    command("compose", scenario, "-o", tmp_path / "project", "--speed", speed)
    services = yaml.safe_load((tmp_path / "project/docker-compose.yml").read_text())["services"]
    assert services["setup"]["command"][-2:] == ["--speed", speed]

    live = "--set", "plant.live=true", "--speed", speed
    with pytest.raises(InputError, match="the feed sets the pace"):
        command("compose", scenario, "-o", tmp_path / "live", *live)


def test_setup_changes_keys_only_for_a_new_scenario_and_never_under_a_role(tmp_path):
    volumes = tmp_path / "roles"
    for name in ROLES:
        (volumes / name).mkdir(parents=True)

    def setup(*flags, **changes):
        scenario = write_scenario(tmp_path, **changes)
        return command("provision", scenario, "--volumes", volumes, *flags)

    assert "Made keys" in setup()
    first = contents(volumes)
    assert "up to date" in setup()
    with locked(volumes / "node-3"):
        assert "keep the old deployment" in setup(seed=1)
    assert contents(volumes) == first
    assert "Made keys" in setup(seed=1)
    assert contents(volumes)[volumes / "node-1/secret.key"] != first[volumes / "node-1/secret.key"]

    (volumes / "node-2/stamp").unlink()  # as after an interrupted setup
    with locked(volumes / "node-3"), pytest.raises(InputError, match="docker compose down"):
        setup(seed=1)
    assert "Made keys" in setup(seed=1)
    assert "Made keys" in setup("--speed", "0.5", seed=1)
    assert load_role(volumes / "node-1").settings["speed"] == 0.5
    with pytest.raises(InputError, match=r"has 14 nodes, and the Compose file has volumes for 4"):
        command("provision", "ieee14", "--volumes", volumes)
