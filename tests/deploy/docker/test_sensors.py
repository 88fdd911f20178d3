"""Nodes that read their own sensors from a broker, in containers."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from dsst_agents.recording.run import open_recording
from tests.deploy.docker.engines import BASE, libraries_of
from tests.deploy.docker.projects import Project
from tests.deploy.hands import command
from tests.deploy.support import ROOT, until
from tests.sensing.support import MOSQUITTO, require_mosquitto

pytestmark = pytest.mark.timeout(1200)

EXAMPLE = ROOT / "docs/examples/mqtt"


@pytest.fixture(scope="module")
def example(engine, image, tmp_path_factory):
    with Project(engine, EXAMPLE) as project:
        if engine.env.get("DSST_BASE") == BASE:  # a private engine, which reaches no registry
            require_mosquitto()
            archive = tmp_path_factory.mktemp("broker") / "broker.tar"
            with tarfile.open(archive, "w", dereference=True) as tar:
                tar.add(MOSQUITTO, "usr/bin/mosquitto")
                for path in libraries_of([MOSQUITTO]):
                    tar.add(Path(path))
            engine.docker("import", "--change", "USER 1883", archive, "dsst-test-broker")
            project.env["DSST_BROKER_IMAGE"] = "dsst-test-broker"
        project.compose("up", "--build", "--detach", timeout=900)
        yield project


def all_name(status, suspects):
    return all((n["status"], n["suspects"]) == ("tracking", suspects) for n in status["nodes"])


def newest_line(project, service):
    printed = project.compose("logs", "--no-log-prefix", "--tail", "1", service).stdout
    return json.loads(printed) if printed.startswith("{") else {}


def test_the_example_names_the_window_and_outlives_its_broker(example, tmp_path):
    example.wait(lambda it: all_name(it, [3]) and "window read 1.5 °C high" in str(it), timeout=240)
    assert "plant" not in example.inspect()
    example.compose("kill", "broker", "monitor")
    until(lambda: newest_line(example, "node-1").get("status") == "lost", every=0.5)
    example.compose("start", "broker")
    until(lambda: newest_line(example, "node-1").get("status") == "tracking", every=0.5)
    example.compose("start", "monitor")
    example.wait(lambda it: all(node["status"] == "tracking" for node in it["nodes"]))
    assert "no plant's process" in example.dsst("spoof", "1", code=2).stderr
    example.dsst("fetch", "-o", tmp_path)
    (recording,) = tmp_path.iterdir()
    assert abs(np.nanmedian(open_recording(recording).y[:, 0]) - 21) < 1


def test_a_written_folder_without_a_monitor_reaches_a_broker_outside(engine, example, tmp_path):
    command("compose", EXAMPLE / "room.yaml", "-o", tmp_path, "--no-monitor")
    with Project(engine, tmp_path) as own:
        own.compose("up", "--detach", timeout=900)
        until(lambda: "cannot be reached" in str(newest_line(own, "node-2")), every=0.5)
        broker, network = example.inspect("broker")["broker"]["Id"], f"{own.name}_sensors"
        engine.docker("network", "connect", "--alias", "broker", network, broker)
        try:
            line = until(
                lambda: newest_line(own, "node-2"),
                lambda line: line.get("status") == "tracking",
                every=0.5,
            )
        finally:
            engine.docker("network", "disconnect", network, broker)
        assert abs(line["estimate"][0] - 21) < 1 and line["bound"] < 0.5
        assert set(own.inspect()) == {"setup", "node-1", "node-2", "node-3", "node-4"}
