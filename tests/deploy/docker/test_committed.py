"""The committed docker-compose.yml, brought up as it is, and then put through its faults."""

import json
import os
import re
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import yaml

from dsst_agents.recording.format import read_chunks
from dsst_agents.recording.run import open_recording
from dsst_agents.recording.summary import summarize
from tests.deploy.docker.projects import CALM_GRID, Project
from tests.deploy.support import ROOT, until

pytestmark = pytest.mark.timeout(1200)

STAMP = "print(open('/role/stamp').read())"
RESOLVES = """
import socket, sys
try: print(socket.gethostbyname(sys.argv[1]))
except OSError: pass
"""
REACHES = """
import socket, sys
with socket.socket() as sock:
    sock.settimeout(2)
    print(sock.connect_ex((sys.argv[1], int(sys.argv[2]))) == 0)
"""
FILES = """
import os
for folder, inner, names in os.walk("/"):
    inner[:] = [name for name in inner if folder != "/" or name not in ("proc", "sys", "dev")]
    print(*(os.path.join(folder, name) for name in names), sep="\\n")
"""
HTTP = """
import sys, urllib.request as web
url, token = sys.argv[1].split("#token=")
headers = {"Authorization": "Bearer " + token, "Content-Type": "application/json"}
request = web.Request(url + "api/actions", b'{"heal": "all"}', headers)
print(web.build_opener(web.ProxyHandler({})).open(request, timeout=60).read().decode())
"""


@pytest.fixture(scope="module")
def grid(engine, tmp_path_factory):
    setup = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["setup"]
    calm = tmp_path_factory.mktemp("compose") / "calm.yml"
    calm.write_text(json.dumps({"services": {"setup": {"command": setup["command"] + CALM_GRID}}}))
    with Project(engine, ROOT) as project:
        project.env["COMPOSE_FILE"] = f"docker-compose.yml:{calm}"
        project.compose("up", "--detach", timeout=900)
        yield project


def copy_recording(grid, folder):
    grid.dsst("fetch", "-o", folder)
    (recording,) = folder.iterdir()
    return recording


def test_all_nodes_track_and_name_the_scheduled_attack_and_one_more(engine):
    with Project(engine, ROOT) as grid:
        grid.compose("up", "--detach", "--wait", timeout=900)
        status = grid.wait_tracking(suspects=[3])
        containers = grid.inspect()
        grid.compose("exec", "-T", "monitor", "dsst", "spoof", "11")
        grid.wait_tracking(suspects=[3, 11])
        assert "its disk will be full in about" in grid.compose("logs", "monitor").stdout
    assert (len(status["nodes"]), status["ticks"], status["dt"]) == (14, None, 0.02)
    assert containers.pop("setup")["State"]["ExitCode"] == 0
    assert len(containers) == 16
    assert {each["State"]["Health"]["Status"] for each in containers.values()} == {"healthy"}


def test_two_are_spoofed_live_from_the_host_and_through_exec(grid):
    grid.wait_tracking(suspects=[3, 8])
    grid.compose("exec", "-T", "monitor", "dsst", "clear")
    grid.wait_tracking(suspects=[])
    grid.dsst("spoof", "2", "11", "--size", "5", "--run", ROOT, cwd="/")
    assert grid.wait_tracking(suspects=[2, 11])["spoofed"] == [2, 11]
    refusal = grid.compose("exec", "-T", "monitor", "dsst", "kill", "5", code=2)
    assert "docker compose kill node-5" in refusal.stderr


def let_run(grid, folder):
    """The next 20 s, in which the status is seldom asked for: that takes CPU."""
    start = grid.wait(bool)["tick"]
    grid.wait(lambda status: status["tick"] > start + 220, every=23)
    recording = copy_recording(grid, folder / str(start))
    others = np.delete(open_recording(recording).status[start : start + 200], 4, axis=1)
    counts, late = link_shares(recording, start, start + 200)
    missing = int((others == "down").sum())
    print(
        f"\n{counts[:, 0].sum()} frames in {counts[:, 1].sum()} link-ticks, {late:.2%} late; "
        f"{missing} of {others.size} reports missing"
    )
    # A frame in flight at either end of the span may be counted on the other side of it.
    uneven = int((abs(counts[:, 0] - counts[:, 1]) > 5).sum())
    return {"links": len(counts), "uneven": uneven, "reports missing": missing}


def link_shares(recording, start, stop):
    """For each link without node 5, frames per tick; and the share of late frames among all."""
    frames, ticks, last, late = {}, {}, {}, 0
    for chunk in read_chunks(recording):
        if chunk["kind"] == "links" and (node := chunk["node"]) != 4:
            before, last[node] = last.get(node, -1), chunk["tick"]
            for sender, stats in chunk["links"].items():
                if start <= before and chunk["tick"] <= stop and sender != 4:
                    frames[sender, node] = frames.get((sender, node), 0) + stats["messages"]
                    ticks[sender, node] = ticks.get((sender, node), 0) + chunk["tick"] - before
                    late += stats["late"]
    return np.array([[frames[k], ticks[k]] for k in frames]), late / sum(frames.values())


