"""A run with no end, on a small disk of its own."""

import re
import shutil
import subprocess

import pytest

from dsst_agents.recording.summary import summarize
from tests.deploy.hands import Ring
from tests.deploy.support import RING, ROLES, dsst, tracking, write_scenario

SIZE = 1 << 19


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={SIZE}", "small", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.long
def test_the_monitor_foresees_a_full_disk_and_stops_before(tmp_path, disk):
    dt = 0.01
    with Ring(tmp_path, write_scenario(tmp_path, plant=RING["plant"] | {"dt": dt})) as ring:
        for name in ROLES:
            ring.start(name)
        stopped = ring.wait(lambda status: status["recording_error"])
        ring.wait(lambda status: status["tick"] > stopped["tick"] + 50 and tracking(status))
    run = ring.recording()
    assert "its disk is nearly full" in stopped["recording_error"] in ring.log("monitor")
    assert SIZE // 4 < shutil.disk_usage(disk).free < SIZE // 2

    written = sum(path.stat().st_size for path in disk.glob("*/segment-*"))
    said = re.search(
        r"about ([\d.]+) MB an hour.* full in about ([\d.]+) seconds", ring.log("monitor")
    )
    assert float(said[1]) * 1e6 == pytest.approx(written / (run.ticks * dt) * 3600, rel=0.2)
    assert float(said[2]) == pytest.approx(run.ticks * dt, rel=0.25)
    summary = summarize(run)
    assert run.ended and summary["gaps"] == [] and "the disk was nearly full" in summary["notes"][0]


@pytest.mark.long
def test_a_simulation_leaves_some_of_the_disk_too(tmp_path, disk):
    done = dsst("simulate", write_scenario(tmp_path, ticks=1300), "--out", disk / "one", code=1)
    assert "its disk is nearly full" in " ".join(done.stdout.split())
    assert shutil.disk_usage(disk).free > SIZE // 4
