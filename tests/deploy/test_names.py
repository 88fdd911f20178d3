"""Links to roles whose names resolve slowly, late, or to another address than before."""

import dataclasses
import socket
import threading
from contextlib import ExitStack

import pytest
import zmq

from dsst_agents import InputError
from dsst_agents.protocol.messages import Reports
from dsst_agents.protocol.requests import GetStatus
from dsst_agents.runtime import transport
from dsst_agents.runtime.asking import Answerer, Asker, NoAnswer
from dsst_agents.runtime.backlog import Backlog
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.transport import Dialer, Server, Transport
from tests.deploy.hands import Ring
from tests.deploy.support import until, write_scenario


@pytest.fixture
def ring(tmp_path):
    return Ring(tmp_path, write_scenario(tmp_path))


@pytest.fixture
def names(monkeypatch):
    """The test's name service: a name leads to addresses, or hangs on an event.

    A list under "asked" collects the names that are looked up.
    """
    table, real = {}, socket.getaddrinfo

    def look_up(host, *rest, **options):
        if not host.endswith(".test"):
            return real(host, *rest, **options)
        table.get("asked", []).append(host)
        if isinstance(entry := table.get(host), threading.Event):
            entry.wait(60)
        if not isinstance(entry, list):
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [found for address in entry for found in real(address, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return table


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def node(ring, stack):
    addresses = {name: f"{name}.test:{port}" for name, port in ring.ports.items()}
    role = dataclasses.replace(ring.role("node-1"), addresses=addresses)
    return stack.enter_context(Transport(role))


def serve(stack, ring, host):
    role = load_role(ring.folder / "monitor", f"{host}:{ring.ports['monitor']}")
    return Server(stack.enter_context(Transport(role)))


def deliver(dialer, server):
    return until(lambda: (dialer.send(b"hi"), server.receive(0.02))[1], every=0)


def tell(backlog, count, first=0):
    messages = [Reports(1, str(k).encode()) for k in range(first, first + count)]
    for message in messages:
        backlog.tell(message)
    return [message.to_bytes() for message in messages]


def collect(backlog, server, last):
    """What the server gets, up to `last`."""
    got = []

    def more():
        backlog.tend()
        got.extend(each.data for each in iter(lambda: server.receive(0.01), None))
        return last in got

    until(more)
    return got


def test_a_look_up_that_hangs_holds_up_no_other_link(ring, names, stack, node):
    names.update({"node-2.test": (hanging := threading.Event()), "monitor.test": ["127.0.0.1"]})
    stack.callback(hanging.set)
    server, stuck = serve(stack, ring, "127.0.0.1"), Dialer(node, "node-2", zmq.PUSH, queue=4)
    live = Backlog(node, room=0)
    for tick in range(200):
        assert not stuck.send(bytes([tick]))
        live.tell(message := Reports(1, bytes([tick])))
        until(lambda: live.receive() or server.socket.poll(10), timeout=20, every=0)
        assert server.receive(0)[::2] == ("node-1", message.to_bytes())


def test_what_is_sent_before_a_name_exists_is_kept(ring, names, stack, node):
    backlog = Backlog(node, room=0)
    sent = tell(backlog, 2)
    server, names["monitor.test"] = serve(stack, ring, "127.0.0.1"), ["127.0.0.1"]
    assert collect(backlog, server, sent[-1]) == sent


@pytest.mark.parametrize(
    "addresses",
    [[["127.0.0.1", "127.0.0.2"]], [["127.0.0.1"], ["127.0.0.2"]]],
    ids=["its second address", "a new address"],
)
def test_a_backlog_reaches_the_monitor_whole_at(ring, names, stack, node, addresses):
    backlog, server, sent = Backlog(node, room=1 << 20), serve(stack, ring, "127.0.0.2"), []
    for names["monitor.test"] in addresses:
        seen = len(asked := names.setdefault("asked", []))
        until(lambda: backlog.tend() or len(asked) > seen + 1)  # noqa: B023
        sent += tell(backlog, 1500, first=len(sent))
    assert collect(backlog, server, sent[-1]) == sent


def test_a_backlog_without_room_keeps_the_newest_in_order(ring, names, stack, node, caplog):
    backlog = Backlog(node, room=0)
    sent = tell(backlog, 2500)
    server, names["monitor.test"] = serve(stack, ring, "127.0.0.1"), ["127.0.0.1"]
    assert collect(backlog, server, sent[-1]) == sent[-2000:]
    assert caplog.text.count("the recording will have a gap") == 1


def test_a_question_finds_a_names_second_address(ring, names, stack, node):
    names["monitor.test"] = ["127.0.0.1", "127.0.0.2"]
    server, answerer = serve(stack, ring, "127.0.0.2"), Answerer()
    answerer.on(GetStatus, lambda _: "here")
    (thread := threading.Thread(target=lambda: answerer.answer(server, server.receive(30)))).start()
    stack.callback(thread.join)
    assert Asker(node).ask(GetStatus(), timeout=30) == "here"


def test_a_name_that_never_resolves_is_said_once(names, node, caplog, monkeypatch):
    monkeypatch.setattr(transport, "_SAY_AFTER", 0.1)
    Dialer(node, "node-2", zmq.PUSH, queue=4)
    asked = names.setdefault("asked", [])
    until(lambda: len(asked) > 4)
    assert caplog.messages == [
        "node-1 cannot reach node-2: the name node-2.test does not resolve (unknown)"
    ]
    names["node-2.test"] = ["127.0.0.1"]
    until(lambda: "node-1 has found the address of node-2" in caplog.text)
    with pytest.raises(NoAnswer, match=r"the name monitor\.test does not resolve"):
        Asker(node).ask(GetStatus(), timeout=1)


@pytest.mark.parametrize("addresses", [["127.0.0.2"], ["127.0.0.1", "127.0.0.2"]])
def test_a_link_follows_a_name_to_a_new_address(ring, names, stack, node, addresses):
    names["monitor.test"] = ["127.0.0.1"]
    dialer = Dialer(node, "monitor", zmq.DEALER, queue=4)
    with ExitStack() as first:
        assert deliver(dialer, serve(first, ring, "127.0.0.1"))[0] == "node-1"
    names["monitor.test"] = addresses
    assert deliver(dialer, serve(stack, ring, "127.0.0.2"))[0] == "node-1"


def test_a_port_in_use_is_one_clear_error(ring, stack):
    serve(stack, ring, "127.0.0.1")
    with pytest.raises(InputError, match=r"monitor cannot listen on 127.0.0.1:\d+: .*--listen"):
        serve(stack, ring, "127.0.0.1")


def test_a_name_may_lead_to_ipv6_only(ring, names, stack, node):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    names["monitor.test"] = ["::1"]
    dialer = Dialer(node, "monitor", zmq.DEALER, queue=4)
    assert deliver(dialer, serve(stack, ring, "[::1]"))[0] == "node-1"
