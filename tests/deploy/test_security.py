"""What outsiders and nodes cannot do to a live ring. The tests play node 4, with its real key."""

import shutil
import struct

import numpy as np
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from dsst_agents import load_scenario
from dsst_agents.core.packing import pack, unpack
from dsst_agents.planning import make_plan
from dsst_agents.protocol.frames import WIRE_VERSION, identity
from dsst_agents.protocol.messages import Ticks
from tests.deploy.hands import Ring
from tests.deploy.support import RING, ROLES, tracking, until, write_scenario

SPOOF = pack(["ask", 1, "act", {"spoof": [1], "attack": "bias"}])
STATUS = pack(["ask", 1, "status", None])
ENDINGS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    home = tmp_path_factory.mktemp("ring")
    events = [{"at": 10**9, "spoof": [2], "attack": "stealthy"}]
    with Ring(home, write_scenario(home, events=events)) as ring:
        for name in ROLES:
            ring.start(name)
        ring.wait()
        ring.processes["node-4"].kill()
        ring.wait(lambda status: tracking(status, down=[4]))
        yield ring


@pytest.fixture
def dial(ring):
    """Returns a socket to a role, and whether that role admitted it."""
    context, held = zmq.Context(), []

    def connect(target, who, **options):
        sock = context.socket(zmq.PUSH if target.startswith("node") else zmq.DEALER)
        sock.rcvtimeo = 30_000
        if who == "password":
            sock.plain_username = sock.plain_password = b"control"
        elif who != "no key":
            secret = zmq.curve_keypair()[1] if who == "unknown key" else ring.role(who).secret
            sock.curve_secretkey, sock.curve_publickey = secret, zmq.curve_public(secret)
            sock.curve_serverkey = ring.role(target).keys[target].encode()
        for name, value in options.items():
            setattr(sock, name, value)
        events = sock.get_monitor_socket(ENDINGS)
        held.extend((sock, events))
        sock.connect(f"tcp://127.0.0.1:{ring.ports[target]}")
        for message in (SPOOF, STATUS) * (who != "node-4" or target == "node-2"):
            sock.send(message)  # queued, for the moment at which a careless server would take it
        assert events.poll(30_000)
        admitted = recv_monitor_message(events)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        sock.disable_monitor()
        return sock, admitted

    yield connect
    context.destroy(linger=0)


def drops(ring):
    kinds = ("malformed", "oversized", "future", "foreign")
    links = ring.recording().links
    return {
        (*link, kind): links[link][kind] for link in links for kind in kinds if links[link][kind]
    }


def assert_undisturbed(ring):
    """After long enough for any effect to have been recorded."""
    tick = ring.wait(bool)["tick"] + 40
    status = ring.wait(lambda status: status["tick"] > tick and tracking(status, [4], suspects=[]))
    assert status["spoofed"] == [] and not status["ended"]
    assert {event["origin"] for event in status["events"]} == {"observed"}


def test_clients_without_a_listed_key_change_nothing(ring, dial):
    before = drops(ring)
    strangers = ("no key", "password", "unknown key")
    attempts = [(target, who) for target in ("plant", "monitor", "node-2") for who in strangers]
    attempts += [("node-2", who) for who in ("node-4", "control", "monitor")]
    sockets = {attempt: dial(*attempt) for attempt in attempts}
    assert [attempt for attempt, (_, admitted) in sockets.items() if admitted] == []
    assert_undisturbed(ring)
    assert drops(ring) == before
    assert not any(sock.poll(0) for sock, _ in sockets.values())
    assert "node-2 refused a key from 127.0.0.1" in ring.log("node-2")


def test_a_neighbour_speaks_only_as_itself(ring, dial):
    before = drops(ring)
    sock, admitted = dial("node-1", "node-4", routing_id=b"node-2", metadata=b"X-User-Id:node-2")
    assert admitted
    for _ in range(5):
        sock.send(b"this is node-2")
    until(lambda: drops(ring), lambda now: now == before | {(4, 1, "malformed"): 5})

    monitor, _ = dial("monitor", "node-4", routing_id=b"plant")
    epoch = int(ring.recording().meta["run"], 16)
    monitor.send(pack(["chunk", epoch, {"kind": "event", "event": {"at": 1}, "origin": "live"}]))
    monitor.send(pack(["end", epoch, 1, []]))
    assert_undisturbed(ring)


