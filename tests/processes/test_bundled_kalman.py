"""The bundled `kalman` scenarios in real time, through all that a user does to them."""

import pytest

import dsst_agents as dsst
from tests.loop.support import HALF_SPEED
from tests.plants import assert_promise

pytestmark = pytest.mark.slow


def all_suspect(live, nodes):
    def condition(status):
        tracking = [node for node in status["nodes"] if node["status"] == "tracking"]
        return tracking and all(node["suspects"] == nodes for node in tracking)

    live.until(condition, f"the suspects {nodes}")


@pytest.mark.parametrize(("name", "size"), [("quadruple-tank", 0.2), ("pendulum", 2)])
def test_a_spoof_that_moves_a_kill_and_a_restart(shell, name, size):
    scenario = dsst.load_scenario(name, {"events": [], "ticks": None})
    live = shell.start(scenario, *HALF_SPEED if scenario.controller else ())
    act = live.connection.act
    live.until_tick(60)
    tracking_from = live.until_statuses()["tick"]
    act(spoof=[1], attack="bias", size=size)
    all_suspect(live, [1])
    act(clear=[1])
    act(spoof=[2], attack="bias", size=size)
    all_suspect(live, [2])
    live.until_tick(act(kill=[4]) + 40)
    live.until_statuses(n4="down")
    live.until_tick(act(restart=[4]))
    live.until_statuses()
    all_suspect(live, [2])
    summary, run = live.stop(), dsst.open_recording(live.out)
    assert_promise(run)
    assert summary["ok"] and not (run.status[tracking_from:] == "lost").any()
    assert not run.suspected[:, :, 2:].any()
    assert name != "pendulum" or summary["control"]["outcome"] == "holds"
