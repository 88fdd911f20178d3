"""Roles started one by one from their folders."""

import numpy as np
import pytest

from dsst_agents import InputError, connect
from tests.deploy.hands import Ring
from tests.deploy.support import (
    RING,
    ROLES,
    dsst,
    tracking,
    until,
    write_scenario,
    write_with_plugins,
)
from tests.plants import assert_promise

SHIFTED_CLOCK = """
import time
monotonic, wall = time.monotonic, time.time
time.monotonic, time.time = lambda: monotonic() + {0}, lambda: wall() - {0}
"""


@pytest.mark.parametrize(
    "order",
    [
        ["node-3", "node-1", "node-4", "node-2", "monitor", "plant"],
        ["plant", "node-2", "node-4", "node-1", "node-3", "monitor"],
    ],
    ids=["plant last", "plant first"],
)
def test_any_order_with_no_shared_clock(tmp_path, order):
    with Ring(tmp_path, write_scenario(tmp_path), host="localhost") as ring:
        for k, name in enumerate(order):
            ring.start(name, SHIFTED_CLOCK.format(86400 * k))
            until(lambda name=name: ring.listens(name))
        ring.wait()
        dsst(
            "spoof", "3", "--attack", "bias", cwd=ring.folder, env={"DSST_STATE_DIR": str(tmp_path)}
        )
        status = ring.wait(lambda status: tracking(status, suspects=[3]))
        token = ring.role("monitor").settings["web"]["token"]
        assert status["web"] == f"http://127.0.0.1:{ring.web_port}/#token={token}"
        with connect(ring.folder) as connection:
            with pytest.raises(InputError, match="started by hand"):
                connection.act(kill=[1])
            connection.act(stop=True)
        assert [process.wait(30) for process in ring.processes.values()] == [0] * 6

    run = ring.recording()
    assert run.ended and (run.status[0] == "starting").all()
    assert "starts without" not in ring.log("plant")
    assert all(0 < link["slowest"] < 60 for link in run.links.values())
    logs = "".join(map(ring.log, ROLES))
    assert not any(ring.role(name).secret.decode() in logs for name in ROLES) and token not in logs


def test_plugins_travel_and_a_restarted_plant_takes_up_the_run(tmp_path):
    (source := tmp_path / "source").mkdir()
    addresses = tmp_path / "addresses.txt"
    with Ring(tmp_path, write_scenario(tmp_path)) as ring:
        scenario = write_with_plugins(source)
        dsst("deploy", scenario, addresses, "-o", ring.folder, "--replace", "--web-port", "0")
        source.rename(tmp_path / "gone")
        plugins = {k: {p.name for p in (ring.folder / k / "plugins").iterdir()} for k in ROLES}
        assert plugins["node-1"] == {"mytracker.py"}
        assert plugins["plant"] == {"mytracker.py", "myattack.py", "offsets.py"}
        assert str(source).encode() not in ring.role("monitor").read("meta.json")
        assert str(source).encode() not in ring.role("node-1").read("design.bin")

        for name in ROLES:
            ring.start(name)
        before = ring.wait(lambda status: tracking(status, suspects=[2]))["tick"]
        ring.processes["plant"].kill()
        ring.wait(lambda status: status["waiting_for_plant"])
        ring.start("plant")
        ring.wait(lambda s: "takes up" in ring.log("plant") and not s["waiting_for_plant"])
        ring.wait(lambda status: status["tick"] > before + 20 and tracking(status, suspects=[2]))
        for process in ring.processes.values():
            process.terminate()
        assert [process.wait(30) for process in ring.processes.values()] == [0] * 6

    run = ring.recording()
    np.testing.assert_allclose(run.y[-1, 1] - run.x[-1, 1], 7)


def test_kalman_in_real_time_through_a_spoof_a_death_and_a_return(tmp_path):
    plant = RING["plant"] | {"noise": {"measurement": 1e-6, "process": 1e-6}}
    without_scipy = "import sys; sys.modules['scipy'] = None"
    scenario = write_scenario(tmp_path, plant=plant, network={"graph": "ring", "exchanges": 2})
    with Ring(tmp_path, scenario) as ring:
        for name in ROLES:
            ring.start(name, without_scipy if name.startswith("node") else "")
        ring.wait()
        with connect(ring.folder) as connection:
            connection.act(spoof=[3], attack="nan")
            ring.wait(lambda status: tracking(status, suspects=[3]))
            ring.processes["node-2"].kill()
            ring.wait(lambda status: tracking(status, down=[2], suspects=[3]))
            ring.start("node-2", without_scipy)
            ring.wait(lambda status: tracking(status, suspects=[3]))
            assert connection.estimate(2).state_bound.max() < 1e-3
            connection.act(stop=True)
        assert [process.wait(30) for process in ring.processes.values()] == [0] * 6

    run = ring.recording()
    assert run.meta["tracker"] == "kalman"
    assert_promise(run)
