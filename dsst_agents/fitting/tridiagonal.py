"""A positive definite block-tridiagonal system, by cyclic reduction.

It gives what the Rauch-Tung-Striebel smoother does, in log2(T) steps over whole arrays in place of
T steps of Python. scipy's banded solvers do not give the blocks of the inverse.
"""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array


class Solution(NamedTuple):
    x: Array  # T x n x columns: J^-1 b
    diagonal: Array  # T x n x n: block (t, t) of J^-1
    below: Array  # (T - 1) x n x n: block (t + 1, t)
    log_det: float  # of J


def solve(diagonal: Array, below: Array, b: Array) -> Solution:
    """For J with those blocks at (t, t) and (t + 1, t). Raises LinAlgError unless it is definite.

    Each odd t is eliminated: x[t] = J_tt^-1 b[t] + left x[t-1] + right x[t+1].
    """
    T, n, _ = diagonal.shape
    eliminated = diagonal[1::2] if T > 1 else diagonal
    log_det = 2 * float(np.log(np.einsum("kii->ki", np.linalg.cholesky(eliminated))).sum())
    inverse = np.linalg.inv(eliminated)
    if T == 1:
        return Solution(inverse @ b, inverse, below, log_det)
    odd, inner = T // 2, (T - 1) // 2  # the odd ticks, and those of them with a successor
    from_left, to_right = below[0::2], below[1::2]
    left, right = -inverse @ from_left, -inverse[:inner] @ to_right.mT
    own = inverse @ b[1::2]

    reduced, target = diagonal[0::2].copy(), b[0::2].copy()
    reduced[:odd] += from_left.mT @ left
    reduced[1:] += to_right @ right
    target[:odd] -= from_left.mT @ own
    target[1:] -= to_right @ own[:inner]
    even = solve((reduced + reduced.mT) / 2, to_right @ left[:inner], target)

    x, blocks, lower = np.empty(b.shape), np.empty((T, n, n)), np.empty((T - 1, n, n))
    x[0::2], blocks[0::2] = even.x, even.diagonal
    x[1::2] = own + left @ even.x[:odd]
    x[1 : 2 * inner : 2] += right @ even.x[1:]
    with_left = left @ even.diagonal[:odd]  # block (t, t - 1)
    with_left[:inner] += right @ even.below
    with_right = left[:inner] @ even.below.mT + right @ even.diagonal[1:]  # block (t, t + 1)
    blocks[1::2] = inverse + with_left @ left.mT
    blocks[1 : 2 * inner : 2] += with_right @ right.mT
    lower[0::2], lower[1::2] = with_left, with_right.mT
    return Solution(x, blocks, lower, log_det + even.log_det)
