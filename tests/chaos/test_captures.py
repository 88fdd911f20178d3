"""A few schedules with captures pass, and the judge and the behaviours do what they say."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.estimators.kalman.entries import GAP_BYTES, node_and_tick
from tests.chaos import relays
from tests.chaos.captures import judge, judged
from tests.plants import document

pytestmark = pytest.mark.long

START = 20  # the tick of the capture
FIRST_SENT = {}  # by receiver, node and tick: when the entry first left, and its reading
NOISE = {}  # by tick


# 8, 32: captures that move must not take more than s sensors out of use.
# 73: a relay that chooses samples by their noise breaks the bound if streams may have holes.
# 88: a captured node that listens has a neighbour that sends garbage.
# 213: a lie of 1e120 beside a wide prior. 385: far streams that return after outages.
@pytest.mark.parametrize("seed", [8, 32, 50, 59, 73, 74, 87, 88, 213, 385])
def test_honest_nodes_keep_their_bound_and_name_no_honest_one(seed):
    counts, closest = judged(seed)
    assert counts["tracking"] > 0 and closest <= 1


def simulated(event, signed=True):
    """Capture the middle of the path 2 - 1 - 3. Each node reads the one state."""
    plant, security = {"noise": {"measurement": 0.1, "process": 0.1}}, {"signed": signed}
    case = document([[1]], [[1]] * 3, 1, "star", ticks=80, plant=plant, security=security)
    return dsst.simulate(case | {"events": [{"at": START, "capture": [1], **event}]})


def creep(message, view):
    return message.values + 0.1 * (message.ticks - START).clip(min=0)


def test_the_judge_refuses_a_forger_without_signatures():
    with pytest.raises(AssertionError, match="outside the bound"):
        judge(simulated({"behaviour": f"{__name__}:creep"}, signed=False), 1)


class Watched:
    """Runs the behaviour that the options name, and notes what leaves."""

    behaviour = None

    def __call__(self, message, view):
        self.behaviour = self.behaviour or getattr(relays, message.options["name"])()
        frame = self.behaviour(message, view)
        NOISE[view.tick] = view.readings - view.x
        for entry in frame.body.entries:
            sent = message.tick, np.frombuffer(entry[GAP_BYTES:])
            FIRST_SENT.setdefault((message.receiver, *node_and_tick(entry)), sent)
        return frame


def watch(name):
    """Run that behaviour, and return the ticks whose samples have had time to leave."""
    FIRST_SENT.clear()
    simulated(
        {"behaviour": f"{__name__}:Watched", "size": 0.5, "delay": 5, "options": {"name": name}}
    )
    return range(START, 60)


def test_a_relay_passes_on_or_rushes_just_the_samples_whose_noise_is_positive():
    ticks = watch("OneSign")
    passed = [tick for tick in ticks if (3, 1, tick) in FIRST_SENT]
    assert passed == [tick for tick in ticks if NOISE[tick][1] > 0] and 10 < len(passed) < 30
    watch("Rush")
    assert [FIRST_SENT[3, 1, t][0] - t for t in ticks] == [1 if t in passed else 6 for t in ticks]


def test_a_source_sends_its_own_samples_ever_later_or_signs_them_twice():
    ticks = watch("EverLater")
    assert [FIRST_SENT[2, 0, t][0] - t for t in ticks] == [(t - START) // 5 for t in ticks]
    for tick in watch("Twice"):
        (late, lie), (prompt, reading) = FIRST_SENT[2, 0, tick], FIRST_SENT[3, 0, tick]
        assert late - prompt == 4 and lie - reading == pytest.approx(0.5)
