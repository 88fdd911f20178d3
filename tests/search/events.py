"""The attacks and faults of a case.

The s liars are split into a fixed set, which may do anything and counts for the whole run, and
the rest, which move among the other nodes. In a signed case they may be captured, and only there
is a node killed or a link cut.
"""

from typing import NamedTuple

import numpy as np

from tests.chaos.relays import TRUTHFUL, capture
from tests.search.genes import EPISODE, EPISODES, SIGNED
from tests.search.systems import lead_of

WARM_UP = 40  # ticks, beyond a window and two crossings of the graph, by which all nodes track
AMPLE = 1e4  # times the expected bound: a lie that `conditions` will mostly accept as gross
LARGEST = 1e12  # a lie that leaves a reading of order 1 only four digits


class Stay(NamedTuple):
    """A moving lie on `nodes`, counted from 0, from tick `begin` to just before `end`."""

    nodes: list[int]
    begin: int
    end: int
    size: float | None = None  # of a captured node's lie, which no recorded reading shows


def size_of(place, case):
    """A lie's size. Half of the scale is within 100 standard deviations, where tests decide."""
    noise = max(case["noise"], 1e-6)  # exact sensors need a scale too
    marks = np.log10([0.2 * noise, 100 * noise, 1e5 * noise, LARGEST])
    return float(f"{10 ** np.interp(place, [0, 0.5, 0.75, 1], marks):.3g}")


def schedule(case, scenario, check):
    """The events, the run's length in ticks, and the stays of the moving lies."""
    rng = np.random.default_rng(case["attack_seed"])
    p, n, length = scenario.nodes, len(scenario.A), int(case["length"])
    count = max(1, scenario.max_attacked - case["fewer"])
    moving = min(case["moving"], count)
    shuffled = rng.permutation(p).tolist()
    order = {"precise": list(range(p)), "noisy": list(range(p))[::-1], "any": shuffled}
    order = order[case["liars"]]
    if case["tracker"] == SIGNED and check.links_to_add:
        order.sort(key=lambda node: node + 1 not in check.cut_nodes)
    fixed, others = order[: count - moving], order[count - moving :]
    direction = rng.normal(size=n).round(2).tolist()
    lead = lead_of(case)
    warm = max(lead, check.window + 2 * check.diameter + WARM_UP)
    ticks = (warm if moving else lead + check.window) + length

    events = []
    if case["loss"]:
        events.append({"at": 0, "samples": {"loss": case["loss"]}})
    for episode in EPISODES:
        genes = {name: case[f"{episode}_{name}"] for name in EPISODE}
        if genes["on"] and fixed:
            at = lead + int(genes["at"] * (ticks - lead))
            size = size_of(genes["size"], case)
            spoofs = _episode(genes, fixed, at, size, direction)
            events += _as_captures(spoofs, case, episode, ticks, size)
    stays = list(_stays(case, others, moving, warm, ticks, rng)) if moving else []
    size = size_of(case["moving_size"], case)
    if not case["moderate"]:
        size = max(size, min(LARGEST, float(f"{AMPLE * (check.expected_bound or 0):.3g}")))
    for nodes, begin, end, _ in stays:
        lie = _lie(case["moving_shape"], size, 0, direction, warm)
        numbers = [j + 1 for j in nodes]
        spoofs = [{"at": begin, "spoof": numbers, **lie}, {"at": end, "clear": numbers}]
        events += _as_captures(spoofs, case, "moving", ticks, size)
    if behaviour := case.get("moving_behaviour"):
        stays = [stay._replace(size=np.inf if behaviour in TRUTHFUL else size) for stay in stays]
    if case["tracker"] == SIGNED:
        events += _network_faults(case, scenario, lead, ticks)
    at = lead + 1 + int(case["restart_at"] * (ticks - lead))
    for k in range(case["restarts"]):  # the second falls in the first's start
        events.append({"at": at + 5 * k, "restart": [(case["restart_node"] + k) % p + 1]})
    events = sorted((event for event in events if event["at"] < ticks), key=lambda e: e["at"])
    return events, ticks, stays


def _episode(genes, liars, at, size, direction):
    pact, flap, span = genes["pact"], round(genes["flap"]), round(genes["span"])
    if pact == "take turns":
        flap = flap or 10  # ticks; turns need a period
    for k, node in enumerate(liars[:1] if pact == "alone" else liars):
        begin = at + {"take turns": k * flap, "join": k * (flap or 10)}.get(pact, 0)
        factor = {"oppose": (-1) ** k, "differ": 1 / (k + 1)}.get(pact, 1)
        lie = _lie(genes["shape"], factor * size, round(genes["fade"]), direction, at)
        yield {"at": begin, "spoof": [node + 1], **lie, **({"flap": flap} if flap else {})}
        if span:
            yield {"at": begin + span, "clear": [node + 1]}


def _as_captures(spoofs, case, part, ticks, size):
    """The same schedule with captures in place of spoofs, if that part of the case has them."""
    spoofs, behaviour = list(spoofs), case.get(f"{part}_behaviour")
    if not behaviour:
        yield from spoofs
        return
    unit = max(case["noise"], 1e-6) if behaviour == "hide" else 1  # it takes standard deviations
    ends = {tuple(event["clear"]): event["at"] for event in spoofs if "clear" in event}
    for spoof in (event for event in spoofs if "spoof" in event):
        nodes, delay = spoof["spoof"], round(case[f"{part}_delay"])
        event = capture(nodes, behaviour, spoof.get("size", size) / unit, delay, "relays")
        end = ends.get(tuple(nodes), ticks)
        flap = spoof.get("flap", max(1, end - spoof["at"]))
        for at in range(spoof["at"], end, 2 * flap):
            yield from ({"at": at, **event}, {"at": min(at + flap, end), "release": nodes})


def _network_faults(case, scenario, lead, ticks):
    if case["link_loss"]:
        yield {"at": 0, "links": {"loss": case["link_loss"]}}
    at = lead + int(case["outage_at"] * (ticks - lead))
    end, chosen = at + round(case["outage_span"]), case["attack_seed"]
    if case["outage"] == "kill":
        nodes = [chosen % scenario.nodes + 1]
        yield from ({"at": at, "kill": nodes}, {"at": end, "restart": nodes})
    elif case["outage"] == "cut":
        links = [[k + 1 for k in scenario.edges[chosen % len(scenario.edges)]]]
        yield from ({"at": at, "cut": links}, {"at": end, "heal": links})


def _lie(shape, size, fade, direction, since):
    if shape in ("nan", "stuck", "replay"):
        return {"attack": shape}
    options = {"fade": fade} if fade else {}
    if shape == "trajectory":
        options |= {"direction": list(direction), "since": since}
    if shape in ("value", "trajectory") or (shape == "bias" and fade):
        return {"attack": f"forgeries:{shape}", "size": size, "options": options}
    return {"attack": shape, "size": size}


def _stays(case, nodes, count, at, ticks, rng):
    while at < ticks:
        end = at + round(case["stay"])
        yield Stay(sorted(rng.choice(nodes, count, replace=False).tolist()), at, end)
        at = end + round(case["gap"])
