"""Five node processes with no plant, against a signal that is known at every moment."""

import json
import signal
import subprocess
import time
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import pairwise

import psutil
import pytest

from dsst_agents.protocol.reports import REASON_TEXT, Reason
from tests.deploy.support import dsst, until
from tests.sensing.support import (
    DT,
    LABELS,
    NODES,
    PLUGIN,
    SKEW,
    Client,
    Mosquitto,
    Sensors,
    Site,
    assert_right,
    moment_of,
    oscillator,
)

pytestmark = pytest.mark.slow

OWN = {"plugin": "sensors:read"}
SIGNED = {"max_attacked": 1, "signed": True}


def without_its_clock(side, line):
    said = f"s {side} its own, and plant.source.skew allows" in " ".join(line["problems"])
    return said and (line["status"], line["reason"]) == ("lost", REASON_TEXT[Reason.SKEW])


@pytest.mark.parametrize("signed", [False, True], ids=["unsigned", "signed"])
def test_nodes_follow_a_broker_through_every_restart(tmp_path, signed):
    with Mosquitto(tmp_path) as broker, Client(broker, "estimates/#") as client:
        source = {"mqtt": broker.url, "topic": "site/{label}", "time": "time"}
        output = {"stdout": True, "mqtt": broker.url, "topic": "estimates/{label}"}
        document = oscillator(source, output=output, security=SIGNED | {"signed": signed})

        def send(node, payload):
            client.paho.publish(f"site/{LABELS[node - 1]}", payload, retain=True)

        def published(label):
            own = (each for each in client.received.copy() if each.topic == f"estimates/{label}")
            return [json.loads(each.payload) for each in own]

        with Site(tmp_path, document) as site, Sensors(send) as sensors:
            assert not (site.folder / "plant").exists() and not (site.folder / "monitor").exists()
            site.start(4, 2, 5, 1, 3)
            site.wait_tracking(ticks=20)
            sensors.bias[2] = 1
            site.wait_tracking([3])
            client.publish("site/east", "21,5 °C")
            site.wait(lambda line: line["readings"]["unreadable"] == 1, [2])
            assert "'21,5 °C' on site/east is unreadable" in site.log(2)

            broker.kill()
            lost = site.wait(lambda line: line["status"] == "lost")
            assert all(broker.url in " ".join(line["problems"]) for line in lost)
            broker.start()
            assert all(not line["problems"] for line in site.wait_tracking([3], ticks=3))

            for node in NODES if not signed else [2]:
                site.kill(node)
                site.wait_tracking([3] * (node != 3), set(NODES) - {node})
                site.start(node)
                site.wait_tracking([3])
            site.kill(*NODES)
            site.start(*NODES)
            site.wait_tracking([3])

            site.processes[1].terminate()
            assert site.processes[1].wait(30) == 0
            site.kill(2)
            for label in LABELS[:2]:
                lines = until(partial(published, label), lambda its: its[-1]["status"] == "down")
                assert_right(lines, least=10)
    for node in NODES:
        assert_right(lines := site.lines(node), least=20)
        assert {suspect for line in lines for suspect in line["suspects"]} == {3}
        assert "Traceback" not in site.log(node)


def test_clocks_within_the_skew_keep_the_bound_and_one_beyond_it_is_called_out(tmp_path):
    with Site(tmp_path, oscillator(OWN)) as site:
        assert "each node prints its estimates" in site.said
        # Nodes 1 and 3 are two links apart, and their clocks twice the skew.
        shifts = dict(zip(NODES, [SKEW, 0, -SKEW, -SKEW, 0], strict=True))
        for node, shift in shifts.items():
            site.set_clock(node, shift)
        site.start(*NODES)
        newest = site.wait_tracking(ticks=40)
        for node, line in zip(NODES, newest, strict=True):
            for other, offset in line["skew"].items():
                assert offset == pytest.approx(shifts[int(other)] - shifts[node], abs=SKEW / 2)
            assert len(line["skew"]) == 2 and "is not listened to" not in site.log(node)

        for shift in 3 * SKEW, -2.5 * DT, 365 * 86_400, -3600:
            # The first comes as a drift, in steps too small for the node to notice them.
            for drifted in range(1, 7) if shift == 3 * SKEW else ():
                site.set_clock(2, drifted * SKEW / 2)
                site.wait(lambda line: True, [2])
            site.set_clock(2, shift)
            if shift < -DT * 100:  # that is before tick 0, for which it then waits
                site.wait(lambda line: "2" not in line["skew"], [1, 3])
            else:
                site.wait(partial(without_its_clock, "behind" if shift > 0 else "ahead of"), [2])
                for line in site.wait(lambda line: line["problems"], [1, 3]):
                    assert line["problems"][0].startswith("the clock of node 2 is")
            site.wait_tracking(nodes=[1, 3, 4, 5], ticks=5)
        site.set_clock(2, 0)
        assert all(not line["problems"] for line in site.wait_tracking(ticks=12))
        assert "its clock was set by -0.2" in site.log(2)
    for node in NODES:
        assert_right(lines := site.lines(node), least=40)
        assert not any(line["suspects"] for line in lines)


