"""The monitor, the recording and `dsst run`, where nodes read their own sensors."""

import json
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol import messages
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.node.process import load_model
from dsst_agents.runtime.node.reporting import MonitorClient
from dsst_agents.runtime.transport import Transport
from tests.deploy.support import DSST, ROOT, free_ports, run, until
from tests.sensing.support import (
    DT,
    MOSQUITTO,
    NODES,
    NOISE,
    PLUGIN,
    C,
    Site,
    oscillator,
    require_mosquitto,
    state,
)
from tests.web.browser import chromium, expect, opened

pytestmark = pytest.mark.slow

OWN = {"plugin": "sensors:read"}
BIASED = (
    PLUGIN
    + """
import os
honest = read
def read(node, tick):
    return honest(node, tick) + (node == 3 and os.path.exists("bias"))
"""
)
A_WEEK_AGO = {"start": (datetime.now(UTC) - timedelta(weeks=1)).isoformat()}


def all_tracking(status, suspects=(), down=()):
    return all(
        node["status"] == "down"
        if node["id"] in down
        else (node["status"], node.get("suspects")) == ("tracking", list(suspects))
        for node in status["nodes"]
    )


def seen(site, accept):
    until(lambda: site.listens("monitor"))
    with dsst.connect(site.folder) as connection:
        return until(connection.status, accept)


def assert_recorded_right(recording):
    """Its clock, its readings and its estimates all agree with the signal."""
    start = datetime.fromisoformat(recording.meta["scenario"]["plant"]["start"]).timestamp()
    truth = state(start + recording.time).T
    tracking = recording.status == "tracking"
    errors = np.linalg.norm(recording.estimate - truth[:, None], axis=2)
    assert tracking.any() and (errors[tracking] <= recording.bound[tracking]).all()
    honest = (recording.y - truth @ C.T)[:, [0, 1, 3, 4]]
    assert np.isfinite(honest).mean() > 0.5 and np.nanmax(abs(honest)) < 7 * NOISE


def test_a_monitor_that_joins_a_week_in_records_shows_and_survives(tmp_path):
    (tmp_path / "sensors.py").write_text(BIASED)
    with Site(tmp_path, oscillator(OWN, plant=A_WEEK_AGO), monitor=True) as site:
        site.start("monitor", *NODES)
        assert seen(site, all_tracking)["tick"] < 600
        (tmp_path / "bias").touch()
        seen(site, lambda it: all_tracking(it, [3]) and it["incidents"])

        with chromium() as browser, opened(browser, f"http://127.0.0.1:{site.web_port}") as page:
            expect(page.locator("#incidents-card")).to_contain_text("south read")
            expect(page.locator("[data-process=kill]")).to_be_visible()
            expect(page.locator("#spoof")).to_be_hidden()
            expect(page.locator("#plot-states .scatterlayer .trace").first).to_be_attached()
            assert not page.errors
        with (
            pytest.raises(dsst.InputError, match="no plant's process"),
            dsst.connect(site.folder) as c,
        ):
            c.act(spoof=[1])

        # A node's wrong clock, and all that a captured one can say of the time, harm no other's.
        site.set_clock(5, 86_400)
        seen(site, lambda it: "s ahead of the monitor's" in it["nodes"][4]["reason"])
        site.set_clock(5, 0)
        back = seen(site, lambda it: all_tracking(it, [3]))["tick"]
        role = load_role(site.folder / "node-1")
        schedule = Schedule(*role.settings["schedule"])
        with Transport(role) as transport:
            liar = MonitorClient(transport, load_model(role).design)
            now = schedule.nearest(datetime.now().timestamp())
            for tick, ticks, fates in (2**62, [], {}), (now, [-5], {}), (now, [now], {"x": 1}):
                values = bytes(8 * len(ticks))
                liar.tell(messages.OwnReadings(schedule.run, tick, ticks, values, fates, {}))
            until(lambda: "drops a malformed message from node-1" in site.log("monitor"))

        before = seen(site, lambda it: it["tick"] > back + 10)["tick"]
        site.kill("monitor")
        site.start("monitor")
        first = seen(site, lambda it: all_tracking(it, [3]) and it["tick"] > before)["recording"]

        def outage():
            """The nodes send again what the killed monitor had not written."""
            return dsst.open_recording(tmp_path / first).status[before - 3 : before + 10]

        until(outage, lambda statuses: len(statuses) == 13 and (statuses != "down").all())
        site.processes["monitor"].terminate()
        assert site.processes["monitor"].wait(30) == 0

        # With every clock set a day ahead, the next recording does not span that day.
        site.start("monitor")
        assert seen(site, lambda it: all_tracking(it, [3]))["recording"] == first
        for who in "monitor", *NODES:
            site.set_clock(who, 86_400)
        later = seen(site, lambda it: it["recording"] != first and all_tracking(it, [3]))
        assert later["tick"] < 600 and len(list((tmp_path / "runs").iterdir())) == 2
    recording = dsst.open_recording(tmp_path / first)
    assert recording.ended and recording.meta["format"] == 3
    assert 0 <= recording.meta["first_tick"] - 7 * 86_400 / DT < 100_000
    assert_recorded_right(recording)
    summary = recording.summary()
    (incident, *_) = [each for each in summary["incidents"] if each["kind"] == "sensor"]
    assert incident["nodes"] == [3] and incident["size"] == pytest.approx(1, abs=0.1)


