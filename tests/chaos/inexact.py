"""The schedules of `kalman`, on a plant that differs from its model by all that is declared.

`python -m tests.chaos.inexact COUNT [FIRST [STEP]]` runs many of them and prints the totals. Seeds
0 to 499 are storms, 500 to 999 are duels, and so on in turn.
"""

import sys

import numpy as np

import dsst_agents as dsst
from tests.chaos.duels import pick
from tests.chaos.schedules import draw_schedule, is_duel, judge, run_many


def inexact(drawn, seed):
    """The same schedule, with a d at a corner of its box at every tick."""
    rng = np.random.default_rng([seed, 2])
    exact = dsst.load_scenario(drawn)
    A, B, n = exact.A, exact.B, len(exact.A)
    model = pick(rng, [0, 1e-5, 1e-4, 1e-3, 1e-3]) * abs(A)
    disturbance = pick(rng, [0, 0, 1e-4] if model.any() else [1e-4, 1e-2]) * rng.random(n)
    signs, period = rng.choice([-1, 1], n), int(pick(rng, [1, 3, 20, 10**6]))
    outward = rng.random() < 0.3

    def step(tick, x, u):
        direction = np.sign(A @ x) if outward else signs * (-1) ** (tick // period)
        return A @ x + B @ u + direction * (model @ abs(x) + disturbance)

    noise = drawn["plant"]["noise"] | {"model": model, "disturbance": disturbance}
    return drawn | {"plant": drawn["plant"] | {"noise": noise, "actual": {"step": step}}}


def judged(seed):
    drawn = inexact(draw_schedule(2 * seed), seed)
    return judge(dsst.simulate(dsst.load_scenario(drawn)), is_duel(2 * seed))


if __name__ == "__main__":
    sys.exit(run_many(judged, *map(int, sys.argv[1:])))
