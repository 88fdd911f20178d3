"""An independent plain bank, and drawn plants with a fixed set of liars to hold `kalman` against.

It is central, has a textbook filter for every set of s sensors left out, and drops one for good
when a mean of its residuals passes seven standard deviations. It shares no code with the product.

`python -m tests.kalman.plain COUNT` compares the two on that many plants.
"""

import sys
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2

import dsst_agents as dsst
from tests.plants import assert_promise, document, jordan, rotation

SPANS = np.array([1, 4, 16, 64])[:, None]
START = 60  # the tick at which the lies begin
KINDS = ["agree", "oppose", "take turns", "flap", "fade in", "random"]


class Filter:
    def __init__(self, scenario, rows):
        self.rows, self.H = rows, scenario.C[rows]
        self.R = np.diag(scenario.measurement_noise[rows] ** 2)
        n = len(scenario.A)
        self.x, self.P = np.zeros(n), (scenario.x0_limit / 7) ** 2 * np.eye(n)
        self.means = np.zeros((len(SPANS), len(rows)))

    def passes(self, y):
        """Update it, and test each reading against what the others say."""
        H, innovation = self.H, y[self.rows] - self.H @ self.x
        precision = np.linalg.inv(H @ self.P @ H.T + self.R)
        self.means += (precision @ innovation / np.sqrt(precision.diagonal()) - self.means) / SPANS
        gain = self.P @ H.T @ precision
        kept = np.eye(len(self.x)) - gain @ H
        self.x, self.P = self.x + gain @ innovation, kept @ self.P @ kept.T + gain @ self.R @ gain.T
        return (np.abs(self.means) * np.sqrt(2 * SPANS - 1) < 7).all()


def plain_bounds(scenario, run):
    """Its bound at each tick, about the first filter that is left; NaN if none is."""
    p, A, Q = scenario.nodes, scenario.A, np.diag(scenario.process_noise**2)
    subsets = combinations(range(p), p - scenario.max_attacked)
    filters = [Filter(scenario, list(rows)) for rows in subsets]
    radius = np.sqrt(chi2.isf(np.exp(-24.5), len(A)))
    bounds = np.full(run.ticks, np.nan)
    for tick, y in enumerate(run.y):
        if not (filters := [each for each in filters if each.passes(y)]):
            break
        estimate = min(filters, key=lambda each: np.square(each.means).sum()).x
        bounds[tick] = max(
            np.linalg.norm(each.x - estimate) + radius * np.sqrt(np.linalg.eigvalsh(each.P)[-1])
            for each in filters
        )
        for each in filters:
            each.x, each.P = A @ each.x, A @ each.P @ A.T + Q
    return bounds


def lie(target):
    """An attack of the kind `options.kind`, on all the named sensors together."""
    kind, count = target.options["kind"], len(target.nodes)
    period, turn = target.options["period"], np.arange(count)

    def forge(k, honest):
        shape = {
            "agree": 1,
            "oppose": (-1) ** turn,
            "take turns": k // period % max(count, 2) == turn,
            "flap": k // period % 2 == 0,
            "fade in": min(1, k / 100),
            "random": target.rng.normal(size=count),
        }[kind]
        return honest + target.size * shape

    return forge


def draw(seed):
    """A solvable scenario on a complete graph, on which every sample comes within its tick."""
    rng = np.random.default_rng(seed)
    while True:
        s = int(rng.integers(1, 4))
        p = 2 * s + int(rng.integers(1, 4))
        blocks = [
            [[1.0]],
            [[0.999]],
            [[0.8]],
            rotation(rng.uniform(0.05, 1)),
            rotation(rng.uniform(0.05, 1), 0.97),
            jordan(1.0, 2, 0.02),
        ]
        A = block_diag(*(blocks[k] for k in rng.choice(6, rng.integers(1, 3), replace=False)))
        C = rng.normal(size=(p, len(A)))
        if rng.random() < 0.4:  # like sensors
            C[:] = C[0]
        noise = {"measurement": 0.01, "process": 10.0 ** rng.uniform(-4.5, -1.5), "drift": 0}
        liars = rng.choice(p, int(rng.choice([s, rng.integers(1, s + 1)])), replace=False) + 1
        attack = {"at": START, "spoof": liars.tolist(), "attack": f"{__name__}:lie"}
        attack["size"] = 0.01 * 10.0 ** rng.uniform(0, 2.5)
        attack["options"] = {"kind": str(rng.choice(KINDS)), "period": int(rng.choice([1, 3, 20]))}
        plant = {"noise": noise, "x0": [0.5] * len(A), "x0_limit": 3}
        drawn = document(A, C, s, "complete", ticks=300, events=[attack], seed=seed, plant=plant)
        drawn["network"]["exchanges"] = 2
        if dsst.check(scenario := dsst.load_scenario(drawn)):
            return scenario


def bounds_of_both(scenario):
    """The largest of the nodes' bounds and the plain bank's, at each tick of the attack.

    It asserts the promise, that no node is lost, and that no honest sensor is named.
    """
    run = dsst.simulate(scenario, progress=False)
    plain = plain_bounds(scenario, run)
    assert_promise(run)
    assert np.isfinite(plain).all() and (run.status[START - 20 :] == "tracking").all()
    assert not run.suspected[:, :, ~run.spoofed.any(axis=0)].any()
    return run.bound[START:].max(axis=1), plain[START:]


if __name__ == "__main__":
    pairs = [bounds_of_both(draw(seed)) for seed in range(int(sys.argv[1]))]
    ratios = np.array([np.median(ours) / np.median(plain) for ours, plain in pairs])
    print("median bound over the plain bank's, at 50%, 90% and 100% of the runs:", end=" ")
    print(np.percentile(ratios, [50, 90, 100]).round(2))
    print(
        "above 2:", {int(seed): float(ratios[seed].round(1)) for seed in np.flatnonzero(ratios > 2)}
    )
