"""The window basis: U, F and Theta for a given length, in place of the paper's companion form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS

_CUT = 1e-12  # directions of the clean subspace below this share are rounding
_PROBES = 4


class Split(NamedTuple):
    """The plant, with its state split into tracked and hidden modes."""

    A: Array
    from_tracked: Array
    to_tracked: Array
    seen_hidden: Array  # a basis of the hidden modes that some sensor sees


@dataclass(frozen=True, eq=False)
class Window:
    U: Array
    clean: Array
    F: Array
    Theta: Array
    rounding: float
    last: Array  # A^(N-1), from the first sample to the newest


def power_norm(matrix: Array) -> float:
    """A cheap upper bound on the 2-norm."""
    size = np.abs(matrix)
    product = size.sum(axis=0).max(initial=0.0) * size.sum(axis=1).max(initial=0.0)
    return float(np.sqrt(min(product, (size * size).sum())))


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
    A, tracked = split.A, split.from_tracked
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
    now = Theta.reshape(m, n * size)
    later = (Theta @ (split.to_tracked @ A @ tracked)).reshape(m, n * size)
    F = np.linalg.lstsq(now.T, later.T, rcond=1e-15)[0].T

    # The plant rounds its state at every tick, and each error grows until the window ends.
    sizes = np.array([power_norm(power) for power in powers])
    plant = np.convolve(sizes, sizes)[:length] * power_norm(A) + n * sizes
    defects = (
        flat - clean @ (clean.T @ flat),
        F @ now - later,
        full - Theta @ split.to_tracked if split.seen_hidden.shape[1] + size == n else np.zeros(0),
    )
    rounding = 2 * EPS * np.linalg.norm(plant) + 2 * sum(map(np.linalg.norm, defects))
    return Window(U, clean, F, Theta, float(rounding), powers[N - 1])


def blocks(C: Array, Theta: Array) -> Array:
    """T for each of the stacked (channels x n) matrices in C: count x (channels m) x tracked."""
    (count, channels, n), (m, _, size) = C.shape, Theta.shape
    product = C.reshape(count * channels, n) @ Theta.transpose(1, 0, 2).reshape(n, m * size)
    return product.reshape(count, channels * m, size)


def wander(A: Array, process_noise: Array, C: Array, length: int) -> tuple[Array, float]:
    """What process noise does over a window, as root mean squares.

    Returns the norm of its effect on each channel's window, and on the state at the end.
    """
    covariance, total = np.zeros((2, *A.shape))
    if process_noise.any():
        for _ in range(length - 1):
            covariance = A @ covariance @ A.T + np.diag(process_noise**2)
            total = total + covariance
    return np.sqrt(np.maximum(np.vecdot(C @ total, C), 0)), float(np.sqrt(covariance.trace()))
