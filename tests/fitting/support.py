"""Logs of a known plant, made without the product's world."""

import numpy as np
from scipy.linalg import block_diag

from tests.plants import rotation

A = block_diag(rotation(0.2, 0.99), [[0.95]])
C = np.random.default_rng(0).normal(size=(6, 3))
NOISE = np.array([0.01, 0.02, 0.01, 0.015, 0.03, 0.01])
OFFSET = np.array([20, -3, 0, 7, 100, 1.0])
PROCESS = 0.02


def log(ticks=2000, seed=1, A=A, C=C, process=PROCESS, noise=NOISE, drive=None):
    rng = np.random.default_rng(seed)
    x, states = np.ones(len(A)), []
    for tick in range(ticks):
        states.append(x)
        x = A @ x + process * rng.normal(size=len(A)) + (0 if drive is None else drive[tick])
    return np.array(states) @ C.T + OFFSET + noise * rng.normal(size=(ticks, len(C)))


def eigenvalues(A):
    return np.sort_complex(np.linalg.eigvals(A))


def shares(clean, spoofed, nodes, at):
    """Tracking; an honest sensor suspected; and every spoofed one named, as shares of reports."""
    named = spoofed.suspected[at:, :, np.array(nodes) - 1].all(axis=2)
    honest = np.delete(spoofed.suspected, np.array(nodes) - 1, axis=2)
    tracking = min((run.status == "tracking").mean() for run in (clean, spoofed))
    wrongly = max(each.any(axis=(1, 2)).mean() for each in (clean.suspected, honest))
    return tracking, wrongly, named.mean()