def test_dsst_run_supervises_them_and_its_recording_replays(tmp_path, monkeypatch):
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    (tmp_path / "sensors.py").write_text(PLUGIN)
    document = oscillator(OWN, security={"max_attacked": 1, "signed": True}, plant=A_WEEK_AGO)
    (tmp_path / "site.yaml").write_text(json.dumps(document | {"output": "stdout"}))
    words = [*DSST, "run", "site.yaml", "--out", "run", "--json"]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE) as launcher:
        try:
            until(lambda: not run(*DSST, "status", code=None).returncode)
            with dsst.connect() as connection:
                assert "plant" not in until(connection.status, all_tracking)
                killed = connection.act(kill=[2])
                until(connection.status, lambda it: all_tracking(it, down=[2]))
                for event in {"spoof": [1]}, {"kill": ["plant"]}:
                    with pytest.raises(dsst.InputError, match="no plant's process"):
                        connection.act(**event)
                connection.act(restart=[2])
                until(connection.status, all_tracking)
                assert connection.estimate(2).status == "tracking"
                connection.act(stop=True)
            summary = json.loads(launcher.communicate(timeout=60)[0])
        finally:
            launcher.kill()
    assert launcher.returncode == 0 and summary["ended"], summary["verdict"]
    assert [each["at"] for each in summary["events"] if "kill" in each] == [killed]
    assert all(use["readings"]["used"] > 10 and use["skew"] < DT for use in summary["sensors"])
    recording = dsst.open_recording(tmp_path / "run")
    assert_recorded_right(recording)
    replayed = dsst.simulate(recording.to_scenario())
    np.testing.assert_array_equal(replayed.y, recording.y)


def test_the_tutorial(tmp_path, monkeypatch):
    require_mosquitto()
    page = (ROOT / "docs/tutorial-sensors.md").read_text()
    (port,) = free_ports(1)
    page = page.replace("1883", str(port))
    for own, free in zip(range(7001, 7005), free_ports(4), strict=True):
        page = page.replace(str(own), str(free))
    fit, broker, play, watch, deploy, alone = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)[1:7]
    shutil.copy(ROOT / "docs/examples/thermometers.py", tmp_path)
    folders = Path(sys.executable).parent, Path(MOSQUITTO).parent
    monkeypatch.setenv("PATH", ":".join(map(str, folders)), prepend=":")
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    # One shell runs them all, as a user's terminals would, and ends what it has started.
    script = f"""
        trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
        {fit}
        {broker.strip()} 2>/dev/null &
        {play.strip()} &
        {watch}
        {deploy}
        {alone.strip()} >node-1.jsonl &
        until grep -q '"tracking".*"suspects": .3' node-1.jsonl; do sleep 0.2; done
    """
    printed = run("bash", "-ec", script, cwd=tmp_path).stdout
    assert re.search(r"^window read 1\.[456] °C high from .* on\.$", printed, re.MULTILINE)
    assert "All 4 nodes are tracking at tick 399" in " ".join(printed.split())
    (shown,) = re.findall(r"```json\n(.*?)```", page, re.DOTALL)
    line = (tmp_path / "node-1.jsonl").read_text().splitlines()[0]
    assert json.loads(line).keys() == json.loads(shown).keys()
