"""Seeded schedules in which `kalman` with `security.signed` faces captured nodes.

At most s nodes are spoofed or captured at any tick. Some are a fixed set, which may do anything.
The others move, and so tell either gross lies or none. Even seeds draw a graph that no s nodes cut,
and odd ones a sparse graph, whose cut the adversary prefers. Two seeds in every four add a storm of
faults, and the others at most lossy links and a restart. One in sixteen is instead a long run in
which a relay chooses samples by their noise.

`python -m tests.chaos.captures COUNT [FIRST [STEP]]` runs many of them and prints the totals.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import dsst_agents as dsst
from tests.chaos.duels import RECOVERY, as_few_as_possible, pick
from tests.chaos.relays import BEHAVIOURS, BY_SIZE, LATE, TRUTHFUL, capture
from tests.chaos.schedules import (
    ATTACKS,
    draw_events,
    draw_system,
    for_kalman,
    run_many,
    with_known_parts,
)
from tests.plants import document, errors, rotation

SIEGE = 250  # ticks in which the attack changes and faults occur
UNREAD = 120  # ticks after a hole until a stream is read again: up to 96, and two ways to a node
CALM = UNREAD + RECOVERY
LONG = 1500  # ticks, after which a bias below one standard deviation exceeds a filter's error
DELAYS = [1, 2, 3, 5, 8, 13, 20, 31, 33, 70, 150]  # around the ticks for which entries are kept
AVAILABLE = 0.98  # the share of honest nodes' reports that must be `tracking`


def can_be_cut(seed):
    return seed % 2 == 1


def has_storm(seed):
    return seed // 2 % 2 == 1


def draw_network(rng, seed):
    """A solvable signed scenario without events, and the result of `check`."""
    while True:
        drawn = draw_system(rng)
        if rng.random() < 0.3 or not drawn["security"]["max_attacked"]:
            drawn = as_few_as_possible(rng, drawn)
        drawn = with_known_parts(rng, for_kalman(rng, drawn))
        drawn["security"] = drawn["security"] | {"signed": True}
        if can_be_cut(seed):
            drawn["network"]["graph"] = pick(rng, ["path", "star", "ring", "grid"])
        if not (check := dsst.check(drawn)):
            continue
        if not can_be_cut(seed):
            drawn["network"]["extra_links"] = check.links_to_add
            return drawn, dsst.check(drawn)
        if check.links_to_add:
            return drawn, check


def draw_fixed(rng, scenario, check, nodes, first, end):
    """Anything at all on these nodes, alone or together, with lies from faint to infinite."""
    seeing = [k for k in nodes if scenario.C[list(scenario.sensors[k - 1])].any()]
    for at in [first, *sorted(rng.integers(first, end, rng.integers(4)).tolist())]:
        for group in [nodes] if rng.random() < 0.6 else [[node] for node in nodes]:
            faint = (check.smallest_named[group[0] - 1] or 1e-9) * rng.uniform(0.3, 1.5)
            size = pick(rng, [faint, faint, faint, 10.0 ** rng.uniform(-9, 3), 1e12, 1e300])
            kind, behaviour = rng.random(), pick(rng, BEHAVIOURS)
            if kind < 0.25 and (spoofed := [node for node in group if node in seeing]):
                yield {"at": at, "spoof": spoofed, "attack": pick(rng, ATTACKS), "size": size}
            if 0.1 < kind < 0.9:
                size = rng.uniform(0, 8) if behaviour == "hide" else size
                yield {"at": at, **capture(group, behaviour, size, pick(rng, DELAYS))}
            elif kind >= 0.9:
                yield {"at": at, "release": group}


def draw_moving(rng, scenario, free, count, at, end):
    growth = max(1.0, np.abs(np.linalg.eigvals(scenario.A)).max()) ** end
    gross = 1e3 * growth * (1 + np.abs(scenario.C).max()) * (1 + np.abs(scenario.x0).max())
    pace, gap = pick(rng, [1, 3, 10, 30, 60]), pick(rng, [0, 0, 0, UNREAD])
    behaviours = [*TRUTHFUL, *BY_SIZE, "garbage"]
    if not gap and rng.random() < 0.5:  # so that the nodes must stay available at any pace
        behaviours = [each for each in behaviours if each not in LATE]
    while at < end:
        nodes = rng.choice(free, min(count, len(free)), replace=False).tolist()
        until = min(end, at + int(rng.integers(1, 2 * pace + 1)))
        size = float(gross * 10.0 ** rng.uniform(0, 2))
        sensing = [node for node in nodes if scenario.sensors[node - 1]]
        if sensing and rng.random() < 0.15:
            yield {"at": at, "spoof": sensing, "attack": "bias", "size": size}
            yield {"at": until, "clear": sensing}
        else:
            yield {"at": at, **capture(nodes, pick(rng, behaviours), size, pick(rng, DELAYS))}
            yield {"at": until, "release": nodes}
        at = until + gap


def draw_selection(rng):
    """Filters with a long memory, behind a relay that passes on what suits it and may lie too."""
    A, p = pick(rng, [np.eye(1), rotation(rng.uniform(0, 0.002))]), int(rng.integers(3, 6))
    noise = {"measurement": 1, "process": pick(rng, [0, 1e-4, 1e-3]), "drift": 0}
    C, graph = rng.uniform(0.5, 1.5, (p, len(A))), pick(rng, ["star", "path"])
    relay = [1 if graph == "star" else 2]
    behaviour, delay = pick(rng, ["OneSign", "OneSign", "Rush"]), pick(rng, DELAYS)
    events = [
        {"at": 40, **capture(relay, behaviour, 0, delay)},
        {"at": 40, "spoof": relay, "attack": "bias", "size": rng.uniform(0, 1)},
        {"at": LONG, "release": relay},
    ]
    more = {"seed": int(rng.integers(1 << 30)), "estimator": {"tracker": "kalman"}}
    more |= {"plant": {"noise": noise}, "security": {"signed": True}}
    return document(A, C, 1, graph, ticks=LONG + CALM, events=events, **more)


def draw_schedule(seed):
    """A scenario with its captures and faults, as a document."""
    rng = np.random.default_rng([seed, 2])
    if seed % 16 == 9:
        return draw_selection(rng)
    drawn, check = draw_network(rng, seed)
    scenario = dsst.load_scenario(drawn)
    s, start = scenario.max_attacked, 2 * check.diameter + 40
    end = start + SIEGE
    free = [k + 1 for k in rng.permutation(scenario.nodes).tolist() if k not in scenario.trusted]
    if can_be_cut(seed) and rng.random() < 0.8:
        free.sort(key=lambda node: node not in check.cut_nodes)
    count = s if rng.random() < 0.6 else int(rng.integers(s))
    fixed, free = sorted(free[:count]), free[count:]
    first = pick(rng, [0, start]) if count == s else start
    events = list(draw_fixed(rng, scenario, check, fixed, first, end)) if fixed else []
    if count < s and free:
        events += draw_moving(rng, scenario, free, s - count, start, end)
    if has_storm(seed):
        events += draw_events(rng, replace(scenario, max_attacked=0), end)
    else:
        links = {"loss": pick(rng, [0.05, 0.2]), "latency": pick(rng, [0, 0.03])}
        events += [{"at": 0, "links": links}] * (rng.random() < 0.3)
        restart = {"at": int(rng.integers(start, end)), "restart": [pick(rng, [*fixed, *free])]}
        events += [restart] * (rng.random() < 0.3)
    if can_be_cut(seed):  # otherwise the fixed set goes on to the end
        events.append({"at": end, "release": "all"})
    settled = count == s and not (has_storm(seed) or can_be_cut(seed))
    return drawn | {"events": events, "ticks": end + (RECOVERY if settled else CALM)}


def judge(run, seed):
    """Assert the bound, the names, the recovery and where it is due the availability."""
    honest, s = ~run.captured, run.meta["max_attacked"]
    tracking = honest & (run.status == "tracking")
    claimed = tracking | honest & (run.status == "coasting")
    with np.errstate(all="ignore"):
        inside = (np.abs(run.estimate - run.x[:, None]) <= run.state_bound).all(axis=2)
        inside &= (errors(run) <= run.bound) & np.isfinite(run.bound)
        closest = float((errors(run)[tracking] / run.bound[tracking]).max(initial=0))
    _assert_none(claimed & ~inside, "outside the bound")
    named, caught = run.suspected & honest[:, :, None], run.forgers | run.two_faced
    attacked = np.logical_or.accumulate(run.spoofed | run.captured)
    _assert_none(named & ~attacked[:, None], "honest nodes named")
    ever_captured = np.logical_or.accumulate(run.captured)
    _assert_none(named & caught & ~ever_captured[:, None], "named by signatures, but not captured")
    _assert_none(tracking & ((named & ~caught).sum(axis=2) > s), "tracking with over s suspects")
    assert tracking[-20:][honest[-20:]].all(), f"ends as {run.status[-1].tolist()}"
    counts = Counter(signed=1, events=len(run.events), tracking=int(tracking.sum()))
    if not (has_storm(seed) or can_be_cut(seed)):
        judged = honest & np.logical_or.accumulate((tracking | ~honest).all(axis=1))[:, None]
        for event in run.events:
            if "restart" in event:
                judged[event["at"] : event["at"] + RECOVERY] = False
        for tick in np.flatnonzero(_out_of_use(run).sum(axis=1) > s):
            judged[tick : tick + RECOVERY] = False
        _assert_none(judged & ~claimed, "without an estimate")
        counts += Counter(judged=int(judged.sum()), available=int(tracking[judged].sum()))
        share = counts["available"] / counts["judged"]
        assert share >= AVAILABLE, f"tracking on only {share:.1%}"
    return counts, closest


def _out_of_use(run):
    """Ticks x nodes: it is attacked, or may still be unread since it sent its samples late."""
    late = np.zeros_like(run.captured)
    for event in run.events:
        nodes = [node - 1 for node in event.get("capture", event.get("release", ()))]
        late[event["at"] :, nodes] = event.get("behaviour", "").split(":")[-1] in LATE
    out = run.spoofed | run.captured
    for tick, node in np.argwhere(late):
        out[tick : tick + UNREAD, node] = True
    return out


def _assert_none(found, what):
    assert not found.any(), f"{found.sum()} {what}, from {np.argwhere(found)[0].tolist()}"


def judged(seed):
    return judge(dsst.simulate(draw_schedule(seed), progress=False), seed)


if __name__ == "__main__":
    sys.exit(run_many(judged, *map(int, sys.argv[1:])))
