"""The window basis for a given length: equation (2) of docs/method.md.

    z_i = U'Y_i = T_i xi,    T_i = C_i Theta,    F T_i = T_i A

Y_i holds N samples, and xi is the tracked state at the first. F takes the place of the companion
matrix in the paper's equation (7).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.effort import SVD, spend
from dsst_agents.estimators.window.constants import rounding_level
from dsst_agents.estimators.window.powers import Unrolled, flushed, power_norms, stepped, too_many

_CUT = 1e-12  # directions of the clean subspace below this share are rounding
_PROBES = 4  # one generic read-out would do, but might see some mode only faintly
# A large plant's F is fitted, and its defects are measured, on random read-outs in place of all n.
_FITTED = 8  # each gives up to n equations for a row of F, which has at most n unknowns
# For a q x n standard normal G, |G D|_F^2 is on average q |D|_F^2. With q = 16 it falls below
# |D|_F^2 with probability under 1e-7, whatever D is. So |G D|_F, as it stands, bounds |D|_F.
_MEASURED = 16
_TOGETHER = 16  # rows of C whose maps are held at once for the metric


class Split(NamedTuple):
    """The plant, with its state split into tracked and hidden modes."""

    A: Array
    from_tracked: Array
    to_tracked: Array
    seen_hidden: Array  # a basis of the hidden modes that some sensor sees


@dataclass(frozen=True, eq=False)
class Window:
    """The bases and maps of equation (2) for one window length N."""

    U: Array  # N x m, orthonormal: the windows that the tracked modes can produce
    clean: Array  # L x at most n, orthonormal: those that the whole plant can produce
    F: Array  # m x m
    Theta: Array | Unrolled  # m x n x tracked: U' applied to I, A, ..., A^(N-1)
    rounding: float  # equation (7)
    last: Array  # A^(N-1), from the first sample to the newest


def _signals(A: Array, basis: Array, length: int) -> Array:
    """Return columns that span every signal which the modes in `basis` can put on a sensor.

    A few random output rows have the same minimal polynomial as A, and unlike C they are well
    scaled. A is restricted to `basis` first, so that rounding cannot excite a faster mode.
    """
    restricted = basis.T @ A @ basis
    readout = np.random.default_rng(0).normal(size=(_PROBES, basis.shape[1]))
    if too_many(length, len(A)):
        return stepped(readout, flushed(restricted), length).reshape(length, readout.size)
    signals = np.empty((length, readout.size))
    for k in range(length):
        signals[k] = readout.ravel()
        readout = readout @ restricted
    return signals


def _range(signals: Array, most: int, scale: float | None = None) -> Array:
    spend(SVD / 3 * signals.size * min(signals.shape))
    left, values, _ = np.linalg.svd(signals, full_matrices=False)
    scale = values.max(initial=0.0) if scale is None else scale
    return left[:, : min(most, int(np.sum(values > _CUT * scale)))]


def clean_basis(A: Array, length: int) -> Array:
    return _range(_signals(A, np.eye(len(A)), length), len(A))


def clean_windows(A: Array, N: int) -> Array:
    """Return `Window.clean`. If the plant can produce any N samples, it is for N + 1."""
    clean = clean_basis(A, N)
    return clean_basis(A, N + 1) if clean.shape[1] >= N else clean


def make_window(split: Split, N: int, clean: Array) -> Window:
    """`clean` is what `clean_windows` gives, which is the same for any split."""
    A = split.A
    tracked = split.from_tracked
    n, size = tracked.shape
    if too_many(len(clean), n) and size == n and len(clean) == N:
        return _large_window(split, clean, clean)

    # U is orthogonal to what hidden modes put on the sensors, so z does not depend on them.
    seen = split.seen_hidden[:, : None if size else 0]
    hidden = _range(_signals(A, seen, N), seen.shape[1])
    signals = _signals(A, tracked, N)
    scale = float(np.linalg.norm(signals, 2)) if size else 0.0
    U = _range(signals - hidden @ (hidden.T @ signals), size, scale)
    U = np.linalg.qr(U - hidden @ (hidden.T @ U))[0]
    m = U.shape[1]

    length = len(clean)
    if too_many(length, n):
        return _large_window(split, U, clean)
    spend(2 * length * n**2 * (n + m + 2 * clean.shape[1]) + 10 * m * n * size * (n + m))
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


def _large_window(split: Split, U: Array, clean: Array) -> Window:
    """The rest of `make_window`, on a few random rows G of the powers: G A^k in place of A^k."""
    A, tracked = flushed(split.A), split.from_tracked
    (N, m), (n, size) = U.shape, tracked.shape
    rng = np.random.default_rng(1)  # not the read-outs that made U, on which it has no defect
    restricted = split.to_tracked @ A @ tracked

    def read_out(count: int) -> tuple[Array, Array, Array, Array]:
        """G A^k (L x count n); U' applied to it (m x count x n); G Theta and G Theta A, flat."""
        flat = stepped(rng.normal(size=(count, n)), A, len(clean)).reshape(len(clean), -1)
        spend(2 * count * n * (m * (N + 2 * size) + 2 * clean.size))
        full = (U.T @ flat[:N]).reshape(m * count, n)
        now = full @ tracked
        shape = m, count * size
        return flat, full, now.reshape(shape), (now @ restricted).reshape(shape)

    _, _, now, later = read_out(_FITTED)
    spend(SVD / 3 * now.size * m)
    F = np.linalg.lstsq(now.T, later.T, rcond=1e-15)[0].T

    flat, full, now, later = read_out(_MEASURED)
    defects = [flat - clean @ (clean.T @ flat), F @ now - later]
    if split.seen_hidden.shape[1] + size == n:
        defects.append(full - full @ tracked @ split.to_tracked)
    # Equation (7) takes only the norm of each power, so a 1 x 1 matrix can stand for it.
    rounding = rounding_level(A, power_norms(A, len(clean))[:, None, None], defects)
    last = np.linalg.matrix_power(A, N - 1)
    return Window(U, clean, F, Unrolled(split.A, U, tracked), rounding, last)


def window_metric(C: Array, Theta: Array | Unrolled) -> Array:
    """A triangular M with M'M = T'T, where T = C Theta stacks the maps of all rows of C."""
    step = _TOGETHER if isinstance(Theta, Unrolled) else len(C)
    M = np.linalg.qr(window_maps(C[None, :step], Theta)[0], mode="r")
    for start in range(step, len(C), step):
        more = window_maps(C[None, start : start + step], Theta)[0]
        M = np.linalg.qr(np.vstack([M, more]), mode="r")
    return np.asarray(M)


def window_maps(C: Array, Theta: Array | Unrolled) -> Array:
    """T for each of the stacked (channels x n) matrices in C: count x (channels m) x tracked."""
    count, channels, n = C.shape
    if isinstance(Theta, Unrolled):
        maps = Theta.seen_by(C.reshape(count * channels, n))
        return maps.reshape(count, channels * maps.shape[1], maps.shape[2])
    m, _, size = Theta.shape
    product = C.reshape(count * channels, n) @ Theta.transpose(1, 0, 2).reshape(n, m * size)
    return product.reshape(count, channels * m, size)
