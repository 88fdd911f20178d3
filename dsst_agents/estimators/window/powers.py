"""Powers of A for a large plant, where I, A, ..., A^(N-1) are too many numbers to store.

They would take N n^2 floats, with N about 2n. The functions here take a few times n^2 or N n.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.effort import spend
from dsst_agents.core.tolerances import EPS, TINY

MOST_FLOATS = 20_000_000  # in the powers of A, if they are held: 160 MB, and a few copies
_ROWS, _TICKS = 32, 128  # stepped and held at once: enough for fast products, and 16 MB at n = 500


def too_many(length: int, n: int) -> bool:
    return length * n * n > MOST_FLOATS


def flushed(values: Array) -> Array:
    """Zero the entries below TINY, whose products are subnormal and a hundred times slower."""
    return np.where(np.abs(values) < TINY, 0.0, values)


def stepped(rows: Array, A: Array, length: int) -> Array:
    """rows @ A^k for each k below `length`: length x rows x n."""
    spend(2 * length * rows.size * len(A))
    steps = np.empty((length, *rows.shape))
    steps[0] = rows
    for k in range(1, length):
        steps[k] = flushed(steps[k - 1] @ A)
    return steps


class Powers:
    """A^k, by one product after another, which is what the rounding terms count.

    Repeated squaring can lose every digit on a non-normal A. It serves only where the products are
    too many, and there its result is checked on a random row that is stepped.
    """

    def __init__(self, A: Array) -> None:
        self._A = A
        self._k, self._power = 0, np.eye(len(A))  # the last, since k mostly rises by one

    def __call__(self, k: int) -> Array:
        A, n = self._A, len(self._A)
        if too_many(k, n):
            squared, row = np.linalg.matrix_power(A, k), np.random.default_rng(0).normal(size=n)
            direct = row @ squared
            largest = norm(row)
            for _ in range(k):
                row = flushed(row @ A)
                largest = max(largest, norm(row))
            if norm(direct - row) <= EPS * (k + n) * largest:
                return squared
        if k < self._k:
            self._k, self._power = 0, np.eye(n)
        while self._k < k:
            self._k, self._power = self._k + 1, A @ self._power
        return self._power


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Theta (m x n x tracked) as its factors, with the two products that nodes take of it.

    Theta[j] = sum over k of U[k, j] A^k @ right
    """

    A: Array  # n x n
    U: Array  # N x m
    right: Array  # n x tracked

    def __matmul__(self, matrix: Array) -> "Unrolled":
        return replace(self, right=self.right @ matrix)

    def dot(self, xi: Array) -> Array:
        """Theta @ xi: m x n."""
        return self.U.T @ stepped((self.right @ xi)[None], self.A.T, len(self.U))[:, 0]

    def seen_by(self, rows: Array) -> Array:
        """c Theta for each row c of `rows`: rows x m x tracked."""
        (N, m), (n, size) = self.U.shape, self.right.shape
        out = np.zeros((len(rows), m, size))
        nonzero = np.flatnonzero(rows.any(axis=1) & bool(out.size))
        spend(2 * len(nonzero) * m * n * (N + size))
        for first in range(0, len(nonzero), _ROWS):
            chosen = nonzero[first : first + _ROWS]
            now, total = rows[chosen], np.zeros((m, len(chosen) * n))
            for start in range(0, N, _TICKS):
                weights = self.U[start : start + _TICKS]
                steps = stepped(now, self.A, len(weights))
                total += weights.T @ steps.reshape(len(weights), -1)
                now = steps[-1] @ self.A
            out[chosen] = (total.reshape(-1, n) @ self.right).reshape(m, -1, size).swapaxes(0, 1)
        return out


def power_norms(A: Array, length: int) -> Array:
    """Upper bounds on |A^k| for each k below `length`, from about 2 sqrt(length) powers.

    |A^(i b + j)| <= |A^(i b)| |A^j|,    j < b = ceil(sqrt(length))
    """

    def norms(step: Array, count: int) -> tuple[list[float], Array]:
        found, power = [1.0], step
        for _ in range(1, count):
            scale = float(np.abs(power).max()) + TINY
            unit = flushed(power / scale)
            found.append(scale * math.sqrt(np.linalg.eigvalsh(unit.T @ unit)[-1]))
            power = flushed(power @ step)
        return found, power

    b = math.isqrt(length - 1) + 1
    spend(2 * b * 6 * len(A) ** 3)  # two products and an eigenvalue problem for each power
    short, stride = norms(flushed(A), b)
    long, _ = norms(stride, -(-length // b))
    return np.outer(long, short).ravel()[:length]


def noise_covariances(A: Array, deviations: Array, ticks: int) -> tuple[Array, Array]:
    """Q_k of equation (4) for k = `ticks`, and S_k = Q_1 + ... + Q_k, by doubling:

    Q_(j+k) = Q_j + A^j Q_k A^j',    S_(j+k) = S_j + k Q_j + A^j S_k A^j'
    """
    Q, S = np.zeros((2, *A.shape))
    if not deviations.any():
        return Q, S
    spend(ticks.bit_length() * 16 * len(A) ** 3)  # up to eight products for each bit
    A, one, power, k = flushed(A), np.diag(deviations**2), np.eye(len(A)), 0
    for bit in f"{ticks:b}":
        Q, S = Q + power @ Q @ power.T, S + k * Q + power @ S @ power.T
        power, k = flushed(power @ power), 2 * k
        if bit == "1":
            Q = A @ Q @ A.T + one
            S, power, k = S + Q, flushed(A @ power), k + 1
    return Q, S
