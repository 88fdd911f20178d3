"""Runs of any size without running them: a rotating state, and nodes that are slightly off it."""

import networkx as nx
import numpy as np

from dsst_agents.protocol.linkstats import LinkStats
from dsst_agents.protocol.reports import Status, record_dtype
from tests.recording.support import META

ERROR, BOUND = 1e-6, 1e-3  # node j's error is between a half of ERROR and ERROR
KALMAN_CHECK = {
    "window": 1,
    "rows": 6,
    "sparse_detectability_with_D": 5,
    "assumption_6": True,
    "paper_rate": 0.5,
    "noise_gain": 3.0,
    "filters": 7,
    "exchanges": 2,
    "expected_error": 0.0125,
    "expected_bound": 0.25,
    "smallest_named": [0.5, 0.75, None, 2.0, 0.5, 0.5],
}


def invent(p, ticks, n=2, spike=None, **settings):
    """The meta and chunks. Node 2 is spoofed from half-way, and all suspect it 5 ticks later.

    `spike` is a tick and an error that the last node has at that tick only.
    """
    rng = np.random.default_rng(0)
    edges = sorted(sorted(edge) for edge in nx.random_regular_graph(4, p, seed=1).edges)
    meta = {
        **META,
        "name": "invented",
        "n": n,
        "p": p,
        "outputs": p,
        "ticks": ticks,
        "labels": [""] * p,
        "edges": (np.array(edges) + 1).tolist(),
        "sensors": [[j] for j in range(p)],
        **settings,
    }
    t, onset = np.arange(ticks), ticks // 2
    x = np.cos(0.05 * t[:, None] + np.arange(n))
    spoofed = np.zeros((ticks, p), bool)
    spoofed[onset:, 1] = True
    shown = x if meta["truth"] else np.full_like(x, np.nan)
    chunks = [
        {"kind": "truth", "start": 0, "x": shown, "y": x[:, :1] + spoofed, "spoofed": spoofed},
        {"kind": "event", "event": {"at": onset, "spoof": [2]}, "origin": "scenario"},
    ]
    for j in range(p):
        records = np.zeros(ticks, record_dtype(n, p))
        records["tick"], records["status"], records["estimate"] = t, Status.TRACKING, x
        records["estimate"][:, 0] += ERROR * rng.uniform(0.5, 1, ticks)
        records["bound"], records["residual"] = BOUND, rng.uniform(0.01, 0.5, ticks)
        records["suspects"][onset + 5 :, 0], records["alive"] = 0b10, 255
        if spike and j == p - 1:
            records["estimate"][spike[0], 0] = x[spike[0], 0] + spike[1]
        links = {a + b - j: _traffic(rng) for a, b in edges if j in (a, b)}
        chunks.append({"kind": "reports", "node": j, "data": records.tobytes()})
        chunks.append({"kind": "links", "node": j, "tick": ticks - 1, "links": links})
    return meta, chunks


def with_details(meta, chunks, bounds, q=0):
    """Give an invented run state bounds and q unknown inputs.

    Node j's bound on state k is j times ``bounds[k]``, but a million for the first three ticks.
    Input k steps from 0 to k half-way, and node j's estimate of it is j / 100 too high.
    """
    ticks = meta["ticks"]
    d = np.outer(np.arange(ticks) >= ticks // 2, np.arange(1.0, q + 1))
    for chunk in chunks:
        if chunk["kind"] == "truth":
            chunk["d"] = d if meta["truth"] else np.full_like(d, np.nan)
        elif chunk["kind"] == "reports":
            j = chunk["node"] + 1
            own = np.tile(np.multiply(j, bounds, dtype=float), (ticks, 1))
            own[:3] = 1e6
            chunk["details"] = np.hstack([own, d + j / 100]).tobytes()
    return {**meta, "unknown_inputs": q}, chunks


def _traffic(rng):
    stats = LinkStats()
    for latency in rng.lognormal(-7, 0.5, 20):
        stats.arrived(100, float(latency), False)
    return stats.take()
