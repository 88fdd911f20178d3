"""The window basis for a given length: equation (2) of docs/method.md.

    z_i = U'Y_i = T_i xi,    T_i = C_i Theta,    F T_i = T_i A

Y_i holds N samples, and xi is the tracked state at the first. F takes the place of the companion
matrix in the paper's equation (7).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.budget import rounding_level

_CUT = 1e-12  # directions of the clean subspace below this share are rounding
_PROBES = 4  # one generic read-out would do, but might see some mode only faintly


class Split(NamedTuple):
    """The plant, with its state split into tracked and hidden modes."""

    A: Array
    from_tracked: Array
    to_tracked: Array
    seen_hidden: Array  # a basis of the hidden modes that some sensor sees


@dataclass(frozen=True, eq=False)
class Window:
    U: Array  # N x m, orthonormal: the windows that the tracked modes can produce
    clean: Array  # L x at most n, orthonormal: those that the whole plant can produce
    F: Array  # m x m
    Theta: Array  # m x n x tracked: U' applied to I, A, ..., A^(N-1)
    rounding: float  # equation (7)
    last: Array  # A^(N-1), from the first sample to the newest


def _signals(A: Array, basis: Array, length: int) -> Array:
    """Columns that span every signal which the modes in `basis` can put on a sensor.

    A few generic read-outs have the same minimal polynomial as A, and unlike C they are well
    scaled. The dynamics are restricted first, lest rounding wake a faster mode.
    """
    restricted = basis.T @ A @ basis
    readout = np.random.default_rng(0).normal(size=(_PROBES, basis.shape[1]))
    signals = np.empty((length, readout.size))
    for k in range(length):
        signals[k] = readout.ravel()
        readout = readout @ restricted
    return signals


def _range(signals: Array, most: int, scale: float | None = None) -> Array:
    left, values, _ = np.linalg.svd(signals, full_matrices=False)
    scale = values.max(initial=0.0) if scale is None else scale
    return left[:, : min(most, int(np.sum(values > _CUT * scale)))]


def clean_basis(A: Array, length: int) -> Array:
    return _range(_signals(A, np.eye(len(A)), length), len(A))


def make_window(split: Split, N: int) -> Window:
    A = split.A
    tracked = split.from_tracked
    n, size = tracked.shape
    clean = clean_basis(A, N)
    if clean.shape[1] >= N:  # every window of N samples is clean: check one more
        clean = clean_basis(A, N + 1)

    # U is orthogonal to what hidden modes put on the sensors, so z does not depend on them.
    hidden = _range(_signals(A, split.seen_hidden, N), split.seen_hidden.shape[1])
    signals = _signals(A, tracked, N)
    scale = float(np.linalg.norm(signals, 2)) if size else 0.0
    U = _range(signals - hidden @ (hidden.T @ signals), size, scale)
    U = np.linalg.qr(U - hidden @ (hidden.T @ U))[0]
    m = U.shape[1]

    length = len(clean)
    powers = np.empty((length, n, n))
    powers[0] = np.eye(n)
    for k in range(1, length):
        powers[k] = A @ powers[k - 1]
    flat = powers.reshape(length, n * n)
    full = (U.T @ flat[:N]).reshape(m, n, n)
    Theta = full @ tracked
    # F Theta = Theta A, for every row of C at once
    now = Theta.reshape(m, n * size)
    later = (Theta @ (split.to_tracked @ A @ tracked)).reshape(m, n * size)
    F = np.linalg.lstsq(now.T, later.T, rcond=1e-15)[0].T

    # What the basis misses: of the plant's windows, of their motion, and of the hidden modes,
    # which z is blind to only if all of them were projected out.
    defects = [flat - clean @ (clean.T @ flat), F @ now - later]
    if split.seen_hidden.shape[1] + size == n:
        defects.append(full - Theta @ split.to_tracked)
    rounding = rounding_level(A, powers, defects)
    return Window(U=U, clean=clean, F=F, Theta=Theta, rounding=rounding, last=powers[N - 1])


def window_maps(C: Array, Theta: Array) -> Array:
    """T for each of the stacked (channels x n) matrices in C: count x (channels m) x tracked."""
    count, channels, n = C.shape
    m, _, size = Theta.shape
    product = C.reshape(count * channels, n) @ Theta.transpose(1, 0, 2).reshape(n, m * size)
    return product.reshape(count, channels * m, size)
