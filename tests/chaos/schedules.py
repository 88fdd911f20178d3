"""Seeded schedules of faults and attacks on drawn plants and graphs.

Even seeds draw `kalman`, and odd ones `consensus`. Seeds 0 to 999 are storms of every kind of
fault, 1000 to 1999 are the duels of `duels.py`, and so on in turn.

`python -m tests.chaos.schedules COUNT [FIRST [STEP]]` runs many of them and prints the totals.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from collections import Counter
from functools import partial
from multiprocessing import Pool

import numpy as np
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.chaos.duels import DUEL, as_few_as_possible, assert_available, draw_duel, pick
from tests.plants import assert_promise, disguised, document, errors, jordan, rotation

BLOCK = 1000  # seeds of one kind
STORM = 250  # ticks of faults
CALM = {"consensus": 220, "kalman": 80}  # ticks, beyond a window, in which to recover
GRAPHS = ["ring", "path", "star", "grid", "complete", "geometric", "small-world"]
ATTACKS = ["bias", "ramp", "random", "stuck", "replay", "nan", "stealthy", "worst-case"]


def draw_plant(rng):
    def block():
        return pick(
            rng,
            [
                rotation(rng.uniform(0.02, 0.4)),
                rotation(rng.uniform(0.3, 3.0)),
                rotation(rng.uniform(0.05, 1.0), rng.uniform(0.9, 1.0)),
                rotation(rng.uniform(0.05, 1.0), rng.uniform(1.0, 1.02)),
                jordan(1.0, 2, 0.02),
                jordan(rng.uniform(-0.9, 0.9), 2),
                np.eye(2),
                np.array([[pick(rng, [1.0, -1.0, 0.0, 0.5, -0.5, 1.01])]]),
            ],
        )

    return block_diag(*(block() for _ in range(rng.integers(1, 4))))


def draw_system(rng):
    """A scenario without events. `check` may reject it."""
    s = int(pick(rng, [0, 1, 1, 2, 2, 3]))
    p = 2 * s + int(rng.integers(2, 10))
    modal = draw_plant(rng)
    A, to_modal = disguised(modal, rng)
    n = len(A)
    counts = rng.choice([0, 1, 1, 1, 2], p) if rng.random() < 0.25 else np.ones(p, int)
    counts[0] = max(counts[0], 1)
    C = rng.normal(size=(counts.sum(), n))
    if rng.random() < 0.3:  # sensors that miss some modes
        C *= rng.random(C.shape) < 0.6
    C = C @ to_modal * 10.0 ** rng.uniform(-1, 1, (len(C), 1))
    ends = np.cumsum(counts)
    plant = {
        "sensors": [
            list(range(int(end - count) + 1, int(end) + 1))
            for end, count in zip(ends, counts, strict=True)
        ],
        "x0": (rng.normal(size=n) * 10.0 ** rng.uniform(-2, 3)).tolist(),
        "noise": {
            "measurement": pick(rng, [0, 0, 1e-6, 1e-3, rng.uniform(0, 0.01, len(C)).tolist()]),
            "process": pick(rng, [0, 0, 0, 1e-4]),
        },
    }
    if rng.random() < 0.2:
        plant["B"] = rng.normal(size=(n, 1)).tolist()
        plant["input"] = {"kind": pick(rng, ["sine", "square"]), "amplitude": 1, "frequency": 0.7}
    security = {"trusted": [1]} if rng.random() < 0.15 else {}
    seed = int(rng.integers(1 << 30))
    return document(A, C, s, pick(rng, GRAPHS), seed=seed, plant=plant, security=security)


def for_kalman(rng, drawn):
    """The same system with process noise, and some of what only `kalman` allows for."""
    plant = dict(drawn["plant"])
    (m, n), noise = np.shape(plant["C"]), dict(plant["noise"])
    noise["process"] = pick(rng, [0, 1e-6, 1e-4, 1e-2, rng.uniform(0, 0.1, n).tolist()])
    for key, size in (("process", n), ("measurement", m)):
        if rng.random() < 0.15:
            root = 1e-2 * rng.normal(size=(size, pick(rng, [1, size])))
            noise[f"{key}_covariance"] = (root @ root.T).tolist()
            del noise[key]
    for key, size in (("calibration", 1e-2), ("gain", 1e-3)):
        if rng.random() < 0.15:
            noise[key] = size
    if rng.random() < 0.15:
        B, D = rng.normal(size=(n, 1)).tolist(), rng.normal(size=(m, 1)).tolist()
        plant["unknown_input"] = {"B": B, "D": D, "step": 10.0 ** rng.uniform(-4, -1)}
    if rng.random() < 0.3:
        plant["x0_limit"] = rng.uniform(1.01, 10) * float(np.linalg.norm(plant["x0"]))
    return drawn | {"plant": plant | {"noise": noise}, "estimator": {"tracker": "kalman"}}


def with_known_parts(rng, drawn):
    """Now and then an offset, a feedthrough or more exchanges, which both estimators take."""
    plant, network = dict(drawn["plant"]), dict(drawn["network"])
    if rng.random() < 0.2:
        plant["offset"] = (100 * rng.normal(size=len(plant["C"]))).tolist()
    if "input" in plant and rng.random() < 0.5:
        plant["D"] = rng.normal(size=(len(plant["C"]), 1)).tolist()
    if rng.random() < 0.1:
        network["exchanges"] = int(rng.integers(2, 4))
    return drawn | {"plant": plant, "network": network}


def draw_events(rng, scenario, calm_from):
    p, s = scenario.nodes, scenario.max_attacked
    seeing = [j for j in range(p) if scenario.C[list(scenario.sensors[j])].any()]
    open_to_attack = [j + 1 for j in seeing if j not in scenario.trusted]
    edges = [[i + 1, j + 1] for i, j in scenario.edges]
    events, spoofed, dead, paused = [], set(), set(), set()

    def some(items, most):
        count = rng.integers(1, min(most, len(items)) + 1)
        return [items[k] for k in rng.choice(len(items), count, replace=False)]

    for at in sorted(rng.integers(0, calm_from, rng.integers(4, 16)).tolist()):
        kind, node = rng.integers(9), int(rng.integers(1, p + 1))
        if kind <= 2 and s and open_to_attack:
            chosen = some(open_to_attack, s)
            if len(spoofed | set(chosen)) > s:
                events.append({"at": at, "clear": sorted(spoofed)})
                spoofed.clear()
            size = pick(rng, [1e12, 1e300, float("inf"), *(10.0 ** rng.uniform(-9, 3, 9)).tolist()])
            event = {"at": at, "spoof": chosen, "attack": pick(rng, ATTACKS), "size": size}
            events.append(
                event | ({"flap": int(rng.integers(1, 40))} if rng.random() < 0.2 else {})
            )
            spoofed |= set(chosen)
        elif kind == 3:
            events.append({"at": at, "kill": [node]})
            dead.add(node)
            paused.discard(node)
        elif kind == 4:
            node = pick(rng, sorted(dead)) if dead else node
            events.append({"at": at, "restart": [node]})
            dead.discard(node)
            paused.discard(node)
        elif kind == 5 and node not in dead:
            events.append({"at": at, "resume" if paused else "pause": sorted(paused) or [node]})
            paused = set() if paused else {node}
        elif kind == 6:
            side = rng.random(p + 1) < 0.5
            cut = [edge for edge in edges if side[edge[0]] != side[edge[1]]]
            cut = cut if cut and rng.random() < 0.5 else some(edges, 2)
            events.append({"at": at, "cut": cut, "one_way": bool(rng.random() < 0.3)})
            if rng.random() < 0.5:
                events.append({"at": min(calm_from, at + int(rng.integers(1, 80))), "heal": cut})
        elif kind == 7:
            links = {
                "latency": pick(rng, [0, 0.03, 0.1]),
                "jitter": pick(rng, [0, 0.02, 0.1]),
                "loss": pick(rng, [0, 0.1, 0.3, 0.7]),
                "burst": pick(rng, [1, 5]),
                "duplicate": pick(rng, [0, 0.2]),
                "reorder": pick(rng, [0, 0.2]),
                "bandwidth": pick(rng, [None, None, 50_000]),
            }
            where = {"between": some(edges, 3)} if rng.random() < 0.4 else {}
            events.append({"at": at, "links": links, **where})
        elif kind == 8:
            samples = {"delay": pick(rng, [0, 0.02, 0.1]), "loss": pick(rng, [0, 0.05, 0.3])}
            events.append({"at": at, "samples": samples})

    # The faults end; the attack goes on.
    calm = [{"heal": "all"}, {"links": "perfect"}, {"samples": {"delay": 0, "loss": 0}}]
    calm += [{"restart": sorted(dead)}] * bool(dead) + [{"resume": sorted(paused)}] * bool(paused)
    return events + [{"at": calm_from, **event} for event in calm]


def is_duel(seed):
    return seed // BLOCK % 2 == 1


def draw_schedule(seed):
    """A solvable scenario with its faults, as a document."""
    rng, extras = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    while True:
        drawn = draw_system(rng) | {"estimator": {"tracker": "consensus"}}
        if is_duel(seed) and (extras.random() < 0.5 or not drawn["security"]["max_attacked"]):
            drawn = as_few_as_possible(extras, drawn)
        drawn = with_known_parts(extras, drawn if seed % 2 else for_kalman(extras, drawn))
        scenario = dsst.load_scenario(drawn)
        if check := dsst.check(scenario):
            if is_duel(seed):
                start = check.window + 2 * check.diameter + 40
                events, calm_from = draw_duel(rng, scenario, check, start), start + DUEL
            else:
                calm_from = check.window + STORM
                events = draw_events(rng, scenario, calm_from)
            return drawn | {
                "events": events,
                "ticks": calm_from + check.window + CALM[check.tracker],
            }


def judge(run, duel=False):
    """Assert the promise, the recovery and in a duel the availability, and return counts."""
    assert_promise(run)
    judged, available = assert_available(run) if duel else (0, 0)
    too_many = (run.suspected.sum(axis=2) > run.meta["max_attacked"]) & (run.status == "tracking")
    assert not too_many.any(), f"tracks with over s suspects: {np.argwhere(too_many)[0].tolist()}"
    assert (run.status[-20:] == "tracking").all(), f"ends as {run.status[-1].tolist()}"
    ever_spoofed = np.logical_or.accumulate(run.spoofed, axis=0)
    slandered = run.suspected.any(axis=1) & ~ever_spoofed
    assert not slandered.any(), f"honest sensors suspected: {np.argwhere(slandered)[:3].tolist()}"
    tracking = run.status == "tracking"
    closest = float((errors(run)[tracking] / run.bound[tracking]).max())
    counts = Counter(events=len(run.events), tracking=int(tracking.sum()))
    counts += Counter(judged=judged, available=available)
    return counts + Counter([run.meta["tracker"]]), closest


def judged(seed):
    return judge(dsst.simulate(dsst.load_scenario(draw_schedule(seed))), is_duel(seed))


def attempt(judged, seed):
    try:
        return seed, *judged(seed), None
    except Exception as error:
        return seed, Counter(), 0.0, f"{type(error).__name__}: {error}"


def run_many(judged, count=2000, first=0, step=1):
    """`judged(seed)` runs one schedule, and returns what `judge` does."""
    totals, closest, failures = Counter(), 0.0, 0
    with Pool() as pool:
        for seed, counts, ratio, failure in pool.imap(
            partial(attempt, judged), range(first, first + count * step, step)
        ):
            totals += counts
            closest = max(closest, ratio)
            if failure:
                failures += 1
                print(f"seed {seed}: {failure}", flush=True)
    for kind in filter(totals.get, ("consensus", "kalman", "signed")):
        print(f"{totals[kind]} passed with {kind}")
    print(f"{totals['events']} events; {totals['tracking']} tracking estimates")
    print(f"where none may be lost, {totals['available']} of {totals['judged']} were tracking")
    print(f"largest error over bound: {closest:.3g}")
    print(f"{count - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(run_many(judged, *map(int, sys.argv[1:])))