def test_all_clocks_may_be_set_at_once_a_week_into_a_signed_run(tmp_path):
    start = (datetime.now(UTC) - timedelta(weeks=1)).isoformat()
    with Site(tmp_path, oscillator(OWN, plant={"start": start}, security=SIGNED)) as site:
        site.start(1, 2, 3, 4)
        site.wait_tracking(nodes=[1, 2, 3, 4])
        site.start(5)
        site.wait_tracking()
        lines = site.lines(5)
        assert lines[0]["tick"] >= 7 * 86_400 / DT
        first = next(line for line in lines if line["status"] == "tracking")
        assert first["tick"] - lines[0]["tick"] < 30

        for steps, shift in enumerate([7.3 * DT, -3600], 1):
            for node in NODES:
                site.set_clock(node, shift)
            until(lambda: {site.log(node).count("was set") for node in NODES}, {steps}.__eq__)
            site.wait(lambda line: True)  # a line of the old time may have been on its way
            before = {node: len(site.lines(node)) for node in NODES}
            site.wait_tracking(ticks=5)
            for node in NODES:
                assert_right(lines := site.lines(node)[before[node] :], least=5, shift=shift)
                assert not any(line["suspects"] for line in lines)


def test_a_plug_in_that_fails_costs_samples_and_never_a_tick(tmp_path):
    faults = """
import os, re
honest = read
def read(node, tick):
    print("a driver's chatter")
    if node == 1 and tick % 7 == 0:
        raise OSError("the bus is busy")
    if node == 2 and tick % 5 == 0:
        return [1, 2]
    if node == 3 and os.path.exists("crash"):
        os.remove("crash")
        os._exit(3)
    value = honest(node, tick)
    if node == 4:
        time.sleep(0.25)
    if node == 5 and os.path.exists("hang"):
        os.remove("hang")
        re.match("(a+)+b", "a" * 80)  # it holds Python's lock
    return value
"""
    (tmp_path / "sensors.py").write_text(PLUGIN + faults)
    with Site(tmp_path, oscillator(OWN)) as site:
        site.start(*NODES)
        site.wait_tracking()
        for fault in "crash", "hang":
            (tmp_path / fault).touch()
        for node in 3, 5:
            (failed,) = site.wait(lambda line: line["readings"]["failed"], [node])
            used = failed["readings"]["used"]
            site.wait(lambda line, used=used: line["readings"]["used"] > used + 3, [node])
        fates = [line["readings"] for line in site.wait_tracking()]
        assert fates[0]["failed"] and fates[1]["unreadable"] and fates[3]["used"] > 10
        assert "(OSError: the bus is busy)" in site.log(1)
        assert "it has 2 numbers for 1 reading" in site.log(2)
        workers = [psutil.Process(site.processes[node].pid).children()[0] for node in NODES]
    assert not psutil.wait_procs(workers, 30)[1]
    for node in NODES:
        assert_right(lines := site.lines(node), least=50)
        skipped = sum(b["tick"] - a["tick"] - 1 for a, b in pairwise(lines))
        assert skipped < 10 and not any(line["suspects"] for line in lines)  # the hang lasts 100


@pytest.mark.parametrize("line", ["0.5", "x" * 100_000], ids=["numbers", "long lines"])
def test_a_flood_of_payloads_costs_samples_and_never_a_tick(tmp_path, line):
    with (
        Site(tmp_path, oscillator("stdin", plant={"dt": 0.03})) as site,
        subprocess.Popen(["yes", line], stdout=subprocess.PIPE) as flood,
    ):
        site.start(1, stdin=flood.stdout)
        site.start(2)
        until(lambda: len(site.lines(2)) > 100)
        flooded, other = site.lines(1), site.lines(2)
        flood.kill()
    assert flooded[-1]["tick"] > other[-1]["tick"] - 30 and len(flooded) > 70
    assert not flooded[-1]["readings"]["used"] and "payloads come a second" in site.log(1)


def test_lines_on_standard_input_and_a_node_that_was_frozen(tmp_path):
    document = oscillator({"stdin": True, "time": "time"}, output={"file": "out/{label}.jsonl"})
    document["output"]["stdout"] = True
    with Site(tmp_path, document) as site:
        site.start(*NODES, stdin=subprocess.PIPE)
        pipes = {node: site.processes[node].stdin for node in NODES}

        def send(node, payload):
            pipes[node].write(2 * f"{payload}\r\n\n".encode())
            pipes[node].flush()

        with Sensors(send) as sensors:
            site.wait_tracking()
            sensors.bias[4] = -1
            site.wait_tracking([5])
            site.processes[1].send_signal(signal.SIGSTOP)
            site.wait(lambda line: "1" not in line["skew"], [2], ticks=10)
            site.processes[1].send_signal(signal.SIGCONT)
            newest = site.wait_tracking([5], ticks=3)
        assert all(line["readings"]["repeated"] > 10 for line in newest)
        assert all(abs(moment_of(line) - time.time()) < 10 for line in newest)
        pipes[2].close()
        site.wait(lambda line: "standard input has ended" in " ".join(line["problems"]), [2])
        for node in NODES:
            site.processes[node].send_signal(signal.SIGINT)
        assert [site.processes[node].wait(30) for node in NODES] == [0] * 5
        refused = dsst("status", "--run", site.folder, code=2).stderr
        assert "this deployment has no monitor" in refused
    for node, label in zip(NODES, LABELS, strict=True):
        assert_right(lines := site.lines(node), least=5)
        in_file = (tmp_path / "out" / f"{label}.jsonl").read_text().splitlines()
        assert list(map(json.loads, in_file)) == lines
        pipes[node].close()
