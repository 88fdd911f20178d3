"""With signed samples, s captured nodes are about as harmless as s killed ones."""

from functools import cache

import numpy as np
import pytest

import dsst_agents as dsst
from tests.kalman.support import SIGMA, rms
from tests.plants import errors
from tests.signed.support import case, honest, named, worst_share_of_bound

pytestmark = pytest.mark.long

START = 60
WORLDS = {
    "ring": ({"p": 8, "s": 1}, [4]),
    "two neighbours": ({"p": 9, "s": 2, "graph": {"kind": "ring", "degree": 4}}, [4, 5]),
}
LIES = [
    *({"behaviour": name, "size": 100 * SIGMA} for name in ("forge", "two-faced")),
    *({"behaviour": name, "size": 2 * SIGMA} for name in ("forge", "two-faced")),
    *({"behaviour": name, "delay": 20} for name in ("delay", "replay")),
    *({"behaviour": name} for name in ("hide", "drop", "garbage")),
]


def simulate(world, **event):
    return dsst.simulate(case(**world, events=[{"at": START, **event}]))


@cache
def killed(name):
    world, nodes = WORLDS[name]
    return simulate(world, kill=nodes)


@pytest.mark.parametrize("lie", LIES, ids=lambda lie: "-".join(map(str, lie.values())))
@pytest.mark.parametrize("name", WORLDS)
def test_honest_nodes_track_as_if_the_captured_ones_were_dead(name, lie):
    world, nodes = WORLDS[name]
    run = simulate(world, capture=nodes, **lie)
    captured = {node - 1 for node in nodes}
    others = honest(run, captured)
    assert (run.status[START:, others] == "tracking").mean() >= 0.98
    assert worst_share_of_bound(run, others) < 1
    assert named(run, others) <= captured
    error, baseline = (rms(errors(each)[START:, others]) for each in (run, killed(name)))
    assert error <= 1.3 * baseline


@pytest.mark.parametrize("lie", LIES, ids=lambda lie: "-".join(map(str, lie.values())))
def test_the_bound_holds_where_the_captured_node_cuts_the_graph(lie):
    run = simulate({"p": 8, "graph": "path"}, capture=[3], **lie)
    others = honest(run, {2})
    assert worst_share_of_bound(run, others) < 1
    assert named(run, others) <= {2}
    assert (run.status[-1, 3:] == "tracking").all()  # five sensors are enough on that side


def test_the_bundled_grid_names_its_captured_bus_and_is_misled_without_signatures():
    run = dsst.simulate("ieee14-captured", ticks=760)
    others = honest(run, {3})
    assert (run.status[30:, others] == "tracking").all()
    assert worst_share_of_bound(run, others) < 1
    assert named(run, others) == {3, 12}
    assert set(np.flatnonzero(run.forgers[400, others, 3]).tolist()) == {1, 2, 3, 5, 7}
    assert run.two_faced[600, others, 3].all()
    assert named(run, others, start=750) == {12}

    unsigned = {"security.signed": False, "ticks": 400}
    plain = dsst.simulate(dsst.load_scenario("ieee14-captured", unsigned))
    assert (plain.status[350:, others] == "tracking").mean() < 0.5
