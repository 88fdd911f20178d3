"""When a plant counts as failed, and that a healthy one never does."""

from pathlib import Path

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.recording.live import Live
from tests.recording.support import simulated

LATE_FALL = Path(__file__).with_name("late-fall.yaml")


def late_fall(**changes):
    return dsst.load_scenario(LATE_FALL, {k.replace("__", "."): v for k, v in changes.items()})


def live_failures(scenario):
    """Return each `failed_at` that a watcher of the run would have seen."""
    meta, chunks = simulated(scenario)
    live, seen = Live(meta), set()
    for chunk in chunks:
        live.add(chunk)
        live._follower.search()
        seen.add(live.snapshot()["failed_at"])
    return seen


@pytest.mark.parametrize("seed", range(4))
def test_a_late_fall_is_the_headline(seed):
    summary = dsst.simulate(late_fall(seed=seed)).summary()
    control = summary["control"]
    # The last command is held until tick 915, and noise hides the first few ticks of growth.
    assert control["outcome"] == "diverges" and 910 <= control["failed_at"] <= 930
    assert (summary["ok"], summary["rating"]) == (False, "bad")
    assert summary["verdict"].startswith(
        f"The plant failed: it diverged from tick {control['failed_at']}, and x1 reached"
    )


def test_a_fall_in_the_last_ticks_counts_even_if_the_state_was_once_larger():
    changes = {"ticks": 300, "plant__x0": [50], "plant__x0_limit": 60}
    run = dsst.simulate(late_fall(events=[{"at": 265, "kill": [1]}], **changes))
    assert 0.1 < abs(run.x[-1, 0]) < 50 and 265 <= run.summary()["failed_at"] <= 285


def test_a_state_that_overflows():
    changes = {"plant__A": [[9]], "controller__gain": [[9]], "ticks": 500}
    summary = dsst.simulate(
        late_fall(events=[{"at": 99, "kill": [1]}], **changes), force=True
    ).summary()
    assert summary["control"]["outcome"] == "diverges" and summary["failed_at"] <= 105
    assert "x1 overflowed" in summary["verdict"]


def test_a_limit_is_measured_from_the_reference_and_counts_though_the_loop_recovers():
    events = [{"at": 100, "kill": [1]}, {"at": 135, "restart": [1]}]
    changes = {"ticks": 400, "plant__limits": 0.05, "plant__names": {"states": ["angle"]}}
    run = dsst.simulate(late_fall(events=events, **changes))
    summary, outside = run.summary(), np.flatnonzero(np.abs(run.x[:, 0]) > 0.05)
    (failure,) = (each for each in summary["incidents"] if each["kind"] == "failure")
    assert (failure["from"], failure["to"], failure["ongoing"]) == (outside[0], outside[-1], False)
    assert summary["control"]["outcome"] == "fails" and not summary["ok"]
    assert f"failed at tick {outside[0]}: angle left its limit of 0.05" in summary["verdict"]
    held = {"plant__A": [[1]], "plant__x0": [7], "plant__x0_limit": 8, "controller__reference": [7]}
    assert dsst.simulate(late_fall(events=[], **changes, **held)).summary()["failed_at"] is None


def test_a_fall_shows_while_the_run_goes_on():
    scenario = late_fall(ticks=400, events=[{"at": 200, "kill": [1]}])
    seen = live_failures(scenario)
    assert None in seen and seen != {None} and all(200 <= tick <= 220 for tick in seen - {None})


@pytest.mark.parametrize("gain", [0.25, 0.7])
@pytest.mark.parametrize("left", [2, 5, 12, 25])
def test_the_response_to_a_step_in_the_last_ticks_is_no_failure(gain, left):
    step = {"kind": "table", "values": [[0]] * (200 - left) + [[1]] * left}
    changes = {"ticks": 200, "events": [], "plant__input": step, "controller__gain": [[gain]]}
    run = dsst.simulate(late_fall(**changes))
    assert run.x[-1, 0] > 0.9 and run.summary()["failed_at"] is None


def test_an_open_loop_fails_only_by_its_limits():
    plant = {"dt": 1, "A": [[1.05]], "C": [[1]] * 3, "x0": [1]}
    scenario = {"ticks": 200, "plant": plant, "network": {"graph": "complete"}}
    scenario["security"] = {"max_attacked": 1}
    assert dsst.simulate(scenario).summary()["failed_at"] is None
    limited = dsst.simulate(scenario | {"plant": plant | {"limits": 100}})
    assert limited.summary()["failed_at"] == np.ceil(np.log(100) / np.log(1.05))
    replayed = plant | {"limits": 100, "log": limited.y}
    assert dsst.simulate(scenario | {"plant": replayed}).summary()["failed_at"] == 95
