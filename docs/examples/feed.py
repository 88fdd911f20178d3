"""Feeds a run of `live.yaml` from a pendulum whose second sensor is off, and reads node 1."""

import numpy as np

import dsst_agents as dsst

rng = np.random.default_rng(0)
with dsst.connect() as run:
    for step in range(100):
        angle, speed = np.cos(3 * 0.02 * step), -3 * np.sin(3 * 0.02 * step)
        readings = np.array([angle, angle + 0.5, angle, speed, speed]) + rng.normal(0, 1e-3, 5)
        tick = run.feed(readings)
        estimate = run.estimate(1, tick)
    print(estimate.status, "angle", estimate.state[0].round(2), "suspects", estimate.suspects)
    run.act(stop=True)
