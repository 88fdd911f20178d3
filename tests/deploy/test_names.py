"""Links to roles whose names resolve slowly, late, or to another address than before."""

import dataclasses
import socket
import threading
from contextlib import ExitStack

import pytest
import zmq

from dsst_agents import InputError
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.transport import Dialer, Server, Transport
from tests.deploy.hands import Ring
from tests.deploy.support import until, write_scenario


@pytest.fixture
def ring(tmp_path):
    return Ring(tmp_path, write_scenario(tmp_path))


@pytest.fixture
def names(monkeypatch):
    """The test's name service: a name leads to addresses, or hangs on an event."""
    table, real = {}, socket.getaddrinfo

    def look_up(host, *rest, **options):
        if not host.endswith(".test"):
            return real(host, *rest, **options)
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


def test_a_look_up_that_hangs_holds_up_no_other_link(ring, names, stack, node):
    names.update({"node-2.test": (hanging := threading.Event()), "monitor.test": ["127.0.0.1"]})
    stack.callback(hanging.set)
    server, stuck = serve(stack, ring, "127.0.0.1"), Dialer(node, "node-2", zmq.PUSH, queue=4)
    live = Dialer(node, "monitor", zmq.DEALER, queue=4, keep=True)
    for tick in range(200):
        assert not stuck.send(bytes([tick]))
        assert live.send(bytes([tick]))
        until(lambda: live.receive() or server.socket.poll(10), timeout=20, every=0)
        assert server.receive(0)[::2] == ("node-1", bytes([tick]))


def test_what_is_sent_before_a_name_exists_is_kept(ring, names, stack, node):
    dialer = Dialer(node, "monitor", zmq.DEALER, queue=4, keep=True)
    assert dialer.send(b"first") and dialer.send(b"second")
    server, names["monitor.test"] = serve(stack, ring, "127.0.0.1"), ["127.0.0.1"]
    until(lambda: dialer.receive() or server.socket.poll(10))
    assert [server.receive(30)[2] for _ in range(2)] == [b"first", b"second"]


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
