"""The API of a real run, and the options of `dsst run` that concern it."""

import json
import socket
from contextlib import ExitStack

import psutil
import pytest

from tests.web.support import dsst, ending, live_run, start, until, write_scenario


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with live_run(tmp_path_factory.mktemp("run"), "--web-host", "Lab.example") as site:
        until(site.all_tracking)
        yield site


def listening(process):
    sockets = process.net_connections("tcp")
    return {tuple(each.laddr) for each in sockets if each.status == psutil.CONN_LISTEN}


def test_it_listens_on_loopback_only(site):
    addresses = listening(psutil.Process(site.status()["monitor"]["pid"]))
    assert ("127.0.0.1", site.port) in addresses
    assert {host for host, _ in addresses} == {"127.0.0.1"}


def test_status_is_that_of_the_command_without_the_token(site):
    printed, served = json.loads(dsst(site.folder, "status", "--json")[1]), site.status()
    assert printed["web"] == site.url and served["web"] == site.base
    assert served.keys() == printed.keys() and served["plant"] == printed["plant"]
    for mine, theirs in zip(served["nodes"], printed["nodes"], strict=True):
        assert mine.keys() == theirs.keys() and mine["pid"] == theirs["pid"]
    for path in ("/", "/api/run", "/api/status", "/api/history", "/metrics", "/healthz"):
        assert site.token.encode() not in site.request(path).body
    for path in (site.folder / "recording").iterdir():
        assert site.token.encode() not in path.read_bytes()


def test_an_action_takes_effect_at_the_tick_it_returns(site):
    tick = site.act(spoof=[1], attack="bias", size=7)
    cleared = until(lambda: site.status()["tick"] > tick and site.act(clear="all"))
    until(lambda: site.get("/api/history?since=999999999")["stop"] > cleared)
    past = site.get(f"/api/history?node=1&since={tick - 1}")
    offsets = [y - x for y, x in zip(past["y"][0], past["x"][0], strict=True)]  # C_1 is (1, 0)
    assert offsets[: cleared - tick + 2] == pytest.approx([0, *[7] * (cleared - tick), 0])


def test_an_action_says_whether_it_changed_anything(site):
    first, again = (site.post(json.dumps({"links": {"latency": 1e-4}})).json for _ in range(2))
    assert (first["changed"], first["note"], again["changed"]) == (True, None, False)
    assert again["note"].startswith("Nothing has changed")


def test_refused_actions_change_nothing(site):
    before, kill = site.status(), json.dumps({"kill": [3]})
    for headers in ({}, {"Authorization": "Bearer é"}, {"Authorization": f"Basic {site.token}"}):
        reply = site.request("/api/actions", kill, **headers)
        assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert site.request("/api/actions", kill, Authorization="Bearer").status == 401
    for origin in ("http://other.example", "null", f"http://127.0.0.1:{site.port + 1}"):
        assert site.post(kill, Origin=origin).status == 403
    assert site.post(kill, Host="other.example").status == 403
    for body, message in {
        '{"kill": [9]}': "numbered from 1 to 6",
        '{"cut": [[1, 4]]}': "no link between nodes 1 and 4",
        '{"kill": [3], "at": 5}': "without `at`",
        '{"links": {"loss": 2}}': "loss",
        "{}": "no action",
        '{"self": 1}': "self",
        '{"kill": [100000000000000000000000]}': "one event in JSON",
        '{"kill": ["\\ud800"]}': "one event in JSON",
        "[" * 100_000: "one event in JSON",
        "[1]": "one event in JSON",
        "kill 3": "one event in JSON",
    }.items():
        reply = site.post(body)
        assert reply.status == 400 and message in reply.json["error"], body[:40]
    marker = site.act(heal=[[2, 3]])
    after = until(lambda: (now := site.status())["events"][-1:] and now["tick"] > marker and now)
    assert not any("kill" in event for event in after["events"])
    assert after["nodes"][2]["pid"] == before["nodes"][2]["pid"]


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost", "localhost:9", "[::1]:80", "lab.EXAMPLE:8443")),
        *(
            (host, 403)
            for host in ("other.example", "localhost.other.example", "localhost:1@x", "")
        ),
    ],
)
def test_hosts(site, host, status):
    for path in ("/", "/healthz", "/metrics"):
        assert site.request(path, Host=host).status == status
    assert site.request("/healthz", Host=host, Origin=f"http://{host}").status == status
    assert site.request("/healthz", Host=host, Origin="http://other.example").status == 403


def test_clients_that_stop_reading_hold_up_nobody_and_cost_no_memory(site):
    monitor = psutil.Process(site.status()["monitor"]["pid"])
    size = len(site.request("/static/plotly.js").body)
    site.get("/api/history")
    before = monitor.memory_info().rss
    with ExitStack() as stack:
        for path in ["/static/plotly.js"] * 30 + ["/api/history", "/api/status", "/metrics"] * 4:
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect(("127.0.0.1", site.port))
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            assert client.recv(12) == b"HTTP/1.1 200"
        client = stack.enter_context(socket.create_connection(("127.0.0.1", site.port)))
        client.sendall(b"GET /api/sta")
        tick = site.act(heal="all")
        until(lambda: all((node["tick"] or 0) > tick + 40 for node in site.status()["nodes"]))
        assert size > 3e6 and monitor.memory_info().rss - before < 2 * size  # not 30 times


def test_no_web(tmp_path):
    with ending(start(tmp_path, "run", write_scenario(tmp_path), "--no-web")) as process:
        said = ""
        while "tick" not in said:
            said += (line := process.stdout.readline())
            assert line, said
        status = json.loads(dsst(tmp_path, "status", "--json")[1])
        assert "Dashboard" not in said and "web" not in status
        assert len(listening(psutil.Process(status["monitor"]["pid"]))) == 1  # ZeroMQ's


def test_a_bad_address_is_one_error_and_leaves_no_recording(tmp_path):
    scenario = write_scenario(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for options, message in (
            (["--web", port], f"127.0.0.1:{port}: Address already in use; give another address"),
            (["--web", "70000"], "write PORT or HOST:PORT"),
            (["--web", "1", "--no-web"], "leave out --web"),
        ):
            code, output = dsst(tmp_path, "run", scenario, "--out", "recording", *options)
            assert code == 2 and message in output and output.count("\n") == 1
    assert not (tmp_path / "recording").exists()
