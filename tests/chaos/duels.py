"""Schedules in which an attacker works against the rules for believing a sensor.

At most s sensors lie at any tick. Lies near a threshold stay on one set of sensors, since such a
lie counts towards s until it is forgotten. Gross lies move and spike in what that leaves of s, with
late and lost samples around the hand-overs. Half of the schedules also cut links one way and
restart nodes there. In a quarter, the liars hand one false trajectory on, and the old lie is held
in the network while the new one starts in a gap.
"""

import numpy as np

DUEL = 200  # ticks of attack
RECOVERY = 70  # ticks in which a cut or a restart may cost tracking, beyond a window


def pick(rng, options):
    return options[rng.integers(len(options))]


def as_few_as_possible(rng, drawn):
    """The same plant with p = 2s + 1 sensors, each of which sees every mode."""
    s = max(1, drawn["security"]["max_attacked"])
    plant = {key: value for key, value in drawn["plant"].items() if key != "sensors"}
    plant["C"] = rng.normal(size=(2 * s + 1, len(plant["A"]))).tolist()
    plant["noise"] = plant["noise"] | {"measurement": pick(rng, [0, 1e-6, 1e-3])}
    return drawn | {"plant": plant, "security": {"max_attacked": s}}


def draw_duel(rng, scenario, check, start):
    """The events from tick `start`, which all end within `DUEL` ticks."""
    s, end = scenario.max_attacked, start + DUEL
    rows = [list(own) for own in scenario.sensors]
    free = [j + 1 for j, own in enumerate(rows) if scenario.C[own].any()]
    free = [node for node in rng.permutation(free).tolist() if node - 1 not in scenario.trusted]
    faint = free[: int(rng.integers(s + 1)) if rng.random() < 0.4 else 0]
    events = [
        event for node in faint for event in near_thresholds(rng, scenario, check, node, start)
    ]
    free, budget = free[len(faint) :], s - len(faint)

    growth = max(1.0, np.abs(np.linalg.eigvals(scenario.A)).max()) ** end
    gross = 10 * growth * (1 + np.abs(scenario.C).max()) * (1 + np.abs(scenario.x0).max())
    pace, rough = pick(rng, [1, 3, 10, 30, 60]), rng.random() < 0.5
    edges = [[i + 1, j + 1] for i, j in scenario.edges]
    at = start
    if budget and len(free) >= 2 * budget and rng.random() < 0.25:
        offset = (gross * rng.normal(size=len(scenario.A))).tolist()
        events += relay(rng, start, free, budget, edges, check.window, offset)
        at = end
    while budget and free and at < end - 1:
        liars = rng.choice(free, min(budget, len(free)), replace=False).tolist()
        until = min(end, at + int(rng.integers(1, 2 * pace + 1)))
        kind = pick(rng, ["bias", "bias", "random", "nan", "stealthy", "spike", "crossing"])
        lie = {"at": at, "spoof": liars, "size": gross * 10.0 ** rng.uniform(0, 2)}
        if kind == "crossing":  # it is zero at some ticks
            events.append(lie | {"attack": "bias", "flap": int(rng.integers(1, 6))})
        else:
            events.append(lie | {"attack": "bias" if kind == "spike" else kind})
        events.append({"at": at + 1 if kind == "spike" else until, "clear": liars})
        if at < end - 20 and rng.random() < min(0.7, pace / 20):
            events += around(rng, at, liars, edges, scenario.dt, rough)
        at = until
    return [*events, {"at": end, "clear": "all"}]


def false_state(target):
    """An attack: the state is off by A^(t - start) offset, whichever sensors tell it."""
    offset, start = target.options["offset"], target.options["start"]
    return lambda k, honest: (
        honest + target.C @ np.linalg.matrix_power(target.A, target.tick + k - start) @ offset
    )


def relay(rng, start, free, budget, edges, window, offset):
    """Hand-overs of one false trajectory, each behind a cut of the old liars' outgoing links."""
    lie = {"attack": f"{__name__}:false_state", "options": {"offset": offset, "start": start}}
    old, at = free[:budget], start
    yield {"at": at, "spoof": old, **lie}
    while (at := at + min(window, 100) + int(rng.integers(20, 40))) < start + DUEL - 20:
        new = rng.choice([j for j in free if j not in old], budget, replace=False).tolist()
        gap = int(rng.integers(window // 2, window + 1))
        cut = [pair for edge in edges for pair in (edge, edge[::-1]) if pair[0] in old]
        yield {"at": max(start, at - gap), "samples": {"loss": 1}, "nodes": new}
        yield {"at": at, "samples": {"loss": 0}, "nodes": new}
        yield {"at": at, "clear": old}
        yield {"at": at, "spoof": new, **lie}
        yield {"at": at, "cut": cut, "one_way": True}
        yield {"at": at + int(rng.integers(4, 12)), "heal": cut, "one_way": True}
        old = new


def near_thresholds(rng, scenario, check, node, start):
    """Lies from just under to just over what is noticed in one sample, or over many."""
    deviation = max(
        float(scenario.measurement_noise[list(scenario.sensors[node - 1])].max()), 1e-12
    )
    named = check.smallest_named[node - 1] or 7 * deviation
    for at in sorted(rng.integers(start, start + DUEL, 3).tolist()):
        size = pick(rng, [named, named, 7 * deviation, 2 * deviation]) * rng.uniform(0.7, 1.05)
        attack = pick(rng, ["bias", "random", "stealthy", "worst-case"])
        yield {"at": at, "spoof": [node], "attack": attack, "size": size}


def around(rng, at, liars, edges, dt, rough):
    """One short fault that spans a hand-over."""
    begin, stop = at - int(rng.integers(0, 8)), at + int(rng.integers(0, 8))
    kind = pick(rng, ["lost", "late", "all late", *["cut", "cut", "restart"] * rough])
    if kind == "restart":
        return [{"at": stop, "restart": [pick(rng, [*liars, edges[0][0]])]}]
    if kind == "cut":
        cut = [pick(rng, [edge, edge[::-1]]) for edge in edges if rng.random() < 0.5] or edges[:1]
        one_way = {"one_way": True}
        return [{"at": begin, "cut": cut, **one_way}, {"at": stop + 2, "heal": cut, **one_way}]
    who = {} if kind == "all late" else {"nodes": liars}
    key, value = ("loss", 1) if kind == "lost" else ("delay", dt * int(rng.integers(1, 4)))
    return [
        {"at": begin, "samples": {key: value}, **who},
        {"at": stop + 1, "samples": {key: 0}, **who},
    ]


def assert_available(run):
    """Once all have tracked, no node is lost, unless a cut or a restart has just taken sensors."""
    judged = np.logical_or.accumulate((run.status == "tracking").all(axis=1))
    assert judged[min(event["at"] for event in run.events)], "not tracking when the duel begins"
    for event in run.events:
        if "cut" in event or "restart" in event:
            judged[event["at"] : event["at"] + run.meta["window"] + RECOVERY] = False
    lost = judged[:, None] & ~np.isin(run.status, ["tracking", "coasting"])
    assert not lost.any(), f"{lost.sum()} lost, from (tick, index) {np.argwhere(lost)[0].tolist()}"
    return int(judged.sum() * run.meta["p"]), int((run.status[judged] == "tracking").sum())
