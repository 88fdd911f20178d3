"""Logs of a known plant, made without the product's world."""

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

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


def loads(ticks, seed=1):
    """A total and its two parts, two sensors of one load, and one that nothing checks.

    Each has a spread of about 1, steps with heavy tails, and slow errors of its own.
    """
    rng = np.random.default_rng(seed)
    a, b, c, alone = lfilter([0.1], [1, -0.99], rng.standard_t(4, (4, ticks + 300)))[:, 300:]
    slow = lfilter([0.004], [1, -0.995], rng.normal(size=(ticks + 600, 6)), axis=0)[600:]
    y = np.column_stack([a + b, a, b, c + a / 2, c + a / 2, alone])
    y[:, 3:5] += 0.05 * rng.normal(size=(ticks, 2))
    return y + slow + 0.03 * rng.standard_t(5, (ticks, 6))