def test_a_killed_container_costs_no_other_link_and_returns_at_a_new_address(grid, tmp_path):
    old, engine = grid.address("node-5"), grid.engine
    stamp = grid.python("node-5", STAMP)
    network, image = f"{grid.name}_default", engine.env["DSST_IMAGE"]
    with ExitStack() as stack:
        grid.compose("kill", "node-5")
        stack.callback(grid.compose, "start", "node-5")  # the tests that follow need it
        until(lambda: grid.python("node-4", RESOLVES, "node-5") == "")
        grid.wait_tracking(down=[5])
        # A look-up that holds up a node would spoil every span; a host that stalls, only one.
        flawless = {"links": 32, "uneven": 0, "reports missing": 0}
        until(lambda: let_run(grid, tmp_path), flawless.__eq__, timeout=120)

        sleep = "import time; time.sleep(600)"
        squatter = engine.docker("run", "-d", "--network", network, image, "python", "-c", sleep)
        stack.callback(engine.docker, "rm", "--force", squatter)
        grid.compose("start", "node-5")
        assert grid.address("node-5") != old
        grid.wait_tracking(suspects=[2, 11])
    assert grid.python("node-5", STAMP) == stamp


def test_pause_and_disconnect_are_faults_that_heal(grid):
    network, container = f"{grid.name}_default", grid.inspect("node-12")["node-12"]["Id"]
    grid.compose("pause", "node-10")
    grid.engine.docker("network", "disconnect", network, container)
    tick = grid.wait_tracking(down=[10, 12])["tick"]
    grid.wait(lambda status: status["tick"] > tick + 80)  # until the connections have timed out
    grid.compose("unpause", "node-10")
    grid.engine.docker("network", "connect", "--alias", "node-12", network, container)
    status = grid.wait_tracking(suspects=[2, 11])
    grid.wait(lambda status: all(link["messages"] for link in status["links"]))
    assert len(status["links"]) == 40


def test_the_host_kills_and_restarts_roles_and_the_run_goes_on(grid):
    before = grid.status()
    grid.dsst("kill", "1")
    grid.wait_tracking(down=[1])
    grid.dsst("restart", "1", "plant", "monitor")
    after = grid.wait_tracking(suspects=[2, 11])
    assert after["tick"] > before["tick"] and after["recording"] == before["recording"]
    assert "no node-15" in grid.dsst("kill", "2", "15", code=2).stderr
    assert grid.inspect("node-2")["node-2"]["State"]["Running"]


def test_containers_have_no_privileges_and_one_port(grid):
    published = []
    for service, container in grid.inspect().items():
        host = container["HostConfig"]
        assert container["Config"]["User"] == "10001:10001"
        assert (host["Privileged"], host["CapAdd"] or [], host["CapDrop"]) == (False, [], ["ALL"])
        assert host["ReadonlyRootfs"]
        bound = [mount["Destination"] for mount in container["Mounts"] if mount["Type"] == "bind"]
        assert bound == ["/topologies"] * (service == "setup")
        published += [(service, *ports) for ports in (host["PortBindings"] or {}).values()]
    assert published == [("monitor", {"HostIp": "127.0.0.1", "HostPort": str(grid.port)})]


def test_a_node_holds_only_its_own_folder(grid):
    files = grid.python("node-5", FILES).split()
    own = {"/role/design.bin", "/role/role.json", "/role/secret.key", "/role/stamp"}
    assert {name for name in files if name.startswith(("/role", "/state", "/recordings"))} == own
    telling = ("secret.key", "scenario.json", "meta.json", "ieee14.yaml")
    assert [name for name in files if name.endswith(telling)] == ["/role/secret.key"]
    assert grid.python("node-5", "import os; print(oct(os.stat('/role/secret.key')[0]))") == (
        "0o100600\n"
    )


def test_the_dashboard_serves_the_host_and_no_node(grid):
    url = grid.status()["web"]
    assert url.startswith(f"http://127.0.0.1:{grid.port}/#token=")
    assert json.loads(grid.run(sys.executable, "-c", HTTP, url).stdout)["tick"] > 0
    assert grid.python("node-5", REACHES, "monitor", "7000") == "True\n"
    for host in ("monitor", grid.address("monitor", "dashboard")):
        assert grid.python("node-5", REACHES, host, "8750") == "False\n"
    logs = grid.compose("logs").stdout
    key = grid.python("monitor", "print(open('/role/secret.key').read())").strip()
    assert "the monitor records in" in logs
    assert not (url.partition("#token=")[2] in logs or key in logs)


def test_down_is_prompt_and_closes_the_recording(grid, tmp_path):
    tick = grid.wait_tracking()["tick"]
    since, started = time.time(), time.monotonic()
    grid.compose("down")
    seconds = time.monotonic() - started
    print(f"\n`docker compose down` took {seconds:.1f} s")
    assert seconds < 10
    deaths = "--filter", "event=die", "--filter", f"label=com.docker.compose.project={grid.name}"
    span = "--since", f"{since:.3f}", "--until", f"{time.time():.3f}"
    codes = grid.engine.docker(
        "events", *deaths, *span, "--format", "{{.Actor.Attributes.exitCode}}"
    )
    assert codes.split() == ["0"] * 16  # none had to be killed
    assert "docker compose up" in grid.dsst("status", "--run", ".", code=2).stderr
    run = open_recording(recording := copy_recording(grid, tmp_path / "copy"))
    assert (run.status[tick - 50 : tick + 1] == "tracking").any(axis=0).all()
    assert run.ended and summarize(run)["verdict"].startswith("All 14 nodes are tracking")
    assert re.fullmatch(rf"ieee14-20\d{{6}}-\d{{6}}-{run.meta['run']}", recording.name)
    assert {path.stat().st_uid for path in (recording, *recording.iterdir())} == {os.getuid()}
    left = grid.engine.docker(
        "ps", "--all", "--quiet", "--filter", f"volume={grid.name}_recordings"
    )
    assert not left
    refusal = grid.dsst("fetch", "--project", "another", "-o", tmp_path / "none", code=2).stderr
    assert f"--project {grid.name}" in refusal and not (tmp_path / "none").exists()