def test_a_node_gets_its_own_samples_and_no_answers(ring, dial):
    monitor, _ = dial("monitor", "node-4")
    plant, _ = dial("plant", "node-4", routing_id=b"node-2")
    for question in (SPOOF, STATUS, pack(["ask", 2, "estimate", 1])):
        monitor.send(question)
        plant.send(question)
    fingerprint = bytes.fromhex(ring.role("node-4").settings["fingerprint"])
    plant.send(pack(["hello", identity(fingerprint), b"boot", None, -1]))
    raw = [plant.recv() for _ in range(21)]
    plant.close(linger=0)
    assert_undisturbed(ring)
    assert not monitor.poll(0)

    assert [unpack(message)[0] for message in raw] == ["welcome"] + ["ticks"] * 20
    run, everything = ring.recording(), b"".join(raw)
    for ticks in (Ticks(*unpack(message)[1:]) for message in raw[1:]):
        (((tick, values),),) = ticks.samples
        assert list(values) == [run.y[tick, 3]]
        assert ticks.seed != RING["seed"]
        assert not holds(everything, [*run.y[tick, :3], *run.x[tick]])
        assert holds(everything, values)


def holds(data, numbers):
    forms = [struct.pack(order, number) for number in numbers for order in ("<d", ">d")]
    return any(form in data for form in forms + [str(number).encode() for number in numbers])


def test_a_folder_holds_only_what_its_role_may_know(ring):
    secrets = {name: ring.role(name).secret for name in (*ROLES, "control")}
    assert len(set(secrets.values())) == 7
    token = ring.role("monitor").settings["web"]["token"].encode()
    for name in secrets:
        files = [path for path in (ring.folder / name).iterdir() if "journal" not in path.name]
        data = b"".join(path.read_bytes() for path in files)
        assert [owner for owner, secret in secrets.items() if secret in data] == [name]
        assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
        assert (ring.folder / name).stat().st_mode & 0o777 == 0o700
        assert (token in data) == (name == "monitor")
        knows = name in ("plant", "monitor")
        assert holds(data, RING["plant"]["x0"]) == knows
        assert (b"stealthy" in data) == knows
        assert any(form in data for form in (b"918273645", pack(RING["seed"]))) == knows


def another_design():
    plant = RING["plant"] | {"C": (2 * np.array(RING["plant"]["C"])).tolist()}
    return make_plan(load_scenario(RING | {"plant": plant})).design


def test_the_plant_and_a_node_of_another_design_refuse_each_other(ring, tmp_path):
    folder, design = shutil.copytree(ring.folder / "node-4", tmp_path / "node"), another_design()
    (folder / "design.bin").write_bytes(design.to_bytes())
    assert ring.start("node-4", folder=folder).wait(60) == 2
    for log in (ring.log("node-4"), ring.log("plant")):
        assert design.fingerprint.hex() in log and "from the same deployment" in log


def test_the_plant_and_a_node_of_another_wire_version_refuse_each_other(ring):
    newer = "import dsst_agents.protocol.frames as frames; frames.WIRE_VERSION += 1"
    assert ring.start("node-4", newer).wait(60) == 2
    ours, theirs = WIRE_VERSION, WIRE_VERSION + 1
    assert f"wire version {ours} and this process version {theirs}" in ring.log("node-4")
    assert f"wire version {theirs} and this process version {ours}" in ring.log("plant")


def test_a_neighbour_of_another_design_is_refused(ring, dial):
    before, fingerprint = drops(ring), another_design().fingerprint
    sock, _ = dial("node-3", "node-4")
    sock.send(identity(fingerprint) + bytes(40))
    until(lambda: drops(ring), lambda now: now == before | {(4, 3, "foreign"): 1})
    assert f"refuses node 4: its design has the fingerprint {fingerprint.hex()}" in ring.log(
        "node-3"
    )
