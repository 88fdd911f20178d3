"""Writes room.csv: two made-up days of four thermometers, as a cheap logger would record them."""

from datetime import datetime, timedelta

import numpy as np

rng = np.random.default_rng(0)
seconds = np.cumsum(rng.choice([30, 31, 61], 5400, p=[0.35, 0.63, 0.02]))
room = 21 + 0.6 * np.sin(2 * np.pi * seconds / 86_400) + np.cumsum(rng.normal(0, 0.005, 5400))
draughts = 0.05 * np.sin(seconds[:, None] / [900, 1500, 2300, 3100])
readings = room[:, None] + [0, -0.4, 0.3, 0.8] + draughts + rng.normal(0, 0.02, (5400, 4))
with open("room.csv", "w") as file:
    print("time,door,desk,window,shelf", file=file)
    for second, row in zip(seconds.tolist(), np.round(readings * 16) / 16, strict=True):
        print(datetime(2025, 1, 6) + timedelta(seconds=second), *row, sep=",", file=file)
