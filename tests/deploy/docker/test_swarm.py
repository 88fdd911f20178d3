"""The stack on two private engines, joined by one cable that is cut and healed."""

import json
import random
import time
from contextlib import ExitStack

import pytest

from dsst_agents.recording.run import open_recording
from launcher.deploy import docker
from tests.deploy.docker.engines import can_start_engines, private_engine
from tests.deploy.docker.projects import CALM_GRID, Deployment
from tests.deploy.hands import command
from tests.deploy.support import until, write_scenario, write_with_plugins

pytestmark = pytest.mark.timeout(1200)

ADDRESSES = {"alpha": "10.213.0.1", "beta": "10.213.0.2"}  # exist only inside the namespaces


@pytest.fixture(scope="module")
def hosts(engine, image, tmp_path_factory):
    if not can_start_engines():
        pytest.skip("two private engines need root and dockerd; run `bash .ci/docker` as root")
    archive = tmp_path_factory.mktemp("image") / "image.tar"
    engine.docker("save", "--output", archive, image)
    with ExitStack() as stack:
        alpha, beta = (stack.enter_context(private_engine(name)) for name in ADDRESSES)
        alpha.run(*f"ip link add cable type veth peer name cable netns {beta.pid}".split())
        for host, address in zip((alpha, beta), ADDRESSES.values(), strict=True):
            host.run("ip", "address", "add", f"{address}/24", "dev", "cable")
            host.run("ip", "link", "set", "cable", "up")
            host.docker("load", "--input", archive)
            host.env["DSST_IMAGE"] = image
        archive.unlink()
        alpha.docker("swarm", "init", "--advertise-addr", ADDRESSES["alpha"])
        token = alpha.docker("swarm", "join-token", "--quiet", "worker")
        beta.docker("swarm", "join", "--token", token, f"{ADDRESSES['alpha']}:2377")
        yield alpha, beta


def roles_on(host):
    return sorted(host.docker("ps", "--format", '{{.Label "dsst.role"}}').split())


@pytest.fixture
def deploy(hosts, tmp_path):
    def start(scenario, *flags):
        command("compose", scenario, "-o", tmp_path / "stack", "--swarm", *flags)
        stack = Deployment(hosts[0], tmp_path / "stack")
        stack.run(
            *["docker", "stack", "deploy", "--resolve-image", "never", "-c", "stack.yml"], name
        )
        return stack

    name = f"s{tmp_path.name[-12:].replace('_', '')}"
    yield start
    hosts[0].docker("stack", "rm", name)
    until(lambda: not any(map(roles_on, hosts)), every=1)


def test_the_grid_tracks_on_two_hosts_and_again_after_a_cut(hosts, deploy):
    alpha, beta = hosts
    far = [10, 11, 12, 13, 14]
    grid = deploy("ieee14", *CALM_GRID, "--place", "node-?=alpha", "--place", "node-1?=beta")
    grid.wait_tracking(suspects=[3, 8], timeout=240)
    assert roles_on(beta) == [f"node-{k}" for k in far] and len(roles_on(alpha)) == 11

    node = beta.docker("ps", "--quiet", "--filter", "label=dsst.role=node-10")
    (container,) = json.loads(beta.docker("inspect", node))
    listing = "import os; print(*sorted(os.listdir('/run/secrets')))"
    assert beta.docker("exec", node, "python", "-c", listing) == "design.0000 node-10.0000"
    assert container["Config"]["User"] == "10001:10001"
    assert "scale STACK_node-5=0" in grid.dsst("kill", "5", code=2).stderr

    alpha.run("ip", "link", "set", "cable", "down")
    grid.wait(lambda s: [node["id"] for node in s["nodes"] if node["status"] == "down"] == far)
    until(lambda: "Down" in alpha.docker("node", "ls"), timeout=120, every=1)
    alpha.run("ip", "link", "set", "cable", "up")
    grid.wait_tracking(suspects=[3, 8], timeout=240)
    grid.dsst("clear")
    grid.wait_tracking(suspects=[])
    assert roles_on(beta) == [f"node-{k}" for k in far]


def test_an_interrupted_role_returns_and_a_finished_one_does_not(
    hosts, deploy, tmp_path, monkeypatch
):
    alpha, _ = hosts
    monkeypatch.setattr(docker, "_STOCK_TASKS", 0)  # so that it takes a subnet of its own
    ring = deploy(write_scenario(tmp_path), "--place", "*=alpha", "--speed", "0.25")
    first, began = ring.wait_tracking(timeout=240)["tick"], time.monotonic()
    node = alpha.docker("ps", "--quiet", "--filter", "label=dsst.role=node-2")
    (container,) = json.loads(alpha.docker("inspect", node))
    (network,) = container["NetworkSettings"]["Networks"].values()
    assert network["IPAddress"].startswith("10.212.0.")

    alpha.docker("stop", node)  # SIGTERM, as when its host shuts down
    until(lambda: "node-2" in roles_on(alpha), every=1)
    ring.wait_tracking(timeout=240)
    ring.dsst("stop")
    took = time.monotonic() - began
    stack = container["Config"]["Labels"]["com.docker.stack.namespace"]
    wanted = "stack", "ps", "--quiet", "--filter", "desired-state=running", stack
    until(lambda: not roles_on(alpha) and not alpha.docker(*wanted, code=None), every=1)
    ring.dsst("fetch")
    (recording,) = (ring.folder / "runs").iterdir()
    run = open_recording(recording)
    assert run.ended and run.summary()["speed"] == 0.25
    # No load can make it faster than its five ticks a second. The status was a few seconds old.
    assert run.ticks - first < 5 * (took + 5)


def test_unpinned_nodes_move_and_a_large_folder_fits(hosts, deploy, tmp_path):
    alpha, beta = hosts
    scenario = write_with_plugins(tmp_path)
    with (tmp_path / "mytracker.py").open("a") as file:
        file.write(f"TABLE = '{random.Random(0).randbytes(1_200_000).hex()}'\n")
    ring = deploy(scenario, "--speed", "auto")
    assert len(list(ring.folder.glob("secrets/design.*"))) >= 3
    status = ring.wait_tracking(suspects=[2], timeout=240)
    assert roles_on(beta) and status["auto_speed"] and 0 < status["speed"] <= 1

    alpha.run("ip", "link", "set", "cable", "down")
    until(lambda: len(roles_on(alpha)) == 6, timeout=180, every=1)
    ring.wait_tracking(suspects=[2], timeout=240)
    alpha.run("ip", "link", "set", "cable", "up")
    until(lambda: not roles_on(beta), timeout=180, every=1)  # the twins that were cut off
    ring.wait_tracking(suspects=[2])
