import threading

import psutil

from dsst_agents.planning import make_plan
from dsst_agents.protocol.requests import Act
from dsst_agents.runtime.asking import Answerer, Asker
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.transport import Dialer, Server, Transport
from launcher.deploy.folders import write_deployment
from launcher.local.running import _listener
from tests.plants import scenario


def test_an_answer_outlives_the_role_that_gave_it(shell, monkeypatch):
    plan, listener = make_plan(scenario([[1]], [[1]], 0, "path")), _listener()
    port = listener.getsockname()[1]
    addresses = dict.fromkeys(["plant", "monitor", "node-1"], f"127.0.0.1:{port}")
    write_deployment(plan, plan.meta("realtime"), shell.folder, addresses)

    def answer_and_exit():
        with Transport(load_role(shell.folder / "plant")) as transport:
            server = Server(transport, listener.detach())
            answerer = Answerer()
            answerer.on(Act, lambda _: 7)
            answerer.answer(server, server.receive(60))

    def hung_up():
        connections = psutil.Process().net_connections("tcp")
        return not any(each.raddr and each.raddr.port == port for each in connections)

    def slow_to_read(dialer, timeout):
        plant.join(timeout)
        if plant.is_alive():
            return None
        shell.wait_for(hung_up, "ZeroMQ to notice")
        return receive(dialer, timeout)

    plant, receive = threading.Thread(target=answer_and_exit), Dialer.receive
    monkeypatch.setattr(Dialer, "receive", slow_to_read)
    plant.start()
    with Transport(load_role(shell.folder / "control")) as transport:
        assert Asker(transport).ask(Act({}), timeout=30) == 7
