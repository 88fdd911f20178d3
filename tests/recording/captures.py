"""Invented runs of six nodes on a ring of degree 4, in which any field of a report can be set."""

import numpy as np

from dsst_agents.protocol.reports import Status, record_dtype
from dsst_agents.recording.live import Live
from dsst_agents.recording.run import Run
from tests.recording.support import META, SCENARIO, end, event

P, TICKS, BOUND, ERROR = 6, 300, 0.1, 0.01
C = [[1, k] for k in range(P)]
EDGES = sorted(sorted([j + 1, (j + k) % P + 1]) for j in range(P) for k in (1, 2))


class Invented:
    """All nodes track the state (t, 1), with the error ERROR. Nodes count from 1."""

    def __init__(self, signed=True, truth=True, security=None, limits=None, **settings):
        plant = SCENARIO["plant"] | {"C": C, "noise": {"measurement": 0.01}, "limits": limits}
        self.meta = META | {
            "p": P,
            "outputs": P,
            "labels": [""] * P,
            "sensors": [[j] for j in range(P)],
            "edges": EDGES,
            "truth": truth,
            "scenario": {
                **SCENARIO,
                "plant": plant,
                "network": {"graph": EDGES},
                "security": {"max_attacked": 1, **(security or {})},
            },
            **({"signed": True} if signed else {}),
            **settings,
        }
        self.x = np.column_stack([np.arange(TICKS), np.ones(TICKS)])
        self.y = self.x @ np.transpose(C)
        self.spoofed, self.captured = np.zeros((2, TICKS, P), bool)
        self.events = []
        self.records = np.zeros((TICKS, P), record_dtype(2, P))
        self.records["tick"] = np.arange(TICKS)[:, None]
        self.records["estimate"] = self.x[:, None] + [ERROR, 0]
        self.says(range(1, P + 1), status=Status.TRACKING, bound=BOUND, alive=2**P - 1)
        # As docs/recordings.md describes them: the premise, one_of, forgers and two_faced.
        self.remarks = np.zeros((TICKS, P, 4 if signed else 2), np.uint8)

    def capture(self, node, start, stop=None):
        self.captured[start:stop, node - 1] = True
        self.events.append(event(start, capture=[node], behaviour="forge", size=5))
        self.events += [event(stop, release=[node])] if stop else []
        return self

    def spoof(self, node, start, size):
        self.spoofed[start:, node - 1] = True
        self.y[start:, node - 1] += size
        return self

    def says(self, nodes, start=0, stop=None, **fields):
        for node in nodes:
            for name, value in fields.items():
                self.records[name][start:stop, node - 1] = value
        return self

    def name(self, nodes, accused, start, stop=None, field=None):
        """`field` is "one_of", "forgers" or "two_faced", or None for a plain suspect."""
        bits = sum(1 << j - 1 for j in accused)
        for node in nodes:
            if field != "one_of":
                self.records["suspects"][start:stop, node - 1] |= bits
            if field:
                column = 1 + ["one_of", "forgers", "two_faced"].index(field)
                self.remarks[start:stop, node - 1, column] |= bits
        return self

    def garble(self, node, start, seed):
        """Make up every field of a node's reports but the tick."""
        rng = np.random.default_rng(seed)
        own = self.records[start:, node - 1]
        extremes = [np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0.0, -1.0, 1e30]
        for name in ("estimate", "bound", "residual"):
            own[name] = rng.choice(extremes, own[name].shape)
        own["status"] = rng.choice([1, 2, 2, 2, 3, 4, 5, 6, 255], len(own))
        own["reason"] = rng.choice([0, 4, 5, 200], len(own))
        for each in (own["suspects"], own["alive"], self.remarks[start:, node - 1]):
            each[:] = rng.integers(0, 256, each.shape)
        return self

    def chunks(self, start=0, stop=TICKS):
        ticks = slice(start, stop)
        x = self.x if self.meta["truth"] else np.full(self.x.shape, np.nan)
        truth = {"kind": "truth", "start": start, "x": x[ticks], "y": self.y[ticks]}
        truth["spoofed"] = self.spoofed[ticks]
        if self.captured[ticks].any():
            truth["captured"] = self.captured[ticks]
        reports = [
            {
                "kind": "reports",
                "node": j,
                "data": self.records[ticks, j].tobytes(),
                "remarks": self.remarks[ticks, j].tobytes(),
            }
            for j in range(P)
        ]
        return [*(e for e in self.events if start <= e["event"]["at"] < stop), truth, *reports]

    def run(self):
        return Run(self.meta, [*self.chunks(), end(TICKS)])

    def live(self):
        """As a monitor has it, after it was asked for the status every 50 ticks."""
        live = Live(self.meta)
        for start in range(0, TICKS, 50):
            for chunk in self.chunks(start, start + 50):
                live.add(chunk)
            live.snapshot()
        live.add(end(TICKS))
        return live
